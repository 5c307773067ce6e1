"""What would become of a dead letter: it is given to a copy of the engine that would get it."""

from contextlib import closing
from typing import NamedTuple

from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.setup import Setup
from onlinesci.formats.decode import Decoder
from onlinesci.formats.registry import open_registry
from onlinesci.kafka.cluster import Cluster, room
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.redrive.letters import Letter
from onlinesci.kafka.repartition.progress import places_as_text, source_places
from onlinesci.kafka.restore import Restorer
from onlinesci.kafka.shares import shares
from onlinesci.kafka.topics import input_partitions, topics_of
from onlinesci.records import Batch, Covariate, Item, Label, Rejected, Skipped, join_key
from onlinesci.times import NO_TIME

Obstacle = tuple[str, str]
"""Why a letter cannot succeed, and the detail."""

_FORGOTTEN = "its other items were used, and are too old to be known as repeats"
_FINAL = {
    "late_label": "its event has expired",
    "corrected_label": "a corrected label, and the first one stands",
}
_COPY_BYTES = 128  # of the headers that the copier adds, besides the topic's name


class _Record(NamedTuple):
    letter: Letter
    item: Item
    shares: dict[int, list[Item]]  # what each partition gets of it
    field_ms: int


class Trial:
    def __init__(self, setup: Setup, cluster: Cluster) -> None:
        self._setup, self._cluster = setup, cluster
        config = self._config = setup.config
        topics = self._topics = topics_of(config)
        self._places = set(source_places(cluster, topics))
        self._count = input_partitions(cluster, topics)
        self._rooms = {name: {name: room(cluster.settings(name))} for name in topics.sources}
        for name, copy in zip(topics.sources, topics.inputs, strict=True):
            self._rooms[name].setdefault(
                copy, room(cluster.settings(copy)) - _COPY_BYTES - len(name)
            )
        self._as_text = config.join.repartition and places_as_text(cluster, topics)
        self._by_field = config.join.clock == "field"
        self._engines: dict[int, Engine] = {}
        self._expired_before = 0
        registry = open_registry(config)
        sides = [None] if config.one_topic else [False, True]
        pairs = zip(topics.sources, sides, strict=False)
        self._decoders = {name: Decoder(config, labels, registry) for name, labels in pairs}

    @property
    def expiring(self) -> int:
        """The waiting events that time out when the letters move the join's clock."""
        return sum(map(_expired, self._engines.values())) - self._expired_before

    def judge(self, letters: list[Letter]) -> list[tuple[Letter, Obstacle | None]]:
        """Each with its time set, and in the order in which to send them."""
        judged: list[tuple[Letter, Obstacle | None]] = []
        records: list[_Record] = []
        for letter in letters:
            if obstacle := self._evident(letter):
                judged.append((letter, obstacle))
            else:
                records.append(self._read(letter))
        now = now_ms()
        self._stamp(records, now)
        # As a worker merges them. In another order, events could expire ahead of their labels.
        records.sort(key=lambda one: (self._clock_ms(one), _is_label(one.item)))
        return judged + [(one.letter, self._try(one, now)) for one in records]

    def _evident(self, letter: Letter) -> Obstacle | None:
        if letter.truncated:
            return "truncated", "the dead letter holds only its start; send it from its source"
        if letter.reason in _FINAL and letter.refused.count("1") < 2:  # it is the first item's
            return _FINAL[letter.reason], ""
        if (letter.source, letter.partition) not in self._places:
            return "its topic or partition is no longer an input", ""
        for topic, most in self._rooms[letter.source].items():
            if letter.size > most:  # its producer may have compressed it
                detail = f"{letter.size:,} bytes for {topic!r}"
                return "too large for its topic's max.message.bytes", detail
        return None

    def _read(self, letter: Letter) -> _Record:
        decoder = self._decoders[letter.source]
        items = decoder.decode([letter.message.value()], [letter])
        # This puts a refusal in the place of what has no time.
        [field_ms] = decoder.field_clocks(items) if self._by_field else [NO_TIME]
        [item], config = items, self._config
        found = config.join.repartition and shares(config, item, self._count, self._as_text)
        parts, own = _parts(item), {}
        for number, marks in (found or {letter.partition % self._count: None}).items():
            own[number] = [part for at, part in enumerate(parts) if not marks or marks[at] == "1"]
        return _Record(letter, item, own, field_ms)

    def _stamp(self, records: list[_Record], now: int) -> None:
        """Labels alone leave a clock that has stood still where it is: at the present time they
        could be late. A covariate must take the present time, or its label would be late."""
        moved = {n for one in records if _has_covariate(one.item) for n in one.shares}
        recent_ms = now - self._config.join.label_timeout_ms // 10
        for one in records:
            one.letter.time_ms = now
            if not self._by_field and moved.isdisjoint(one.shares):
                clocks = (self._engine(number).join.clock.latest_ms for number in one.shares)
                one.letter.time_ms = min((ms for ms in clocks if 0 < ms < recent_ms), default=now)

    def _clock_ms(self, record: _Record) -> int:
        return record.field_ms if self._by_field else record.letter.time_ms

    def _try(self, record: _Record, now: int) -> Obstacle | None:
        """A batch is worth sending if any part is new: the others are known as repeats."""
        if self._may_double(record):
            return _FORGOTTEN, "send the refused items from their source, under their own ids"
        refusals: list[Rejected] = []
        used = 0
        for number, parts in record.shares.items():
            clock_ms = self._clock_ms(record)
            for part in parts:
                # What is not sent must not move the clock.
                if isinstance(part, Rejected):
                    refusals.append(part)
                    continue
                engine, lane = self._engine(number), Lane()
                before = _ignored(engine)
                lane.extend([part], [clock_ms], [None])
                engine.feed(lane, now)
                clock_ms = NO_TIME  # a record is one witness of its time, however many its parts
                refused = [refusal for refusal, _ in engine.take_effects().rejected]
                refusals += refused
                used += not refused and _ignored(engine) == before
        if used:
            return None
        if not refusals:
            return "it would be ignored, as a repeat or as a record to skip", ""
        reason = refusals[0].reason
        return _FINAL.get(reason, f"still refused ({reason})"), refusals[0].detail

    def _may_double(self, record: _Record) -> bool:
        """Whether an item that was used has dropped out of `limits.duplicate_window` since."""
        if "0" not in (refused := record.letter.refused):
            return False
        joins = [self._engine(number).join for number in record.shares]

        def is_known(part: Item) -> bool:
            if isinstance(part, Covariate):
                return any(join.has_seen(join_key(part.id)) for join in joins)
            return isinstance(part, Label) and any(j.has_label(join_key(part.id)) for j in joins)

        parts = _parts(record.item)
        if len(parts) == len(refused):  # or else the settings now split it otherwise
            parts = [part for part, mark in zip(parts, refused, strict=True) if mark == "0"]
        known = all(is_known(part) for part in parts if not isinstance(part, Skipped))
        return not known and any(join.closed.older for join in joins)

    def _engine(self, number: int) -> Engine:
        if number not in self._engines:
            cluster, state, restored = self._cluster, self._topics.state, None
            if number < cluster.partitions([state]).get(state, 0):
                with closing(cluster.clients.reader()) as outsider:
                    restorer = Restorer(cluster, outsider, self._topics, [number])
                restorer.read_all()
                restored = restorer.restored(self._setup, number, "refuse")
            self._engines[number] = restored.engine if restored else Engine(self._setup, number)
            self._expired_before += _expired(self._engines[number])
        return self._engines[number]


def _parts(item: Item) -> list[Item]:
    return item.items if isinstance(item, Batch) else [item]


def _has_covariate(item: Item) -> bool:
    return any(isinstance(part, Covariate) for part in _parts(item))


def _is_label(item: Item) -> bool:
    return any(isinstance(part, Label) for part in _parts(item)) and not _has_covariate(item)


def _ignored(engine: Engine) -> int:
    counts = engine.counts
    return counts.duplicate_covariates + counts.duplicate_labels + counts.skipped


def _expired(engine: Engine) -> int:
    by_stream = {row.stream: row.unlabelled for row in engine.status()}
    return sum(by_stream.values()) + engine.counts.assumed_labels
