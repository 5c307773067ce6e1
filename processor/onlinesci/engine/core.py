"""The engine of one partition: a deterministic state machine.

Records go in through `merge` (two inputs, ordered by their clocks) or `feed` (one list, already in
order), and `take_effects` hands back what to emit. Nothing here reads a clock, a socket or a file,
and no result depends on how the input is cut into calls.
"""

from collections.abc import Iterator
from typing import Final

from onlinesci.engine.comparison import Comparison
from onlinesci.engine.effects import Effects, Lane, Run, Step
from onlinesci.engine.join import Join
from onlinesci.engine.lookahead import Lookahead
from onlinesci.engine.merge import Merge
from onlinesci.engine.observer import Observer
from onlinesci.engine.road import Road
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import DELAY_BOUNDS_MS, Counts
from onlinesci.engine.status import StreamStatus
from onlinesci.engine.stream import Stream
from onlinesci.engine.streams import Streams

_HELD_UP: Final = "a record that was stamped far ahead held up those behind it"


class Engine:
    def __init__(self, setup: Setup, partition: int = 0) -> None:
        self.setup = setup
        self.partition = partition
        self.held_off: tuple[str, ...] = ()  # see `frame.Body`
        self.last_frame = b""  # see `frame.seal`
        counts = Counts(delay_buckets=[0] * (len(DELAY_BOUNDS_MS) + 1))
        self.join = Join(setup.config, counts, setup.mended)
        self.streams = Streams(setup, partition)
        self._road = Road(setup, self.join, self.streams)
        self.comparison = Comparison() if setup.compare else None
        if self.comparison is not None:
            self.watch(self.comparison)

    @property
    def counts(self) -> Counts:
        return self.join.counts

    def watch(self, observer: Observer) -> None:
        self._road.observers.append(observer)

    def merge(self, covariates: Lane, labels: Lane, now_ms: int) -> list[Step]:
        """Take what can be taken from the heads of two lanes, and drop it from them.

        `now_ms` serves only to tell a time that is implausibly far ahead. It returns early while
        `is_expiring`, and the next call goes on with that.
        """
        steps = []
        held = self.join.held = covariates.held_back, labels.held_back
        horizon_ms = now_ms + self.join.max_future_ms
        if self.is_expiring:
            self._road.expire()
            steps.append(Step(0, 0, *held))
        while not self.is_expiring:
            order = Merge(covariates, labels, self.join, horizon_ms)
            self._road.take(order, Lookahead(covariates.items), horizon_ms)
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
        horizon_ms = now_ms + self.join.max_future_ms
        self._road.take(self._as_given(lane), Lookahead(lane.items), horizon_ms)

    @property
    def is_expiring(self) -> bool:
        return self.join.clock.expiring

    def has_output(self) -> bool:
        return bool(self._road.effects.sets)

    def take_effects(self) -> Effects:
        return self._road.effects.take()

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
            self._road.give_up(oldest[0], None)

    def _as_given(self, lane: Lane) -> Iterator[Run]:
        clock, count = self.join.clock, len(lane.items)
        for position in range(count + 1):
            while clock.expiring:
                self._road.expire()
            if position < count:
                yield lane, (position,)
