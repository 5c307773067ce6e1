"""What one transaction holds: output, outcomes, dead letters, journal, checkpoint and offsets."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from confluent_kafka import Message, TopicPartition

from onlinesci import limits
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.documents import KEY_FRAME
from onlinesci.formats.encode import Encoders
from onlinesci.formats.paths import header, headers_of
from onlinesci.kafka.chain import note
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.holdups import HELD_HEADER
from onlinesci.kafka.partition import Batch
from onlinesci.kafka.shares import SHARE_HEADER
from onlinesci.kafka.topics import Topics
from onlinesci.kafka.transactions import Transactions
from onlinesci.monitoring import logs
from onlinesci.records import Rejected

ORIGIN_HEADER = "onlinesci.origin"
"""On a repartitioned record: the topic, partition and offset that it came from."""


class Writer:
    def __init__(self, cluster: Cluster, topics: Topics, encoders: Encoders) -> None:
        self._cluster = cluster
        self._topics = topics
        self._encoders = encoders
        own = topics.output, topics.dead_letters, topics.outcomes, topics.state, topics.journal
        counts = cluster.partitions(list(filter(None, own)))
        for name in own:
            if name and name not in counts:
                raise OnlineSCIError(f"the topic {name!r} has been deleted")
        self._output_partitions = counts[topics.output]
        rooms = cluster.fit_batches(list(counts))
        self._dead_letter_bytes = rooms[topics.dead_letters]
        self._key_bytes = min(limits.CHUNK_BYTES, rooms[topics.output] // 2 + 4096)
        self.chunk_bytes = min(limits.CHUNK_BYTES, rooms[topics.state], rooms[topics.journal])

    def open(self, partitions: Iterable[int], waiting: Callable[[], None]) -> Transactions:
        """Become the only writer of these partitions."""
        clients = self._cluster.clients
        return Transactions(clients, clients.config.kafka.group_id, partitions, waiting)

    def commit(self, transactions: Transactions, batches: list[Batch], group: Any) -> None:
        def write() -> None:
            for batch in batches:
                self._write(transactions, batch)

        def offsets() -> list[TopicPartition]:
            return [
                TopicPartition(name, b.number, offset, note(b.position.sequence, b.chain.start))
                for b in batches
                for name, offset in zip(self._topics.read, b.position.offsets, strict=False)
            ]

        transactions.commit(write, offsets, group)
        for batch in batches:
            _log_dead_letters(batch.effects.rejected)

    def _write(self, transactions: Transactions, batch: Batch) -> None:
        topics, effects, send = self._topics, batch.effects, transactions.send
        self._write_sets(transactions, batch)
        if topics.outcomes:
            keys = map(self._encoders.outcome_key, effects.outcomes)
            values = map(self._encoders.outcomes, effects.outcomes)
            transactions.send_all(topics.outcomes, values, keys)
        for rejected, source in effects.rejected:
            original, key, headers = dead_letter(source, rejected, self._dead_letter_bytes)
            send(topics.dead_letters, original, key, headers=headers)
        for key, value in batch.journal:
            send(topics.journal, value, key, batch.number)

        def note_start(error: Any, message: Any) -> None:
            if error is None and (message.offset() or 0) >= 0:
                batch.chain.start = message.offset() or 0

        for index, (key, value) in enumerate(batch.state):
            told = {"on_delivery": note_start} if batch.is_snapshot and not index else {}
            send(topics.state, value, key, batch.number, **told)

    def _write_sets(self, transactions: Transactions, batch: Batch) -> None:
        topic, effects, send = self._topics.output, batch.effects, transactions.send
        keys: list[Any] = list(map(Message.key, effects.sources))
        framed = self._cluster.clients.config.registry is not None
        if self._encoders.set_key is not None:
            keys, framed = list(map(self._encoders.set_key, effects.sets)), False
        values = map(self._encoders.sets, effects.sets)
        if not framed and None not in keys and max(map(len, keys), default=0) <= self._key_bytes:
            transactions.send_all(topic, values, keys)
            return
        unkeyed = batch.number % self._output_partitions  # keeps a partition's sets in order
        for key, value, source in zip(keys, values, effects.sources, strict=True):
            if key is None or len(key) > self._key_bytes:
                send(topic, value, None, unkeyed)
            elif framed and (frame := header(source, KEY_FRAME)):  # the key cannot be read without
                send(topic, value, key, headers=[(KEY_FRAME, frame[:17])])
            else:
                send(topic, value, key)


def record_size(value: bytes | None, key: bytes | None, headers: list[tuple[str, Any]]) -> int:
    """What a record takes of its topic's room."""
    framed = sum(len(name) + len(data or b"") + 16 for name, data in headers)
    return len(value or b"") + len(key or b"") + framed


def dead_letter(
    source: Any, rejected: Rejected, room: int
) -> tuple[bytes | None, bytes | None, list[tuple[str, Any]]]:
    """The value, key and headers. What is past `room` bytes is cut, and a header says so."""
    value, key, own = source.value(), source.key(), headers_of(source)
    origin = (dict(own).get(ORIGIN_HEADER) or b"").decode(errors="replace").split(" ")
    if len(origin) != 3:
        origin = [source.topic(), str(source.partition()), str(source.offset())]
    own = [pair for pair in own if pair[0] not in (ORIGIN_HEADER, HELD_HEADER, SHARE_HEADER)]
    headers = [
        *zip(("source_topic", "source_partition", "source_offset"), origin, strict=True),
        ("reason", rejected.reason),
        ("detail", rejected.detail[:500].encode(errors="backslashreplace")),
    ]
    size, refused = record_size(None, key, own), _refused_items(source, rejected)
    if size + len(value or b"") + len(refused) > room:
        headers.append(("truncated_from_bytes", str(len(value or b""))))
        if size > room // 2:
            own, key, size = [], key and key[:1024], 1024
        value = value and value[: max(room - size, 0)]
    elif refused:
        headers.append(("refused_items", refused))
    return value, key, own + headers


def _refused_items(source: Any, rejected: Rejected) -> str:
    """Marks for the whole record, of which an engine may have had only a share."""
    share = (header(source, SHARE_HEADER) or b"").decode(errors="replace")
    own = iter(rejected.items)
    return "".join(next(own, "1") if mark == "1" else "0" for mark in share) or rejected.items


def _log_dead_letters(rejected: list[tuple[Rejected, Any]]) -> None:
    examples = {refusal.reason: (refusal, source) for refusal, source in reversed(rejected)}
    for reason, times in Counter(refusal.reason for refusal, _ in rejected).items():
        refusal, source = examples[reason]
        logs.throttled(
            f"dead letter {reason}",
            "dead letter",
            times,
            reason=reason,
            detail=refusal.detail,
            topic=source.topic(),
            partition=source.partition(),
            offset=source.offset(),
        )
