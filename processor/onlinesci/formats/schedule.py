"""When a table's labels arrive: `--label-delay` and `--label-batch`."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Self
from zoneinfo import ZoneInfo

from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.records import Covariate, Rejected
from onlinesci.section import duration_ms
from onlinesci.times import time_ms

_HOUR_MS = 3_600_000
_MONDAY_MS = 4 * 24 * _HOUR_MS  # the first one after the epoch
_CALENDAR_S = (-6e10, 2.5e11)  # within the years that `datetime` has
_SAMPLE_ROWS = 2000


@dataclass(frozen=True)
class Schedule:
    """A label waits for the end of its batch, and then for the delay. Each is in rows or in time.

    >>> Schedule.parse(delay="90m", batch=24)
    Schedule(delay_rows=0, delay_ms=5400000, batch_rows=24, batch_ms=0)
    """

    delay_rows: int = 0
    delay_ms: int = 0
    batch_rows: int = 0
    batch_ms: int = 0

    @classmethod
    def parse(cls, delay: str | int = 0, batch: str | int | None = None) -> Self:
        batches = (0, 0) if batch is None else _rows_or_ms(batch, "--label-batch", least=1)
        return cls(*_rows_or_ms(delay, "--label-delay", least=0), *batches)

    @property
    def is_timed(self) -> bool:
        return bool(self.delay_ms or self.batch_ms)

    @property
    def is_late(self) -> bool:
        return self != Schedule()


def _rows_or_ms(given: str | int, flag: str, least: int) -> tuple[int, int]:
    text = str(given)
    try:
        if text.strip()[-1:].isalpha():
            return 0, duration_ms(text, flag)
        if int(text) >= least:
            return int(text), 0
    except ValueError:
        pass
    raise InputError(
        f"{flag} is {shown(given)}: give a number of rows from {least}, "
        "or a duration such as 90m, 6h or 1d"
    )


class Periods:
    """Batches of event time. They follow the zone's wall clock, counted from a Monday's midnight.

    So a day has 23 or 25 hours when the clocks change.
    """

    def __init__(self, length_ms: int, timezone: str | None) -> None:
        self._length_ms = length_ms
        self._zone = ZoneInfo(timezone) if timezone else None
        self._known = range(0)  # the rest of the period that was last asked for
        self.longest_ms = length_ms + (_HOUR_MS if timezone and length_ms > _HOUR_MS else 0)

    def last_ms(self, at_ms: int) -> int:
        """The last millisecond of the period that holds this time."""
        if at_ms not in self._known:
            end_ms = at_ms + self._length_ms - self._elapsed_ms(at_ms)
            if self._elapsed_ms(end_ms):  # the clocks change on the way
                moved_ms = end_ms + self._offset_ms(at_ms) - self._offset_ms(end_ms)
                if moved_ms > at_ms and not self._elapsed_ms(moved_ms):
                    end_ms = moved_ms
            self._known = range(at_ms, end_ms)
        return self._known.stop - 1

    def _elapsed_ms(self, at_ms: int) -> int:
        return (at_ms + self._offset_ms(at_ms) - _MONDAY_MS) % self._length_ms

    def _offset_ms(self, at_ms: int) -> int:
        if self._zone is None or not _CALENDAR_S[0] < at_ms / 1000 < _CALENDAR_S[1]:
            return 0
        offset = datetime.fromtimestamp(at_ms // 1000, self._zone).utcoffset() or timedelta()
        return offset // timedelta(milliseconds=1)


class RowSpans:
    """The time that a count of rows spans, from the first rows, where streams are interleaved.

    24 rows of twelve hourly streams are two hours, and a user who means a day must hear of it.
    """

    def __init__(self, schedule: Schedule) -> None:
        counts = {"--label-delay": schedule.delay_rows, "--label-batch": schedule.batch_rows}
        self._counts = {flag: count for flag, count in counts.items() if count}
        self._left = max(counts.values()) + _SAMPLE_ROWS if self._counts else 0
        self._streams: list[str] = []
        self._times_ms: list[int] = []

    def watch(self, covariates: list[Covariate | Rejected]) -> None:
        for covariate in covariates[: self._left]:
            self._left -= 1
            if isinstance(covariate, Covariate) and covariate.time is not None:
                try:
                    self._times_ms.append(time_ms(covariate.time, "time"))
                except UnusableError:
                    continue
                self._streams.append(covariate.stream)

    def warnings(self) -> list[str]:
        streams = len(set(self._streams))
        if streams < 2 or sum(a != b for a, b in pairwise(self._streams)) < streams:
            return []
        return [
            f"{flag} {count} counts rows, and this table interleaves {streams:,} streams: "
            f"{count:,} rows span about {in_words(self._span_ms(count))}. "
            f"For a length of time, give a duration, such as {flag} 1d"
            for flag, count in self._counts.items()
            if count < len(self._times_ms)
        ]

    def _span_ms(self, count: int) -> int:
        pairs = zip(self._times_ms, self._times_ms[count:], strict=False)
        return median_low(abs(later - earlier) for earlier, later in pairs)


def in_words(span_ms: int) -> str:
    units = {"day": 24 * _HOUR_MS, "hour": _HOUR_MS, "minute": 60_000, "second": 1000}
    unit = next((name for name, size in units.items() if span_ms >= size), "second")
    number = f"{round(span_ms / units[unit], 2):g}"
    return f"{number} {unit}{'s' * (number != '1')}"
