"""What would become of a dead letter: it is given to a copy of the engine that would get it."""

from collections import defaultdict
from contextlib import closing

from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.setup import Setup
from onlinesci.formats.decode import Decoder
from onlinesci.formats.registry import open_registry
from onlinesci.kafka.cluster import Cluster, room
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.redrive.letters import Letter
from onlinesci.kafka.repartition.progress import source_places
from onlinesci.kafka.restore import Restorer
from onlinesci.kafka.shares import shares
from onlinesci.kafka.topics import input_partitions, topics_of
from onlinesci.records import Batch, Covariate, Item, Label, Rejected, Skipped, join_key

Obstacle = tuple[str, str]
"""Why a letter cannot succeed, and the detail."""

_FORGOTTEN = "its other items were used, and are too old to be known as repeats"
_FINAL = {
    "late_label": "its event has expired",
    "corrected_label": "a corrected label, and the first one stands",
}


class Trial:
    def __init__(self, setup: Setup, cluster: Cluster) -> None:
        self._setup, self._cluster = setup, cluster
        config = self._config = setup.config
        topics = self._topics = topics_of(config)
        self._places = set(source_places(cluster, topics))
        self._rooms = {name: room(cluster.settings(name)) for name in topics.sources}
        self._count = input_partitions(cluster, topics)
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
        items: list[tuple[Letter, Item]] = []
        for letter in letters:
            if obstacle := self._evident(letter):
                judged.append((letter, obstacle))
            else:
                [item] = self._decoders[letter.source].decode([letter.message.value()], [letter])
                items.append((letter, item))
        items.sort(key=lambda pair: _is_label(pair[1]))
        by_partition = defaultdict(list)
        for letter, item in items:
            by_partition[min(self._targets(letter, item))].append((letter, item))
        now = now_ms()
        for number, own in by_partition.items():
            # Labels alone leave a clock that has stood still where it is: at the present time
            # they could be late. A covariate must take the present time, or its label would be.
            stood_ms = self._engine(number).join.clock.latest_ms
            stands = 0 < stood_ms < now - self._config.join.label_timeout_ms // 10
            stands &= self._config.join.clock == "record"
            stands &= all(_is_label(item) or isinstance(item, Rejected) for _, item in own)
            for letter, _ in own:
                letter.time_ms = stood_ms if stands else now
        return judged + [(letter, self._try(letter, item, now)) for letter, item in items]

    def _evident(self, letter: Letter) -> Obstacle | None:
        if letter.truncated:
            return "truncated", "the dead letter holds only its start; send it from its source"
        if letter.reason in _FINAL:
            return _FINAL[letter.reason], ""
        if (letter.source, letter.partition) not in self._places:
            return "its topic or partition is no longer an input", ""
        if letter.size > self._rooms[letter.source]:  # its producer may have compressed it
            return "too large for its topic's max.message.bytes", f"{letter.size:,} bytes"
        return None

    def _try(self, letter: Letter, item: Item, now: int) -> Obstacle | None:
        """A batch is worth sending if any part is new: the others are known as repeats."""
        refusals: list[Rejected] = []
        clocks = [letter.time_ms]
        if self._config.join.clock == "field":
            clocks = self._decoders[letter.source].field_clocks([item])
        if self._may_double(letter, item):
            return _FORGOTTEN, "send the refused items from their source, under their own ids"
        used = 0
        for number, share in self._targets(letter, item).items():
            parts = item.items if isinstance(item, Batch) else [item]
            marks = share or "1" * len(parts)
            for part in (one for one, mark in zip(parts, marks, strict=True) if mark == "1"):
                engine, lane = self._engine(number), Lane()
                before = _ignored(engine)
                # What is not sent must not move the clock.
                if isinstance(part, Rejected):
                    refusals.append(part)
                    continue
                lane.extend([part], clocks, [None])
                engine.feed(lane, now)
                refused = [refusal for refusal, _ in engine.take_effects().rejected]
                refusals += refused
                used += not refused and _ignored(engine) == before
        if used:
            return None
        if not refusals:
            return "it would be ignored, as a repeat or as a record to skip", ""
        reason = refusals[0].reason
        return _FINAL.get(reason, f"still refused ({reason})"), refusals[0].detail

    def _may_double(self, letter: Letter, item: Item) -> bool:
        """Whether an item that was used has dropped out of `limits.duplicate_window` since."""
        if not isinstance(item, Batch):
            return False
        unread = letter.reason in ("malformed", "too_large")
        if unread and not any(isinstance(part, Rejected) for part in item.items):
            return False
        joins = [self._engine(number).join for number in self._targets(letter, item)]

        def is_known(part: Item) -> bool:
            if isinstance(part, Covariate):
                return any(join.has_seen(join_key(part.id)) for join in joins)
            return isinstance(part, Label) and any(j.has_label(join_key(part.id)) for j in joins)

        new = sum(not is_known(part) for part in item.items if not isinstance(part, Skipped))
        return new > letter.refused and any(join.closed.older for join in joins)

    def _targets(self, letter: Letter, item: Item) -> dict[int, str | None]:
        found = self._config.join.repartition and shares(self._config, item, self._count, False)
        return found or {letter.partition % self._count: None}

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


def _is_label(item: Item) -> bool:
    parts = item.items if isinstance(item, Batch) else [item]
    return any(isinstance(p, Label) for p in parts) and not any(
        isinstance(p, Covariate) for p in parts
    )


def _ignored(engine: Engine) -> int:
    counts = engine.counts
    return counts.duplicate_covariates + counts.duplicate_labels + counts.skipped


def _expired(engine: Engine) -> int:
    by_stream = {row.stream: row.unlabelled for row in engine.status()}
    return sum(by_stream.values()) + engine.counts.assumed_labels
