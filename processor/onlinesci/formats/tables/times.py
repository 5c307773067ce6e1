"""A column of times to ISO 8601 in UTC, whatever their spelling and their zone."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from onlinesci.config.table import TableConfig
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats import values
from onlinesci.formats.tables.dates import Written, take_apart
from onlinesci.formats.tables.table import Batch, Table, joined
from onlinesci.formats.tables.text import BLANKS, clean, is_missing
from onlinesci.records import Time

_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_ISO_SHAPE = re.compile(rb"0000-00-00[T ]00:00:00(?:\.0+)?(Z|[-+]00:00|)\n")
_EPOCH = re.compile(r"-?\d{1,30}([.,]\d+)?([eE]\+?\d\d?)?", re.ASCII)


class Times:
    """Reads the time column of one table, in row order."""

    def __init__(self, table: Table, column: str, config: TableConfig) -> None:
        self._table, self._column = table, column
        self._order: str | None = config.date_order
        self._zone = ZoneInfo(config.timezone) if config.timezone else None
        self._serial = config.serial_dates
        self._doubled: dict[Hashable, tuple[datetime, bool]] = {}

    def read(self, batch: Batch, series: Iterable[Hashable]) -> list[Time]:
        """`series` tells apart, for each row, those that go through the same hours."""
        if self._serial is None:
            self._refuse_serial_dates(batch)
        if not self._serial and (times := self._plain(batch.columns[self._column])) is not None:
            return times
        keys = iter(series)
        return batch.convert(self._column, lambda cell: self._cell(cell, next(keys)))

    def _refuse_serial_dates(self, batch: Batch) -> None:
        """The first time tells whether the column could count days, as a spreadsheet does."""
        for at, cell in enumerate(batch.columns[self._column]):
            if not is_missing(cell):
                if (days := _days(cell)) is not None and 35_000 < days < 55_000:  # 1995 to 2050
                    raise batch.error(
                        self._column,
                        at,
                        f"can be a spreadsheet's number for {_from_serial(days)[:10]}, or a plain "
                        "number: set table.serial_dates = true or false",
                    )
                self._serial = False
                return

    def _plain(self, cells: list[Any]) -> list[Time] | None:
        """The column in one go, if it is all epoch integers, or all ISO 8601 of one shape."""
        text = joined(cells)
        if text is None:
            kinds = set(map(type, cells))
            epochs = kinds == {int} and max(map(abs, cells)) < 2**63
            return cells if epochs or kinds == {type(None)} else None
        if not text.isascii():
            return None
        shapes = text.encode().translate(_ZEROS) + b"\n"
        shape = shapes[: len(cells[0]) + 1]
        if shapes != shape * len(cells):
            return None
        if shape[:-1].isdigit() and len(shape) < 20:
            return list(map(int, cells))
        iso = _ISO_SHAPE.fullmatch(shape)
        if not iso or (self._zone and not iso[1]):
            return None
        try:
            moments = list(map(datetime.fromisoformat, cells))
            if len(iso[1]) > 1 and text.count("+00:00") < len(cells):
                if b"." in shape:
                    return None
                return [moment.astimezone(UTC).isoformat()[:19] + "Z" for moment in moments]
        except (ValueError, OverflowError):
            return None
        if iso[1] == b"Z" and b"T" in shape:
            return cells
        text = (text + "\n").replace(" ", "T").replace(iso[1].decode() + "\n", "Z\n")
        return [*text.split("\n")[:-1]]

    def _cell(self, cell: Any, key: Hashable) -> Time:
        if is_missing(cell):
            return None
        if self._serial and (days := _days(cell)) is not None:
            cell = _from_serial(days)
        if not isinstance(cell, str):
            return values.to_time(cell, self._column)
        text = cell.strip(BLANKS)
        written = take_apart(text)
        if written is None:
            return values.to_time(_epoch(text), self._column)
        if written.needs_order and self._order is None:
            self._order = self._find_order(written)
        try:
            wall = written.wall(self._order or "dmy")
            offset = self._offset(wall, key) if written.offset is None else written.offset
            if offset is not None:
                return values.to_time(f"{(wall - offset).isoformat()}{written.fraction}Z", "time")
            where = f"in {self._zone}: the clocks skip it"
        except (ValueError, OverflowError):
            where = f"in the order {self._order}" if written.needs_order else "in the calendar"
        raise UnusableError("bad_time", f"{self._column} is {shown(text)}, not a time {where}")

    def _find_order(self, written: Written) -> str | None:
        """The order that the file's dates need. `None` if this date is the same in both."""
        walls = written.walls()
        if walls.get("dmy") == walls.get("mdy"):
            return None
        votes: Counter[str] = Counter()
        for batch in self._table.batches([self._column]):
            for cell in batch.columns[self._column]:
                other = take_apart(cell.strip(BLANKS)) if isinstance(cell, str) else None
                if other and len(orders := other.walls()) == 1:
                    votes.update(orders.keys())
            for order, rival in (("dmy", "mdy"), ("mdy", "dmy")):
                if votes[order] > 9 * votes[rival]:
                    return order
        if written.dotted and not votes:  # no country writes month.day.year
            return "dmy"
        others = "are in both orders" if votes else "do not tell which"
        raise InputError(
            f"can have the day or the month first, and the file's dates {others}: "
            'set table.date_order = "dmy" or "mdy"'
        )

    def _offset(self, wall: datetime, key: Hashable) -> timedelta | None:
        """A doubled time is the second one if it repeats, or once the clock has stepped back."""
        if self._zone is None:
            return timedelta()
        first, second = self._zone.utcoffset(wall), self._zone.utcoffset(wall.replace(fold=1))
        if first == second or first is None or second is None:
            return first
        if first < second:
            return None
        latest, stepped_back = self._doubled.get(key, (None, False))
        if latest is None or abs(wall - latest) >= first - second:
            self._doubled[key] = wall, False
            return first
        stepped_back = stepped_back or wall < latest
        self._doubled[key] = max(wall, latest), stepped_back
        return second if stepped_back or wall == latest else first


def _days(cell: Any) -> float | None:
    number = _epoch(cell) if isinstance(cell, str) else cell
    return number if isinstance(number, int | float) and 0 <= number < 1_000_000 else None


def _from_serial(days: float) -> str:
    return (datetime(1899, 12, 30) + timedelta(seconds=round(days * 86_400))).isoformat()


def _epoch(text: str) -> Time:
    """A number stays one. Other text, such as `2024-Q1`, is copied as a message's would be."""
    text = str(clean(text))
    if not (number := _EPOCH.fullmatch(text)):
        return text
    return float(text.replace(",", ".")) if number[1] or number[2] else int(text)
