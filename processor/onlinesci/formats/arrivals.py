"""Holds each label of a table back until the schedule lets it arrive. Rows keep their order.

A label that arrives at a time comes after every event of that time or before, and its clock says
so: `publish` times it one millisecond later.
"""

from collections import deque
from heapq import heapify, heappop, heappush
from itertools import compress, repeat
from typing import Any, NamedTuple

from onlinesci.config import Config
from onlinesci.engine.effects import Lane
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats.schedule import Periods, Schedule, in_words
from onlinesci.formats.tables import Rows
from onlinesci.records import Covariate, Item, Overdue, Rejected
from onlinesci.times import NEVER, NO_TIME, time_ms


class RowDelay:
    """Row i's label comes just after the covariate of row i + n."""

    def __init__(self, config: Config, delay: int) -> None:
        self._by_field = config.join.clock == "field"
        self._delay = delay
        self._labels: deque[Item | None] = deque()
        self._lines: deque[int] = deque()
        self._row = 0
        self._latest_ms = NO_TIME

    def lane(self, rows: Rows, times_ms: list[int]) -> Lane:
        covariates, count, row = rows.covariates, len(rows.covariates), self._row
        clocks = times_ms if self._by_field else list(range(row, row + count))
        self._row += count
        self._latest_ms = next((ms for ms in reversed(clocks) if ms != NO_TIME), self._latest_ms)
        self._labels.extend(rows.labels)
        self._lines.extend(rows.lines)
        early = min(max(0, self._delay - row), count)  # rows that no label follows yet
        lane = Lane()
        lane.extend(covariates[:early], clocks[:early], list(rows.lines[:early]))
        labels = [self._labels.popleft() for _ in range(count - early)]
        label_lines = [self._lines.popleft() for _ in labels]
        items = _interleave(covariates[early:], labels)
        times = _interleave(clocks[early:], clocks[early:])
        lines = _interleave(list(rows.lines[early:]), label_lines)
        if not all(labels):
            items, times, lines = (list(compress(part, items)) for part in (items, times, lines))
        lane.extend(items, times, lines)
        return lane

    def last_lane(self) -> Lane:
        labels, lane = list(filter(None, self._labels)), Lane()
        lines = list(compress(self._lines, self._labels))
        lane.extend(labels, [self._latest_ms] * len(labels), lines)
        return lane


def _interleave(first: list[Any], second: list[Any]) -> list[Any]:
    both = first + second
    both[::2], both[1::2] = first, second
    return both


class _Held(NamedTuple):
    due_ms: int  # no event up to this time may know the label
    row: int
    line: int
    label: Item
    stream: str
    clock_ms: int  # the latest time in the table at its row


class _Timetable:
    """Labels that wait for a time.

    While the table is in order of time, any row can show that a label's time has come. Once it
    has gone back, as one sorted by stream does, only a row of the label's own stream can.
    """

    def __init__(self, config: Config, longest_ms: int, own_times: bool) -> None:
        self._longest_ms = NEVER if own_times else longest_ms
        self._timeout_ms = config.join.label_timeout_ms if config.join.clock == "field" else None
        if self._timeout_ms is not None and longest_ms >= self._timeout_ms:
            raise InputError(
                f"labels would come up to {in_words(longest_ms)} late, and their events would "
                f"expire first: raise join.label_timeout, which is {config.join.label_timeout!r}"
            )
        self._time = config.fields.time
        self._in_order = True
        self._heaps: dict[str | None, list[_Held]] = {None: []}  # by stream, unless in order
        self._clock_ms = self._sweep_ms = NO_TIME
        self._latest_ms: dict[str, int] = {}
        self._known_ms: dict[str, int] = {}  # the latest due time of a label that has arrived

    def now_ms(self, stream: str) -> int:
        return self._clock_ms if self._in_order else self._latest_ms[stream]

    def hold(self, held: _Held) -> None:
        heappush(self._heaps.setdefault(None if self._in_order else held.stream, []), held)

    def before(self, stream: str, at_ms: int, line: int) -> list[_Held]:
        """Takes out the labels that arrive before this event."""
        latest_ms = self._latest_ms[stream] = max(self._latest_ms.get(stream, at_ms), at_ms)
        if at_ms <= self._known_ms.get(stream, NO_TIME) or at_ms < latest_ms - self._longest_ms:
            raise InputError(
                f"line {line} goes back in time in the stream {shown(stream)}, so labels cannot "
                f"be given by time: sort the table by time ({self._time!r}), oldest first. If it "
                "holds several series, set fields.stream; if the clocks went back, set "
                "table.timezone"
            )
        if self._in_order and at_ms < self._clock_ms:
            self._in_order = False
            for held in self._heaps.pop(None):
                self.hold(held)
        arrived = []
        heap = self._heaps.get(None if self._in_order else stream)
        while heap and heap[0].due_ms < at_ms:
            arrived.append(heappop(heap))
        if at_ms > self._clock_ms:
            self._clock_ms = at_ms
            if not self._in_order and self._timeout_ms is not None and at_ms > self._sweep_ms:
                arrived = sorted(arrived + self._about_to_expire(self._timeout_ms))
        for held in arrived:
            self._known_ms[held.stream] = held.due_ms
        return arrived

    def rest(self) -> list[_Held]:
        return sorted(held for heap in self._heaps.values() for held in heap)

    def _about_to_expire(self, timeout_ms: int) -> list[_Held]:
        """The last labels of a stream that has ended, while another one moves the join's clock."""
        since_ms, oldest_ms, found = self._clock_ms - timeout_ms, self._clock_ms, []
        for heap in self._heaps.values():
            kept = []
            for held in heap:
                in_time = held.due_ms - held.clock_ms < timeout_ms  # or else its event does expire
                if in_time and held.clock_ms < since_ms:
                    found.append(held)
                else:
                    kept.append(held)
                    oldest_ms = min(oldest_ms, held.clock_ms) if in_time else oldest_ms
            heap[:] = kept
            heapify(heap)
        self._sweep_ms = oldest_ms + timeout_ms
        return found


class Scheduled:
    """Any schedule. A label waits in turn for its batch of rows, its time and its count of rows.

    With `own_times` it also waits for `fields.label_time`. An event of that very time knows it.
    """

    def __init__(self, config: Config, schedule: Schedule, own_times: bool) -> None:
        self._label_time, self._ending = config.fields.label_time or "", config.table.hour_ending
        self._schedule, self._by_field = schedule, config.join.clock == "field"
        length_ms = schedule.batch_ms
        self._periods = Periods(length_ms, config.table.timezone) if length_ms else None
        longest_ms = schedule.delay_ms + (self._periods.longest_ms if self._periods else 0)
        timed = schedule.is_timed or own_times
        self._timetable = _Timetable(config, longest_ms, own_times) if timed else None
        self._batch: list[_Held] = []
        self._counting: deque[tuple[int, _Held]] = deque()  # each with the row that it precedes
        self._row = 0
        self._clock_ms = NO_TIME  # the join's

    def lane(self, rows: Rows, times_ms: list[int]) -> Lane:
        lane, schedule, timetable = Lane(), self._schedule, self._timetable
        label_times = rows.label_times or repeat(None, len(times_ms))
        for covariate, label, line, at_ms, label_time in zip(
            rows.covariates, rows.labels, rows.lines, times_ms, label_times, strict=True
        ):
            clock_ms = at_ms if self._by_field else self._row
            if timetable and isinstance(covariate, Covariate):
                self._arrive(timetable.before(covariate.stream, at_ms, line), lane)
            # On the field clock, a worker could not be given a label between rows of one time.
            if clock_ms not in (self._clock_ms, NO_TIME):
                while self._counting and self._counting[0][0] <= self._row:
                    self._give(self._counting.popleft()[1], lane, self._clock_ms)
            lane.extend([covariate], [clock_ms], [line])
            self._clock_ms = max(self._clock_ms, clock_ms)
            if label is not None and isinstance(covariate, Covariate):
                if rows.label_times and not isinstance(label, Rejected):
                    try:
                        at_ms = max(at_ms, time_ms(label_time, self._label_time) - 1)
                    except UnusableError as error:
                        if not isinstance(label, Overdue):
                            label = Rejected(error.reason, str(error))
                if self._periods:  # an hour that ends at midnight is the day's last
                    ending = self._ending and not rows.label_times
                    at_ms = self._periods.last_ms(at_ms - ending) + ending
                due_ms = at_ms + schedule.delay_ms
                self._batch.append(
                    _Held(due_ms, self._row, line, label, covariate.stream, self._clock_ms)
                )
            self._row += 1
            if not schedule.batch_rows or self._row % schedule.batch_rows == 0:
                self._end_batch()
        return lane

    def last_lane(self) -> Lane:
        lane = Lane()
        self._end_batch()
        if self._timetable:
            self._arrive(self._timetable.rest(), lane)
        for _, held in self._counting:
            self._give(held, lane, self._clock_ms)
        return lane

    def _end_batch(self) -> None:
        schedule, timetable = self._schedule, self._timetable
        for held in self._batch:
            if timetable is None:
                self._counting.append((self._row + schedule.delay_rows, held))
            elif schedule.batch_rows:
                due_ms = max(timetable.now_ms(held.stream) + schedule.delay_ms, held.due_ms)
                timetable.hold(held._replace(due_ms=due_ms))
            else:
                timetable.hold(held)
        self._batch.clear()

    def _arrive(self, arrived: list[_Held], lane: Lane) -> None:
        for held in arrived:
            if delay := self._schedule.delay_rows:
                self._counting.append((self._row + delay, held))
            else:
                self._give(held, lane, held.due_ms if self._by_field else self._clock_ms)

    @staticmethod
    def _give(held: _Held, lane: Lane, clock_ms: int) -> None:
        lane.extend([held.label], [clock_ms], [held.line])
