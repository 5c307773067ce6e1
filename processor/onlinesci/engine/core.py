"""The engine of one partition: a deterministic state machine.

Records go in through `merge` (two inputs, ordered by their clocks) or `feed` (one list, already in
order), and `take_effects` hands back what to emit. Nothing here reads a clock, a socket or a file,
and no result depends on how the input is cut into calls.
"""

from bisect import bisect_left
from typing import Any

from onlinesci.config import Config
from onlinesci.engine.decide import Decider
from onlinesci.engine.effects import Effects, Lane
from onlinesci.engine.join import Join
from onlinesci.engine.lookahead import Lookahead
from onlinesci.engine.merge import merge
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import DELAY_BOUNDS_MS, Counts, Parked, Pending
from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.engine.stream import Stream
from onlinesci.errors import UnusableError, shown
from onlinesci.records import Covariate, Label, LabelValue, Rejected, Skipped
from onlinesci.times import NEVER, NO_TIME


class Engine:
    def __init__(self, setup: Setup, partition: int = 0) -> None:
        config: Config = setup.config
        self.setup = setup
        self.partition = partition
        self.held_off: tuple[str, ...] = ()
        self.decider = Decider(setup)
        self.streams: dict[str, Stream] = {}
        self.indexed: list[Stream] = []
        self.join = Join(config.limits.duplicate_window)
        self.counts = Counts(delay_buckets=[0] * (len(DELAY_BOUNDS_MS) + 1))
        self.clock_ms = NO_TIME  # the latest time seen
        self.origin_ms = NO_TIME  # the first: what came before it is timed from there

        self._ahead = Lookahead([])
        self._next_expiry_ms = NO_TIME  # nothing expires until the clock has passed this
        self._timeout_ms = config.join.label_timeout_ms
        self.max_future_ms = config.join.max_future_ms
        self.max_pending = config.limits.pending

    def merge(self, covariates: Lane, labels: Lane, now_ms: int) -> tuple[int, int]:
        """Take records from the heads of two lanes, earliest first; return how many of each.

        On a tie a label goes first if its covariate has been seen. Merging only the records that
        one call took gives the same order again, which is what lets a run be audited.
        `now_ms` serves only to tell a time that is implausibly far ahead.
        """
        self._ahead = Lookahead(covariates.items)
        return merge(self, covariates, labels, now_ms)

    def feed(self, lane: Lane, now_ms: int) -> None:
        """Take covariates and labels in the order given."""
        self._ahead = Lookahead(lane.items)
        horizon = now_ms + self.max_future_ms
        clocks, sources = lane.clocks_ms, lane.sources
        for position, item in enumerate(lane.items):
            time_ms = clocks[position]
            if time_ms > horizon and self.is_implausible(time_ms):
                self.counts.future_times += 1
            elif time_ms > self.clock_ms:
                self.advance(time_ms)
            try:
                if isinstance(item, Label):
                    self.take_label(item)
                else:
                    self.take_covariate(item, sources, position)
            except UnusableError as error:
                self.reject(error, sources[position])

    def has_output(self) -> bool:
        return bool(self.decider.effects.sets)

    def take_effects(self) -> Effects:
        effects, self.decider.effects = self.decider.effects, Effects()
        return effects

    def status(self) -> list[StreamStatus]:
        return [status for stream in self.indexed for status in self.status_of(stream)]

    def status_of(self, stream: Stream) -> list[StreamStatus]:
        statuses = [stream.status(track, self.partition) for track in stream.tracks]
        acis = self.decider.comparison.acis if self.decider.comparison else {}
        for track, status in zip(stream.tracks, statuses, strict=True):
            if track in acis:
                status.aci_fcp = ratio(acis[track].errors, acis[track].settled)
        return statuses

    def changed_streams(self) -> list[Stream]:
        """Those that differ from their last checkpoint."""
        return [stream for stream in self.indexed if stream.revision() != stream.saved_revision]

    def add_stream(self, stream: Stream) -> None:
        self.streams[stream.name] = stream
        self.indexed.append(stream)

    def expire_all(self) -> None:
        """Give up on every pending event."""
        for key in list(self.join.pending):
            self._expire(key)

    def is_implausible(self, time_ms: int) -> bool:
        """For a time well ahead of the present: is it well ahead of the other records too?"""
        return time_ms > self.clock_ms + self.max_future_ms

    def take_covariate(self, covariate: Any, sources: list[Any], position: int) -> None:
        if not isinstance(covariate, Covariate):
            return self._pass_over(covariate)
        join = self.join
        key = covariate.id
        if key in join.pending or key in join.closed or key in join.older:
            self.counts.duplicate_covariates += 1
            return None
        stream = self.streams.get(covariate.stream)
        is_new = stream is None
        if stream is None:
            stream = self._new_stream(covariate.stream)

        row = modelled = None
        if stream.model is not None:
            row, modelled = self._ahead.forecast(stream, stream.model, position)
        pending = self.decider.decide(stream, covariate, modelled, self.clock_ms, sources[position])
        pending.row = row
        if is_new:
            self.add_stream(stream)
        if len(join.pending) >= self.max_pending:
            self._evict()
        join.pending[key] = pending
        if join.parked and key in join.parked:
            value = join.unpark(key).value
            self.settle(key, join.pending.pop(key), value, self.decider.score.known(value))
        return None

    def _new_stream(self, name: str) -> Stream:
        limit = self.setup.config.limits.streams
        if len(self.indexed) >= limit:
            raise UnusableError(
                "too_many_streams", f"stream {shown(name)} is past limits.streams = {limit}"
            )
        return self.setup.new_stream(name, len(self.indexed))

    def take_label(self, label: Any) -> None:
        if not isinstance(label, Label):
            return self._pass_over(label)
        join = self.join
        key, value = label.id, label.value
        known = self.decider.score.known(value)
        pending = join.pending.pop(key, None)
        if pending is not None:
            return self.settle(key, pending, value, known)
        if key in join.closed or key in join.older:
            first = join.closed[key] if key in join.closed else join.older[key]
        elif key in join.parked:
            first = join.parked[key].value
        else:
            return self._park(key, value)
        if first is None:
            raise UnusableError("late_label", f"event {shown(key)} had already expired")
        if first != value:
            raise UnusableError(
                "corrected_label", f"event {shown(key)} already has the label {shown(first)}"
            )
        self.counts.duplicate_labels += 1
        return None

    def settle(self, key: str, pending: Pending, value: LabelValue, known: LabelValue) -> None:
        self.join.close(key, value)
        age_ms = self._age_ms(pending.at_ms)
        if self.decider.settle(self.indexed[pending.stream], key, pending, value, known, age_ms):
            counts = self.counts
            counts.delay_buckets[bisect_left(DELAY_BOUNDS_MS, age_ms)] += 1
            counts.delay_sum_ms = min(counts.delay_sum_ms + age_ms, NEVER)

    def _park(self, key: str, value: LabelValue) -> None:
        join = self.join
        while len(join.parked) >= self.setup.config.limits.parked:
            join.unpark(join.oldest_parked.of(join.parked) or "")
            self.counts.orphans += 1
            self.counts.evicted += 1
        join.park(key, Parked(value, self.clock_ms))

    def _evict(self) -> None:
        join = self.join
        while len(join.pending) >= self.max_pending:
            self._expire(join.oldest_pending.of(join.pending) or "")
            self.counts.evicted += 1

    def _age_ms(self, at_ms: int) -> int:
        return self.clock_ms - (at_ms if at_ms > self.origin_ms else self.origin_ms)

    def advance(self, time_ms: int) -> None:
        """Move the clock, and expire what has then waited longer than the timeout."""
        self.clock_ms = time_ms
        if time_ms <= self._next_expiry_ms:
            return
        if self.origin_ms == NO_TIME:
            self.origin_ms = time_ms
        join = self.join
        longest_ms = 0
        while (key := join.oldest_pending.of(join.pending)) is not None:
            if (age_ms := self._age_ms(join.pending[key].at_ms)) <= self._timeout_ms:
                longest_ms = age_ms
                break
            self._expire(key)
        while (key := join.oldest_parked.of(join.parked)) is not None:
            if (age_ms := self._age_ms(join.parked[key].at_ms)) <= self._timeout_ms:
                longest_ms = max(longest_ms, age_ms)
                break
            join.unpark(key)
            self.counts.orphans += 1
        self._next_expiry_ms = time_ms - longest_ms + self._timeout_ms

    def _expire(self, key: str) -> None:
        pending = self.join.pending.pop(key)
        self.join.close(key, None)
        self.decider.expire(self.indexed[pending.stream], key, pending, self._age_ms(pending.at_ms))

    def _pass_over(self, item: Rejected | Skipped) -> None:
        if isinstance(item, Rejected):
            raise UnusableError(item.reason, item.detail)
        self.counts.skipped += 1

    def reject(self, error: UnusableError, source: Any) -> None:
        rejected = self.counts.rejected
        rejected[error.reason] = rejected.get(error.reason, 0) + 1
        self.decider.effects.rejected.append((Rejected(error.reason, str(error)), source))
