"""What in a table's order would let an event learn from a label that it could not have known."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import repeat
from typing import Any

from msgspec import Struct

from onlinesci.config import Config
from onlinesci.errors import UnusableError, shown
from onlinesci.formats.backwards import unnamed_backward_time
from onlinesci.formats.tables import Rows
from onlinesci.formats.tables.columns import Columns, choose_columns
from onlinesci.formats.tables.doubled import is_doubled
from onlinesci.formats.tables.table import Table, readable
from onlinesci.formats.tables.text import NO_BREAK
from onlinesci.records import Covariate, Label
from onlinesci.times import time_ms

_HOUR_MS = 3_600_000
_PAIRS = 200  # of rows at fault, in which a column that tells them apart is looked for
_COLUMNS = 100  # that are looked at
_SERIES = 5000  # a column with more values is not taken to name series


class _Seen(Struct, gc=False):
    at_ms: int
    line: int
    event: Covariate
    label: Any
    label_time: Any


class _Fault:
    def __init__(self) -> None:
        self.count, self.pairs, self.example = 0, list[tuple[int, int]](), ""

    def add(self, earlier: _Seen, later: _Seen) -> None:
        self.count += 1
        if self.count <= _PAIRS:
            self.pairs.append((earlier.line, later.line))
        self.example = self.example or (
            f"line {later.line} has {later.event.time}, after line {earlier.line} with "
            f"{earlier.event.time}, in the stream {shown(later.event.stream)}"
        )


class Disorder:
    """Watches each stream's times. One sorted by stream and then by time is in order."""

    def __init__(self, table: Table, config: Config) -> None:
        self._table, self._config = table, config
        self._columns = columns = choose_columns(table, config)
        self._latest: dict[str, _Seen] = {}
        self._respaced: str | None = None  # the first such stream
        self._back, self._again, self._rows = _Fault(), _Fault(), 0
        # Forecasts that are made at one time for several targets repeat that time.
        self._may_repeat = bool(columns.join_on) and not set(columns.time) <= set(columns.join_on)

    def watch(self, rows: Rows) -> None:
        columns, latest = self._columns, self._latest
        for column in columns.stream:
            names = filter(NO_BREAK.search, dict.fromkeys(map(str, rows.cells[column])))
            self._respaced = self._respaced or next(names, None)
        if not columns.time:
            return
        dues = rows.label_times or repeat(None)
        for event, label, line, due in zip(rows.covariates, rows.labels, rows.lines, dues):  # noqa: B905
            # Of the rows that share a label, only the last one, which gives it, has to be in order.
            if not isinstance(event, Covariate) or (columns.join_on and label is None):
                continue
            try:
                seen = _Seen(time_ms(event.time, "time"), line, event, label, due)
            except UnusableError:
                continue
            self._rows += 1
            earlier, latest[event.stream] = latest.get(event.stream), seen
            if earlier is None or seen.at_ms > earlier.at_ms or self._is_doubled(earlier, seen):
                continue
            if seen.at_ms < earlier.at_ms:
                self._back.add(earlier, seen)
            elif not (self._may_repeat or _are_horizons(earlier, seen)):
                self._again.add(earlier, seen)

    def causes(self) -> dict[str, str]:
        """By a key of `doubts.IN_SHORT`."""
        texts = [*self._going_back(), *self._repeating()]
        if column := unnamed_backward_time(self._table, self._config):
            texts.append(
                f"The column {shown(readable(column))} runs backwards in time. Name it in "
                "fields.time, and the table is read oldest first."
            )
        found = {"disorder": " ".join(texts)} if texts else {}
        cutoff, columns = self._table.find("cutoff"), self._columns
        if cutoff and self._table.find("ds") and not columns.label_time:
            found["early_labels"] = (
                f"The columns {shown(cutoff)} and 'ds' say that each forecast was made before its "
                'label was known. Set fields.time = "cutoff" and fields.label_time = "ds".'
            )
        return found

    def warnings(self) -> Iterator[str]:
        wanted = self._config.fields.label_time
        if wanted and not self._table.find(wanted):
            yield f"there is no column {shown(wanted)} (fields.label_time), so it times no label"
        if self._respaced:
            yield f"the stream {shown(self._respaced)} has a no-break space, read as a plain one"

    def _going_back(self) -> Iterator[str]:
        if fault := self._back if self._back.count else None:
            column, _ = self._telling(fault)
            cure = _cure(column) if column else "Sort the table by time."
            found = f"{fault.count:,} of {self._rows:,} rows go back in time"
            yield f"{found}, so the table is out of order: {fault.example}. {cure}"

    def _repeating(self) -> Iterator[str]:
        if not (fault := self._again).count:
            return
        column, series = self._telling(fault)
        if _has_own_ids(self._columns):
            # Payments share a second by chance. Series share nearly every time, and are few.
            rows_a_time = self._rows / (self._rows - fault.count)
            if not column or rows_a_time < 1.5 or series > 2 * rows_a_time:
                return
        cure = "Drop the repeats; or, if they are different events, name their own id in fields.id."
        found = f"{fault.count:,} of {self._rows:,} rows repeat a time"
        yield f"{found}: {fault.example}. {_cure(column) if column else cure}"

    def _telling(self, fault: _Fault) -> tuple[str | None, int]:
        """The column that differs in every pair and has the fewest values, and how many it has."""
        columns, wanted = self._columns, {line for pair in fault.pairs for line in pair}
        taken = {"", *columns.time, *columns.label_time, *columns.numeric()}
        names = [name for name in self._table.names if name not in taken][:_COLUMNS]
        values: dict[str, set[str]] = {name: set() for name in names}
        cells: dict[tuple[str, int], str] = {}
        for batch in self._table.batches(names) if names else ():
            places = [(at, line) for at, line in enumerate(batch.lines) if line in wanted]
            for name in values:
                texts = list(map(str, batch.columns[name]))
                values[name].update(texts)
                cells.update(((name, line), texts[at]) for at, line in places)
            if not (values := {n: some for n, some in values.items() if len(some) <= _SERIES}):
                break
        telling = [
            (len(some), name)
            for name, some in values.items()
            if len(some) <= max(2, self._rows / 2)
            and all(cells[name, one] != cells[name, other] for one, other in fault.pairs)
        ]
        count, name = min(telling, key=lambda pair: pair[0], default=(0, ""))
        return name or None, count

    def _is_doubled(self, earlier: _Seen, seen: _Seen) -> bool:
        """With no zone given, the hour that a clock change doubles comes twice."""
        table = self._config.table
        if table.timezone or earlier.at_ms - seen.at_ms >= _HOUR_MS or not 0 < seen.at_ms < 2**42:
            return False
        wall = datetime(1970, 1, 1) + timedelta(milliseconds=seen.at_ms - table.hour_ending)
        return is_doubled(datetime(wall.year, wall.month, wall.day), wall.hour, None)


def _are_horizons(one: _Seen, other: _Seen) -> bool:
    """Forecasts of one time for different targets, or different forecasts of one label."""
    if one.label_time != other.label_time:
        return True
    first, second = (x.label.value if isinstance(x.label, Label) else None for x in (one, other))
    a, b = one.event, other.event
    return first == second and (a.prediction, a.lower, a.upper) != (b.prediction, b.lower, b.upper)


def _has_own_ids(columns: Columns) -> bool:
    return bool(columns.id) and not set(columns.id) & set(columns.time)


def _cure(column: str) -> str:
    name = shown(readable(column))
    return (
        f"The column {name} tells them apart: add it to fields.stream, or keep one of its values."
    )
