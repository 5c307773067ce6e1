"""A column of times to ISO 8601 in UTC, whatever their spelling and their zone.

`01/02/2024` is read in the order that the file's other dates need, and `01.02.2024` day first if
none tells. A year of two digits is from 1969 to 2068. `20240131` is a date if over 90% of the first
values can be one. A first time from 35,000 to 55,000 could count a spreadsheet's days, so an error
asks for `table.serial_dates`.
"""

import contextlib
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from onlinesci.config.table import TableConfig
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats import values
from onlinesci.formats.hours import WallClock, date_and_hour
from onlinesci.formats.tables.dates import COMPACT, Written, take_apart
from onlinesci.formats.tables.table import Batch, Table
from onlinesci.formats.tables.text import BLANKS, clean, is_missing
from onlinesci.records import Time

_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(Z|[-+]\d\d:\d\d)?", re.ASCII)
_EPOCH = re.compile(r"-?\d{1,30}([.,]\d+)?([eE]\+?\d\d?)?", re.ASCII)


class Times:
    """Reads the times of one table in row order, from one column or from a date and an hour."""

    def __init__(self, table: Table, columns: list[str], config: TableConfig) -> None:
        self._table, self._columns, self._name = table, columns, " and ".join(columns)
        self._order: str | None = config.date_order
        self._clock = WallClock(config, self._walls)
        self._serial = config.serial_dates
        self._compact: bool | None = None

    def read(self, batch: Batch, series: Iterable[Hashable]) -> list[Time]:
        """`series` tells apart, for each row, those that go through the same hours."""
        if self._compact is None:
            self._judge_numbers(batch)
        batch = batch._replace(columns={self._name: self._cells(batch)})
        if (times := self._plain(batch.columns[self._name])) is not None:
            return times
        keys = iter(series)
        return batch.convert(self._name, lambda cell: self.time(cell, next(keys)))

    def time(self, cell: Any, key: Hashable) -> Time:
        if is_missing(cell):
            return None
        if (written := _written(cell)) is None:
            if len(self._columns) > 1 or (self._compact and str(cell).isdigit()):
                raise UnusableError("bad_time", f"{self._name} is {shown(cell)}, not a time")
            return values.to_time(_epoch(cell), self._name)
        if written.needs_order and self._order is None:
            self._order = self._find_order(written)
        try:
            moment = self._clock.utc(*written.wall(self._order), written.offset, written.again, key)
            return values.to_time(f"{moment.isoformat()}{written.fraction}Z", "time")
        except LookupError as error:
            where = str(error)
        except (ValueError, OverflowError):
            where = f"in the order {self._order}" if written.needs_order else "in the calendar"
        raise UnusableError("bad_time", f"{self._name} is {shown(cell)}, not a time {where}")

    def _judge_numbers(self, batch: Batch) -> None:
        """The first times tell whether numbers spell dates, or could count a spreadsheet's days."""
        cells = batch.columns[column := self._columns[0]]
        if not (given := [at for at, cell in enumerate(cells) if not is_missing(cell)]):
            return
        dates = sum(bool(COMPACT.fullmatch(str(_epoch(cells[at])))) for at in given)
        self._compact = dates > 0.9 * len(given)
        day = _from_serial(cells[given[0]])
        if self._serial is None and day and "1995-10-28" < day < "2050-07-31":
            advice = "or a plain number: set table.serial_dates = true or false"
            complaint = f"can be a spreadsheet's number for {day[:10]}, {advice}"
            raise batch.error(column, given[0], complaint)

    def _cells(self, batch: Batch) -> list[Any]:
        cells, *hours = (batch.columns[column] for column in self._columns)
        if self._serial:
            cells = [_from_serial(cell) or cell for cell in cells]
        if self._compact and not hours:
            cells = [COMPACT.sub(_from_compact, str(_epoch(c))) if c else c for c in cells]
        return list(map(date_and_hour, cells, *hours)) if hours else cells

    def _plain(self, cells: list[Any]) -> list[Time] | None:
        """The column in one go, if it is all ISO 8601 that needs no zone."""
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if self._clock.zone is None and all(map(_ISO.fullmatch, distinct := set(cells))):
                moments = map(datetime.fromisoformat, distinct)
                in_utc = (moment.astimezone(UTC) if moment.tzinfo else moment for moment in moments)
                texts = (moment.isoformat()[:19] + "Z" for moment in in_utc)
                return list(map(dict(zip(distinct, texts, strict=True)).get, cells))
        return None

    def _whole_column(self) -> Iterator[Written]:
        for batch in self._table.batches(self._columns):
            yield from filter(None, map(_written, self._cells(batch)))

    def _walls(self) -> Iterator[tuple[datetime, timedelta]]:
        for written in self._whole_column():
            with contextlib.suppress(ValueError):
                yield written.wall(self._order)

    def _find_order(self, written: Written) -> str | None:
        """The order that the file's dates need. `None` if this date is the same in both."""
        if written.dates.get("dmy") == written.dates.get("mdy"):
            return None
        votes: Counter[str] = Counter()
        for count, other in enumerate(self._whole_column()):
            if len(orders := other.dates.keys() & {"dmy", "mdy"}) == 1:
                votes.update(orders)
            if count % 1024 == 1023 and max(votes.values(), default=0) > 0.9 * votes.total():
                break
        for order, count in votes.items():
            if count > 0.9 * votes.total():
                return order
        if written.dotted and not votes:  # no country writes month.day.year
            return "dmy"
        others = "are in both orders" if votes else "do not tell which"
        advice = 'set table.date_order = "dmy" or "mdy"'
        raise InputError(
            f"can have the day or the month first, and the file's dates {others}: {advice}"
        )


def _written(cell: Any) -> Written | None:
    return take_apart(cell.strip(BLANKS)) if isinstance(cell, str) else None


def _from_compact(digits: re.Match[str]) -> str:
    return "{}-{}-{} {}:{}:{}".format(*digits.groups("00"))


def _from_serial(cell: Any) -> str | None:
    if not isinstance(days := _epoch(cell), int | float) or not 0 <= days < 1_000_000:
        return None
    return (datetime(1899, 12, 30) + timedelta(seconds=round(days * 86_400))).isoformat()


def _epoch(cell: Any) -> Any:
    """A number stays one. Other text, such as `2024-Q1`, is copied as a message's would be."""
    if not isinstance(text := clean(cell), str) or not (number := _EPOCH.fullmatch(text)):
        return text
    return float(text.replace(",", ".")) if number[1] or number[2] else int(text)
