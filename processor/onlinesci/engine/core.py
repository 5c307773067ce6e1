"""The engine of one partition: a deterministic state machine.

Records go in through `merge` (two inputs, ordered by their clocks) or `feed` (one list, already in
order), and `take_effects` hands back what to emit. Nothing here reads a clock, a socket or a file,
and no result depends on how the input is cut into calls.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Final

from onlinesci import limits
from onlinesci.engine.comparison import Comparison
from onlinesci.engine.decide import Decider
from onlinesci.engine.effects import Effects, Lane, Step
from onlinesci.engine.join import Join
from onlinesci.engine.lookahead import Lookahead
from onlinesci.engine.merge import Merge, first_of
from onlinesci.engine.observer import Observer
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import DELAY_BOUNDS_MS, Counts, Pending
from onlinesci.engine.status import StreamStatus
from onlinesci.engine.stream import Stream
from onlinesci.engine.streams import Streams
from onlinesci.errors import UnusableError
from onlinesci.records import (
    Batch,
    Covariate,
    Item,
    Label,
    LabelValue,
    Overdue,
    Rejected,
    Skipped,
    join_key,
)
from onlinesci.times import NEVER, NO_TIME

_ANSWERS: Final = (Label, Overdue)
_HELD_UP: Final = "a record that was stamped far ahead held up those behind it"
_FLOOD: Final = "very many events expired before one record"
_SPELLING: Final = "an id that is a time was matched as text"


class Engine:
    def __init__(self, setup: Setup, partition: int = 0) -> None:
        self.setup = setup
        self.partition = partition
        self.held_off: tuple[str, ...] = ()  # see `frame.Body`
        self.last_frame = b""  # see `frame.seal`
        counts = Counts(delay_buckets=[0] * (len(DELAY_BOUNDS_MS) + 1))
        self.join = Join(setup.config, counts, setup.mended)
        self.streams = Streams(setup, partition)
        self._decider = Decider(setup)
        self._missing_label = setup.config.missing_label
        self._most_pending = setup.config.limits.pending
        self._drops_streams = setup.config.limits.stream_idle is not None
        self.comparison = Comparison() if setup.compare else None
        if self.comparison is not None:
            self.watch(self.comparison)

    @property
    def counts(self) -> Counts:
        return self.join.counts

    def watch(self, observer: Observer) -> None:
        self._decider.observers.append(observer)

    def merge(self, covariates: Lane, labels: Lane, now_ms: int) -> list[Step]:
        """Take what can be taken from the heads of two lanes, and drop it from them.

        `now_ms` serves only to tell a time that is implausibly far ahead. It returns early while
        `is_expiring`, and the next call goes on with that.
        """
        steps = []
        held = self.join.held = covariates.held_back, labels.held_back
        horizon_ms = now_ms + self.join.max_future_ms
        if self.is_expiring:
            self._expire()
            steps.append(Step(0, 0, *held))
        while not self.is_expiring:
            order = Merge(covariates, labels, self.join, horizon_ms)
            self._take_all(order, horizon_ms, Lookahead(covariates.items))
            if order.taken != (0, 0):
                steps.append(Step(*order.taken, *held))
                covariates.drop(order.taken[0])
                labels.drop(order.taken[1])
            if not order.reordered:
                break
            self.setup.mended.add(_HELD_UP)
        return steps

    def feed(self, lane: Lane, now_ms: int) -> None:
        """Take covariates and labels in the order given."""
        self.join.held = lane.held_back, lane.held_back
        self._take_all(
            self._as_given(lane), now_ms + self.join.max_future_ms, Lookahead(lane.items)
        )

    @property
    def is_expiring(self) -> bool:
        return self.join.clock.expiring

    def has_output(self) -> bool:
        return bool(self._decider.effects.sets)

    def take_effects(self) -> Effects:
        effects, self._decider.effects = self._decider.effects, Effects()
        return effects

    def status(self) -> list[StreamStatus]:
        """A row for each stream and selection, and then the totals of dropped streams."""
        rows = [status for stream in self.streams for status in self.status_of(stream)]
        return [*rows, *self.streams.dropped.values()]

    def status_of(self, stream: Stream) -> list[StreamStatus]:
        rows = [stream.status(track, self.partition) for track in stream.tracks]
        if self.comparison is not None:
            for row, track in zip(rows, stream.tracks, strict=True):
                row.aci_fcp = self.comparison.fcp(track)
        return rows

    def expire_all(self) -> None:
        """Give up on every pending event."""
        while (oldest := self.join.pending.oldest()) is not None:
            self._give_up(oldest[0], None)

    def _as_given(self, lane: Lane) -> Iterator[tuple[Lane, int]]:
        clock, count = self.join.clock, len(lane.items)
        for position in range(count + 1):
            while clock.expiring:
                self._expire()
            if position < count:
                yield lane, position

    def _take_all(
        self, order: Iterable[tuple[Lane, int]], horizon_ms: int, ahead: Lookahead
    ) -> None:
        join, clock = self.join, self.join.clock
        for lane, position in order:
            item, time_ms = lane.items[position], lane.clocks_ms[position]
            if time_ms > horizon_ms and join.is_implausible(time_ms):
                join.counts.future_times += 1
                time_ms = NO_TIME
            if (
                time_ms > clock.covariates_ms
                or time_ms > clock.labels_ms
                or clock.proposal is not None
            ):
                self._tick(item, time_ms)
            try:
                if isinstance(item, Covariate):
                    self._take_covariate(item, lane.sources[position], ahead, position)
                elif isinstance(item, Label):
                    self._take_label(item)
                else:
                    self._take_other(item, lane.sources[position])
            except UnusableError as error:
                self._decider.effects.rejected.append((self._count(error), lane.sources[position]))

    def _tick(self, item: Item, time_ms: int) -> None:
        join, clock = self.join, self.join.clock
        first = first_of(item)
        if not join.tick(time_ms, getattr(first, "id", None), isinstance(first, _ANSWERS)):
            return
        if clock.now_ms > join.next_expiry_ms:
            self._expire()
        if self._drops_streams:
            for stream in self.streams.drop_idle(clock.now_ms, clock.origin_ms):
                self._decider.dropped(stream)

    def _expire(self) -> None:
        overdue = self.join.overdue()
        for key in islice(overdue, limits.EXPIRED_AT_ONCE):
            self._give_up(key, self._missing_label)
        self.join.clock.expiring = next(overdue, None) is not None
        if self.is_expiring:
            self.setup.mended.add(_FLOOD)

    def _take_batch(self, batch: Batch, source: object) -> None:
        """Each part is counted for itself, and the record becomes one dead letter at most."""
        ahead, refusals = Lookahead(batch.items), []
        for position, item in enumerate(batch.items):
            if (
                batch.is_row
                and isinstance(item, Covariate)
                and self.join.has_seen(join_key(item.id))
            ):
                if not self._is_another_streams(item):
                    continue
                self.counts.duplicate_covariates += 1
                break  # its label is not that event's
            try:
                if isinstance(item, Covariate):
                    self._take_covariate(item, source, ahead, position)
                else:
                    self._take_other(item, source)
            except UnusableError as error:
                refusals.append(self._count(error))
        if refusals:
            more = f" (and {len(refusals) - 1} more in this record)" if len(refusals) > 1 else ""
            first = Rejected(refusals[0].reason, refusals[0].detail + more, len(refusals))
            self._decider.effects.rejected.append((first, source))

    def _is_another_streams(self, covariate: Covariate) -> bool:
        stream = self.streams.by_name.get(covariate.stream)
        pending = self.join.pending.get(join_key(covariate.id))
        return stream is None or (pending is not None and pending.stream != stream.index)

    def _take_other(self, item: Item, source: object) -> None:
        if isinstance(item, Label):
            self._take_label(item)
        elif isinstance(item, Batch):
            self._take_batch(item, source)
        elif isinstance(item, Rejected):
            raise UnusableError(item.reason, item.detail)
        elif isinstance(item, Overdue):
            self._give_up(join_key(item.id), self._missing_label)
        elif isinstance(item, Skipped):
            self.counts.skipped += 1
        else:
            raise TypeError(f"{item!r} is no record")

    def _count(self, error: UnusableError) -> Rejected:
        rejected = self.counts.rejected
        rejected[error.reason] = rejected.get(error.reason, 0) + 1
        return Rejected(error.reason, str(error))

    def _take_covariate(
        self, covariate: Covariate, source: object, ahead: Lookahead, position: int
    ) -> None:
        join, streams, key = self.join, self.streams, covariate.id
        if ":" in key:
            key = join_key(key)
        if join.has_seen(key):
            join.counts.duplicate_covariates += 1
            return
        stream = known = streams.by_name.get(covariate.stream)
        if stream is None:
            stream = streams.new(covariate.stream)
        clock, modelled = join.clock, None
        if stream.model is not None:
            row, modelled = ahead.forecast(stream, stream.model, position)
        pending = self._decider.decide(stream, covariate, modelled, clock.latest_ms, source)
        pending.at_ms = clock.now_ms
        if stream.model is not None:
            pending.row = row
        if key != covariate.id:
            pending.spelled = covariate.id
            self.setup.mended.add(_SPELLING)
        if covariate.group is not None:
            pending.group = join_key(covariate.group)
        if known is None:
            streams.add(stream)
        streams.touch(stream, clock.latest_ms)
        if len(join.pending.keys) >= self._most_pending:
            for oldest in join.surplus():
                self._give_up(oldest, None)
        if (label := join.admit(key, pending)) is not None:
            self._settle(key, pending, label, self._decider.score.known(label), waited=False)

    def _take_label(self, label: Label) -> None:
        join, key, value = self.join, label.id, label.value
        known = self._decider.score.known(value)
        if ":" in key and (key := join.key_of(key)) != label.id:
            self.setup.mended.add(_SPELLING)
        if join.clock.proposal is not None and join.is_past_timeout(key):
            self._give_up(key, self._missing_label)
        if join.is_grouped:
            for member, event in join.match_group(key, value):
                self._settle(member, event, value, known)
        elif (pending := join.match(key, value)) is not None:
            self._settle(key, pending, value, known)

    def _settle(
        self, key: str, pending: Pending, label: LabelValue, known: LabelValue, waited: bool = True
    ) -> None:
        age_ms = self._age_ms(key, pending) if pending.picks and waited else 0
        stream = self.streams.by_index[pending.stream]
        self.streams.touch(stream, self.join.clock.latest_ms)
        if self._decider.settle(stream, pending.spelled or key, pending, label, known, age_ms):
            counts = self.join.counts
            counts.delay_buckets[bisect_left(DELAY_BOUNDS_MS, age_ms)] += 1
            total_ms = counts.delay_sum_ms + age_ms
            counts.delay_sum_ms = total_ms if total_ms < NEVER else NEVER

    def _give_up(self, key: str, assumed: LabelValue | None) -> None:
        """Wait no longer for an event's label. It expires, unless a label is assumed."""
        if (pending := self.join.give_up(key)) is None:
            return
        stream = self.streams.by_index[pending.stream]
        if assumed is None:
            self.streams.touch(stream, self.join.clock.latest_ms)
            self._decider.expire(
                stream, pending.spelled or key, pending, self._age_ms(key, pending)
            )
        else:
            stream.assume(pending.number)
            self.counts.assumed_labels += 1
            self._settle(key, pending, assumed, self._decider.score.known(assumed))

    def _age_ms(self, key: str, pending: Pending) -> int:
        clock = self.join.clock
        return 0 if key in clock.untimed else clock.age_ms(pending.at_ms, clock.latest_ms)
