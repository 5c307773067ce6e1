"""A partition's run in a fixed number of bins, which double in width as the events come.

A bin is a range of event numbers, so the result does not depend on how the input was batched.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from onlinesci.errors import UnusableError
from onlinesci.records import Time
from onlinesci.times import time_ms

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

BINS: Final = 512
FOLLOWED: Final = 64  # the first streams of a partition, whose thresholds are kept

_EARLIEST_MS: Final = -3e13  # the year 1019
_EARLIEST_NUMBER_MS: Final = 1e11  # 1973: a smaller number is more likely a count than a date
_LATEST_MS: Final = 2e14
_DISORDER: Final = 0.05  # of the whole span: how far times may go back and still be an axis


class Sum(IntEnum):
    """What is added up in each bin. A settlement counts where its label came."""

    EVENTS = 0
    SELECTED = 1
    SETTLED = 2
    ERRORS = 3
    ACI_SETTLED = 4
    ACI_ERRORS = 5
    MEASURED = 6  # sets that have a width
    WIDTH = 7


@dataclass(frozen=True)
class Track:
    """The bins of a partition that has ended."""

    sums: Floats  # a row for each `Sum`
    times_ms: Floats | None  # of the first event, then of each bin's last; if they are in order


@dataclass(frozen=True)
class Thresholds:
    """One stream's, in the bins of its track. NaN where it had no event, or no threshold yet."""

    low: Floats
    high: Floats
    restarts: Floats  # so far
    spent: Floats  # of the error budget, at most


class Timeline:
    def __init__(self) -> None:
        self.events = 0
        self._width = 1
        self._first_time: list[Time] = []
        self._times: list[Time] = []
        self._sums = np.zeros((len(Sum), BINS))
        self._highs = np.full((4, FOLLOWED, BINS), np.nan)  # of −q, q, restarts and budget spent

    def add_events(self, times: list[Time]) -> Ints:
        """Go on by these events, and return their numbers."""
        start, self.events = self.events, self.events + len(times)
        while self.events > BINS * self._width:
            self._fold()
        width = self._width
        if times:
            self._first_time = self._first_time or times[:1]
            first = start // width
            self._times[first:] = times[(first + 1) * width - start - 1 : -1 : width] + times[-1:]
        numbers = np.arange(start, self.events)
        self.add(Sum.EVENTS, numbers)
        return numbers

    def add(self, row: Sum, numbers: Ints, amounts: Floats | None = None) -> None:
        """Add one, or an amount, at each of these event numbers."""
        self._sums[row] += np.bincount(numbers // self._width, amounts, BINS)

    def follow(
        self, numbers: Ints, streams: Ints, thresholds: Floats, restarts: Ints, spent: Floats
    ) -> None:
        kept = (streams < FOLLOWED) & np.isfinite(thresholds)
        cells = (streams * BINS + numbers // self._width)[kept]
        rows = -thresholds, thresholds, restarts, spent
        for highs, values in zip(self._highs, rows, strict=True):
            np.fmax.at(highs.reshape(-1), cells, values[kept].astype(float))

    def track(self) -> Track:
        sums = self._sums[:, : len(self._times)].copy()
        return Track(sums, _axis(self._first_time + self._times))

    def thresholds(self, stream: int) -> Thresholds:
        negated, high, restarts, spent = self._highs[:, stream, : len(self._times)].copy()
        return Thresholds(-negated, high, restarts, spent)

    def _fold(self) -> None:
        self._width *= 2
        self._times = self._times[1:-1:2] + self._times[-1:]
        self._sums = _halved(self._sums, np.add, 0.0)
        self._highs = _halved(self._highs, np.fmax, np.nan)


def _halved(bins: Floats, combine: Any, empty: float) -> Floats:
    result = np.full_like(bins, empty)
    result[..., : BINS // 2] = combine(bins[..., ::2], bins[..., 1::2])
    return result


def _axis(times: list[Time]) -> Floats | None:
    """A few times that are missing or cannot be read take their neighbours' place."""
    read = np.array([_milliseconds(time) for time in times])
    known = np.flatnonzero(~np.isnan(read))
    if len(known) <= 0.9 * len(times):
        return None
    read = np.interp(np.arange(len(times)), known, read[known])
    latest: Floats = np.maximum.accumulate(read)
    span = latest[-1] - latest[0]
    return latest if (latest - read).max() <= _DISORDER * span else None


def _milliseconds(time: Time) -> float:
    try:
        read = time_ms(time, "time")
    except UnusableError:
        return np.nan
    is_date = isinstance(time, str) and "-" in time[1:]
    return (
        read if (_EARLIEST_MS if is_date else _EARLIEST_NUMBER_MS) <= read < _LATEST_MS else np.nan
    )


class Course:
    """The tracks of all partitions on one axis: time if they all have it, or else events.

    Without times, each partition is taken to have run evenly from the start to the end.
    """

    def __init__(self, tracks: list[Track], use_times: bool = True) -> None:
        times = [track.times_ms for track in tracks if track.times_ms is not None]
        known = use_times and len(times) == len(tracks)
        self.timed = known and bool(np.ptp(np.concatenate(times)))
        sums = np.concatenate([track.sums for track in tracks], axis=1)
        self._events = sums[Sum.EVENTS].sum()
        x = np.concatenate([self.places(track) for track in tracks])
        order = np.argsort(x, kind="stable")
        self.x, self.sums = x[order], sums[:, order]
        self.span = min(float(some[0]) for some in times) if self.timed else 0.0, float(self.x[-1])

    def places(self, track: Track) -> Floats:
        if self.timed and track.times_ms is not None:
            return track.times_ms[1:]
        events = track.sums[Sum.EVENTS].cumsum()
        scaled: Floats = events * (self._events / events[-1])
        return scaled

    def running(self, part: Sum, whole: Sum) -> tuple[Floats, Floats, Floats]:
        """At most `BINS` places, with the ratio so far and its denominator."""
        parts, wholes = self.sums[part].cumsum(), self.sums[whole].cumsum()
        at = np.flatnonzero(wholes)
        if len(at) > BINS:
            at = at[np.linspace(0, len(at) - 1, BINS).astype(int)]
        return self.x[at], parts[at] / wholes[at], wholes[at]

    def stretches(self, part: Sum, whole: Sum, by: Sum, count: int) -> tuple[Floats, Floats]:
        """The edges of up to `count` stretches with equal shares of `by`, and the ratio in each."""
        so_far = self.sums[by].cumsum()
        ends = np.searchsorted(so_far, so_far[-1] * np.arange(1, count) / count)
        ends = np.append(
            np.unique(ends[so_far[ends] < so_far[-1] * (1 - 0.5 / count)]), len(so_far) - 1
        )
        parts, wholes = np.add.reduceat(self.sums[[part, whole]], [0, *ends[:-1] + 1], axis=1)
        ratios = np.divide(parts, wholes, out=np.full(len(ends), np.nan), where=wholes > 0)
        return np.append(self.span[0], self.x[ends]), ratios
