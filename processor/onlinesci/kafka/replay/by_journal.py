"""One partition recomputed in the order that its workers really used."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from onlinesci.engine import checkpoint
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane, Step
from onlinesci.engine.packs import Pack, Shelf
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError, InputError, OnlineSCIError
from onlinesci.kafka import cache, claims, journal
from onlinesci.kafka.chain import join_chunks
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.packs import fetch, pack_alone
from onlinesci.kafka.replay.feed import Feed
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import topics_of
from onlinesci.kafka.watch import is_recreated, topic_ids


@dataclass(frozen=True)
class Commit:
    """One transaction's entry in the journal."""

    entry: journal.Entry
    base: bytes | None
    offset: int
    at_ms: int


@dataclass
class Altered:
    """A stretch that the first release ran, from where it met a fault that is now corrected."""

    faults: set[str]
    after_ms: int
    until_ms: int  # the first commit of a later release, or else the last commit
    upgraded: bool = False


class Recomputation:
    """Starts at the oldest base whose inputs retention has kept."""

    def __init__(
        self,
        cluster: Cluster,
        setup: Setup,
        number: int,
        ends: tuple[int, int],
        watch: Callable[[Engine], object] | None = None,
    ) -> None:
        """`ends` are the first and last offsets of the partition's journal."""
        self._cluster = cluster
        self._setup = setup
        self._number = number
        self._ends = ends
        self._watch = watch
        self._topics = topics_of(setup.config)
        self.engine: Engine | None = None
        self.commits = 0
        self.unchecked_ms: int | None = None  # what was committed up to then is not recomputed
        self.altered: list[Altered] = []

    def __iter__(self) -> Iterator[tuple[Engine, Commit]]:
        """The engine after each step, with the effects of that step still in it."""
        places = [(name, self._number) for name in self._topics.inputs]
        lows, highs = self._cluster.starts(places), self._cluster.ends(places, committed=False)
        ids = topic_ids(self._cluster, self._topics.inputs)
        feed: Feed | None = None
        last_ms, altered = 0, None
        sequence, skipped = 0, self._ends[0] > 0
        with contextlib.ExitStack() as opened:
            for commit in self._commits():
                entry = commit.entry
                is_old = entry.version == journal.FIRST_RELEASE
                if altered is not None:
                    altered.until_ms, altered.upgraded = commit.at_ms, not is_old
                    altered = altered if is_old else None
                if feed is not None and self.engine is not None and not entry.replaces:
                    if entry.sequence != sequence + 1:
                        raise self._broken(f"the journal lacks the entry {sequence + 1}")
                    mended = self.engine.setup.mended
                    mended.clear()
                    for step in entry.steps:
                        lanes = self._take(feed, step)
                        for source, lane in zip(feed.inputs, lanes, strict=True):
                            mended |= source.decoder.mended(lane.sources if is_old else ())
                        self.engine.merge(*lanes, entry.now_ms)
                        while is_old and self.engine.is_expiring:  # it did that in one step
                            self.engine.merge(*lanes, entry.now_ms)
                        yield self.engine, commit
                    if is_old and mended:
                        if altered is None:
                            self.altered.append(altered := Altered(set(), last_ms, commit.at_ms))
                        altered.faults |= mended
                    self._check_position(feed, entry)
                    pack_alone(self.engine)
                    self.commits += 1
                elif (
                    commit.base is not None
                    and all(lows[p] <= at for p, at in zip(places, entry.offsets, strict=True))
                    and (engine := self._restore(commit.base, ids)) is not None
                ):
                    self.engine = engine
                    if self._watch is not None:
                        self._watch(engine)
                    opened.close()
                    ends = highs[places[0]], highs[places[1]]
                    config = self.engine.setup.config
                    feed = Feed(self._cluster.clients, config, self._number, entry.offsets, ends)
                    opened.enter_context(feed)
                else:
                    feed, skipped = None, True
                if skipped:
                    self.unchecked_ms, skipped = commit.at_ms, feed is None
                sequence, last_ms = entry.sequence, commit.at_ms

    def _commits(self) -> Iterator[Commit]:
        records: Iterator[Any] = iter(
            Scan(self._cluster.clients, {(self._topics.journal, self._number): self._ends})
        )
        for record in records:
            if record.key() == journal.ENTRY_KEY:  # retention may have cut a base from its entry
                entry = journal.decode(record.value() or b"")
                parts = [chunk.value() or b"" for chunk in islice(records, entry.base_chunks)]
                if len(parts) < entry.base_chunks:
                    return  # the end was taken while this transaction was being written
                base = join_chunks(parts) if parts else None
                yield Commit(entry, base, record.offset(), record.timestamp()[1])

    def _restore(self, base: bytes, ids: tuple[str, str]) -> Engine | None:
        """Under the settings of its day. `None` if the deployment then read other topics."""
        setup = self._setup
        try:
            if any(map(is_recreated, claims.head_of(base).position.topic_ids, ids)):
                return None
            changes = claims.changes_since(setup, base)
            if changes.other_inputs:
                return None
            setup = claims.setup_under(setup, changes)
            return checkpoint.restore(setup, [base], remedy="", stock=self._stock).engine
        except (CheckpointError, InputError) as error:
            raise self._broken(str(error)) from None

    def _stock(self, named: list[Pack]) -> Shelf:
        """In this order, as a pack moves from the state to the journal while workers run."""
        shelf = cache.temporary(self._setup.config)
        lacking = [pack for pack in named if not pack.is_spent]
        for topic in (self._topics.state, self._topics.journal):
            lacking = fetch(self._cluster, (topic, self._number), lacking, shelf)
        if lacking:
            raise CheckpointError(
                f"neither the state nor the journal has the pack {lacking[0].name}"
            )
        return shelf

    def _take(self, feed: Feed, step: Step) -> tuple[Lane, Lane]:
        taken = Lane(), Lane()
        taken[0].held_back, taken[1].held_back = step.covariates_held, step.labels_held
        for lane, part, count in zip(
            feed.lanes, taken, (step.covariates, step.labels), strict=True
        ):
            while short := count - len(part.items):
                if lane.items:
                    part.extend(lane.items[:short], lane.clocks_ms[:short], lane.sources[:short])
                    lane.drop(short)
                elif lane.more_to_come:
                    feed.poll()
                else:
                    raise self._broken("an input has fewer records than the worker read")
        return taken

    def _check_position(self, feed: Feed, entry: journal.Entry) -> None:
        for source, offset in zip(feed.inputs, entry.offsets, strict=True):
            if source.lane.sources and source.offset < offset:
                raise self._broken(f"{source.place[0]!r} has a record that the worker did not read")

    def _broken(self, cause: str) -> OnlineSCIError:
        return OnlineSCIError(f"partition {self._number} cannot be recomputed: {cause}")
