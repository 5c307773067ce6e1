"""Does the output topic hold exactly the sets that the inputs and the journal give?"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from onlinesci.config.schema import FormatConfig
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError, UnusableError
from onlinesci.formats.documents import Documents
from onlinesci.formats.encode import Encoders
from onlinesci.formats.registry import open_registry
from onlinesci.formats.values import to_text
from onlinesci.kafka.clients import TRANSACTION_TIMEOUT_MS
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.replay.by_journal import Altered, Recomputation
from onlinesci.kafka.replay.feed import locate
from onlinesci.kafka.replay.ledger import Difference, Ledger
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import topics_of
from onlinesci.offline.results import Results
from onlinesci.times import NEVER

_RECOMPUTING = 0.8  # of the progress bar


@dataclass
class Verdict:
    matched: int = 0
    missing: int = 0  # recomputed, and not in the topic
    stray: int = 0  # in the topic, and not recomputed
    beyond_retention: int = 0  # on one side only, because the other has been deleted
    altered: list[Altered] = field(default_factory=list)
    altered_sets: int = 0  # published in those stretches, and not recomputed
    commits: int = 0
    first: Difference | None = None


class Audit:
    """Workers may be running. The ends are taken in an order that makes that safe:

    a set below the output's first end has its entry below the journal's, which is taken later;
    and an entry, once it can be read, has its sets below the output's second end.
    """

    def __init__(self, cluster: Cluster, setup: Setup) -> None:
        self._cluster = cluster
        self._setup = setup
        self._topics = topics_of(setup.config)
        self._outputs = self._places(self._topics.output)
        self._journals = self._places(self._topics.journal)
        self._verdict = Verdict()

    def run(self, results: Results | None, progress: Callable[[float], None]) -> Verdict:
        verdict = self._verdict
        settled_ends = self._cluster.ends(self._outputs)
        with contextlib.closing(Ledger()) as ledger:
            unchecked_ms = self._recompute(ledger, results, progress)
            self._match(ledger, settled_ends, unchecked_ms)
            verdict.matched, verdict.missing, verdict.stray = ledger.counts()
            verdict.first = ledger.first_difference()
        return verdict

    def _places(self, name: str) -> list[Place]:
        count = self._cluster.partitions([name]).get(name)
        if count is None:
            raise InputError(f"there is no run to verify: the topic {name!r} does not exist")
        return [(name, number) for number in range(count)]

    def _recompute(
        self, ledger: Ledger, results: Results | None, progress: Callable[[float], None]
    ) -> int:
        """Returns the time up to which published sets cannot be checked."""
        cluster, places = self._cluster, self._journals
        encode = Encoders(self._setup.config, self._topics.output, None).sets
        starts, ends = cluster.starts(places), cluster.ends(places, committed=False)
        unchecked_ms, started = -1, False
        watch = None if results is None else results.watch
        for number, place in enumerate(places):
            start, end = starts[place], ends[place]
            run = Recomputation(cluster, self._setup, number, (start, end), watch)
            for engine, commit in run:
                effects = engine.take_effects() if results is None else results.collect(engine)
                ledger.add_recomputed(
                    (encode(made), made.event_id, locate(record), commit.at_ms)
                    for made, record in zip(effects.sets, effects.sources, strict=True)
                )
                share = (commit.offset - start) / (end - start)
                progress(_RECOMPUTING * (number + share) / len(places))
            if run.engine is not None and results is not None:
                results.end_partition(run.engine)
            started |= run.engine is not None
            unchecked_ms = max(unchecked_ms, run.unchecked_ms or -1)
            self._verdict.altered += run.altered
            self._verdict.commits += run.commits
        if not started:
            raise InputError(
                f"there is no run to verify: {self._topics.journal!r} has no starting point whose "
                "input records are still there"
            )
        return unchecked_ms

    def _match(self, ledger: Ledger, settled_ends: dict[Place, int], unchecked_ms: int) -> None:
        cluster, config = self._cluster, self._setup.config
        documents = Documents(replace(config, format=FormatConfig()), open_registry(config))
        starts, ends = cluster.starts(self._outputs), cluster.ends(self._outputs, committed=False)
        # For each partition that has lost records: the last time that one of them can have been
        # committed, which is within a transaction of the oldest record that it still has.
        oldest_ms = {place: NEVER for place, start in starts.items() if start}
        record: Any
        for record in Scan(cluster.clients, {p: (starts[p], ends[p]) for p in self._outputs}):
            place, value = (record.topic(), record.partition()), record.value() or b""
            if oldest_ms.get(place) == NEVER:
                oldest_ms[place] = record.timestamp()[1] + TRANSACTION_TIMEOUT_MS
            if ledger.tick_off(value) or record.offset() >= settled_ends[place]:
                continue
            at_ms = record.timestamp()[1]
            if at_ms <= unchecked_ms and not ledger.was_made(value):  # or else it is doubled
                self._verdict.beyond_retention += 1
            elif any(one.after_ms <= at_ms <= one.until_ms for one in self._verdict.altered):
                self._verdict.altered_sets += 1
            else:
                ledger.add_stray(value, _event_id(documents, value, record), locate(record))
        missed = [
            ledger.forget_between(one.after_ms, one.until_ms + 1) for one in self._verdict.altered
        ]
        if not (any(missed) or self._verdict.altered_sets):
            self._verdict.altered = []  # the faults changed nothing
        if oldest_ms:
            self._verdict.beyond_retention += ledger.forget_missing(max(oldest_ms.values()))


def _event_id(documents: Documents, value: bytes, record: Any) -> str | None:
    try:
        found = (documents.value(value, record) or {}).get("event_id")
        return to_text(found, "event_id", "bad_id")
    except UnusableError:
        return None
