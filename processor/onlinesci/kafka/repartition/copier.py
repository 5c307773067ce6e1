"""One spell as the group's copier. After any failure it is thrown away, and another one resumes."""

import time
from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicPartition

from onlinesci.formats.paths import headers_of
from onlinesci.kafka.clients import error_of
from onlinesci.kafka.cluster import Cluster, Place, room
from onlinesci.kafka.holdups import HELD_HEADER
from onlinesci.kafka.membership import Membership
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.reader import Input, Reader
from onlinesci.kafka.repartition import progress
from onlinesci.kafka.repartition.layout import progress_topic
from onlinesci.kafka.repartition.order import take_in_order
from onlinesci.kafka.shares import SHARE_HEADER, shares
from onlinesci.kafka.topics import Topics, input_partitions, source_partitions
from onlinesci.kafka.transactions import Transactions
from onlinesci.kafka.watch import InputWatch, topic_ids
from onlinesci.kafka.writer import ORIGIN_HEADER, dead_letter, record_size
from onlinesci.monitoring import logs
from onlinesci.records import Item, Rejected
from onlinesci.times import NEVER

_IDLE_S = 0.1
_LEAST_INTERVAL_S = 0.02
_MOST_RECORDS = 20_000  # in a transaction; halved at each failure, in case it was too slow


class Copier:
    def __init__(
        self,
        cluster: Cluster,
        group: Membership,
        topics: Topics,
        accept_gap: bool,
        waiting: Callable[[], None],
        failures: int = 0,
    ) -> None:
        config = self._config = cluster.clients.config
        self._most = max(_MOST_RECORDS >> failures, 100)
        self._group = group
        self._topics = topics
        source_partitions(cluster, topics.sources)  # they may have been deleted since the start
        self._count = input_partitions(cluster, topics)
        self._transactions = Transactions(cluster.clients, config.kafka.group_id, [0], waiting)
        self._dead_letter_bytes = room(cluster.settings(topics.dead_letters))
        self._rooms = {name: room(cluster.settings(name)) for name in topics.inputs}
        ids = topic_ids(cluster, topics.sources)
        self._ids = dict(zip(topics.sources, ids, strict=True))
        self._watch = InputWatch(cluster, topics.sources, ids)
        self.offsets, self._as_text = progress.resume(
            cluster, group.consumer, topics, self._ids, accept_gap, waiting
        )
        self._ready: list[tuple[Item, Any, bool]] = []  # and whether labels were left behind
        self._commit(self.offsets)  # fixes where a first run begins, and restores the group's

        self._reader = Reader(cluster.clients, config, topics.sources)
        self._inputs: list[Input] = []
        for number in sorted({number for _, number in self.offsets}):
            x, y = (self.offsets.get((name, number)) for name in topics.sources)
            # The smaller topic lacks some partitions, which end before they begin.
            ends = 0 if x is None else NEVER, 0 if y is None else NEVER
            pair = self._reader.add(number, (x or 0, y or 0), ends)
            self._inputs += [source for source in dict.fromkeys(pair) if source.end]
        self._labels = {s.lane for s in self._inputs if s.place[0] == topics.sources[1]}

    def turn(self) -> None:
        """Fetch a batch. Commit soon when the sources are quiet; under load, at intervals."""
        if len(self._ready) < self._most:
            self._fetch()
        is_full = len(self._ready) >= self._most
        pause_s = self._config.kafka.commit_interval_ms / 1000
        pause_s = _LEAST_INTERVAL_S if self._reader.caught_up else pause_s
        if is_full or time.monotonic() - self._last_commit_s >= pause_s:
            offsets = {source.place: source.offset for source in self._inputs}
            for _, message, _ in reversed(self._ready[self._most :]):
                offsets[message.topic(), message.partition()] = message.offset()
            self._watch.check()
            if offsets != self.offsets:
                self._commit(offsets)
                self._most = min(self._most + self._most // 8, _MOST_RECORDS)

    def holdups(self) -> dict[Place, float]:
        return self._reader.holdups()

    def close(self) -> None:
        self._reader.close()

    def _fetch(self) -> None:
        self._reader.poll(_LEAST_INTERVAL_S if self._ready else _IDLE_S)
        lanes = [source.lane for source in self._inputs]
        held = not self._config.one_topic and any(lane.held_back for lane in lanes)
        taken = take_in_order(lanes, now_ms() + self._config.join.max_future_ms, self._labels)
        self._ready += [(item, message, held) for _, item, message in taken]

    def _commit(self, offsets: progress.Offsets) -> None:
        def write() -> None:
            self._copy()
            topic = progress_topic(self._topics)
            saved = progress.encode(offsets, self._as_text, self._ids)
            self._transactions.send(topic, saved, progress.KEY, 0)

        self._last_commit_s = time.monotonic()
        listed = [TopicPartition(*place, offset) for place, offset in offsets.items()]
        self._transactions.commit(write, lambda: listed, self._group.generation)
        self.offsets, self._ready = offsets, self._ready[self._most :]

    def _copy(self) -> None:
        """A copy keeps its key, which the output needs: the id only chooses its partition."""
        send, count = self._transactions.send, self._count
        copies = dict(zip(self._topics.sources, self._topics.inputs, strict=True))
        for item, message, held in self._ready[: self._most]:
            topic, number = message.topic(), message.partition()
            headers = [
                *headers_of(message),
                (ORIGIN_HEADER, f"{topic} {number} {message.offset()}"),
            ]
            if held and topic == self._topics.sources[0]:
                headers.append((HELD_HEADER, "labels"))
            if record_size(message.value(), message.key(), headers) > self._rooms[copies[topic]]:
                self._refuse(message)
                continue
            # What has no id is copied too, for the engine to count and to send to the dead letters.
            targets = shares(self._config, item, count, self._as_text) or {number % count: None}
            try:
                for target, share in targets.items():
                    send(
                        copies[topic],
                        message.value(),
                        message.key(),
                        target,
                        timestamp=message.timestamp()[1] or 1,  # the client takes 0 to mean now
                        headers=[*headers, (SHARE_HEADER, share)] if share else headers,
                    )
            except KafkaException as error:
                if error_of(error).code() != KafkaError.MSG_SIZE_TOO_LARGE:
                    raise
                self._refuse(message)

    def _refuse(self, message: Any) -> None:
        refusal = Rejected("too_large", "too large to be repartitioned")
        value, key, headers = dead_letter(message, refusal, self._dead_letter_bytes)
        self._transactions.send(self._topics.dead_letters, value, key, headers=headers)
        where = {"topic": message.topic(), "partition": message.partition()}
        logs.throttled("uncopied", f"dead letter: {refusal.detail}", 1, **where)
