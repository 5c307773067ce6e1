"""A column of times to ISO 8601 in UTC, with the hours that a clock change doubles kept apart."""

import re
from collections import Counter, deque
from collections.abc import Hashable, Iterable
from datetime import datetime, timedelta
from functools import lru_cache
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
_ISO_SHAPE = re.compile(rb"0000-00-00[T ]00:00:00(?:\.0+)?(Z|\+00:00|)\n")
_EPOCH = re.compile(r"-?\d{1,30}([.,]\d+)?([eE]\+?\d\d?)?", re.ASCII)
# One zone for each common rule of daylight saving.
_CHANGING_ZONES = (
    *("Europe/London", "Europe/Paris", "Europe/Helsinki", "America/New_York", "America/Santiago"),
    *("America/Sao_Paulo", "America/Mexico_City", "Australia/Sydney", "Pacific/Auckland"),
    *("Africa/Cairo", "Asia/Jerusalem", "Asia/Beirut", "Atlantic/Azores"),
)


class Times:
    """Reads the time column of one table, in row order."""

    def __init__(self, table: Table, column: str, config: TableConfig) -> None:
        self._table, self._column = table, column
        self._order: str | None = config.date_order
        self._zone = ZoneInfo(config.timezone) if config.timezone else None
        self._doubled: dict[Hashable, tuple[datetime, bool]] = {}

    def read(self, batch: Batch, series: Iterable[Hashable]) -> list[Time]:
        """`series` tells apart, for each row, those that go through the same hours."""
        if (times := self._plain(batch.columns[self._column])) is not None:
            return times
        keys = iter(series)
        return batch.convert(self._column, lambda cell: self._cell(cell, next(keys)))

    def _plain(self, cells: list[Any]) -> list[Time] | None:
        """The column in one go, if it is all epoch integers, or all ISO 8601 in UTC."""
        text = joined(cells)
        if text is None:
            return cells if cells.count(None) == len(cells) else None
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
        if b"+" in shape and text.count("+00:00") < len(cells):
            return None
        try:
            deque(map(datetime.fromisoformat, cells), 0)
        except ValueError:
            return None
        if iso[1] == b"Z" and b"T" in shape:
            return cells
        text = (text + "\n").replace(" ", "T").replace(iso[1].decode() + "\n", "Z\n")
        return [*text.split("\n")[:-1]]

    def _cell(self, cell: Any, key: Hashable) -> Time:
        if is_missing(cell):
            return None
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


class DoubledIds:
    """Ids made of local times. The second one in a doubled hour gets the suffix `#2`."""

    def __init__(self, config: TableConfig) -> None:
        self._zones = (config.timezone,) if config.timezone else _CHANGING_ZONES
        self._holds_times: dict[str, bool] = {}
        self._seen: set[str] = set()  # a few hours a year

    def separate(self, ids: list[Any], batch: Batch, columns: list[str]) -> list[Any]:
        for column in columns:
            cells = batch.columns[column]
            if column not in self._holds_times:
                self._holds_times[column] = any(map(_local_time, cells[:20]))
            if self._holds_times[column]:
                return [*map(self._id, ids, cells)]
        return ids

    def _id(self, event_id: str | None, cell: Any) -> str | None:
        written = _local_time(cell)
        if event_id is None or not written or not written.clock or 3 < written.clock[0] < 23:
            return event_id
        hours = (wall.replace(minute=0, second=0) for wall in written.walls().values())
        if any(_is_doubled(hour, self._zones) for hour in hours):
            if event_id in self._seen:
                return f"{event_id}#2"
            self._seen.add(event_id)
        return event_id


def _local_time(cell: Any) -> Written | None:
    written = take_apart(cell.strip(BLANKS)) if isinstance(cell, str) else None
    return written if written and written.clock and written.offset is None else None


@lru_cache(maxsize=1024)
def _is_doubled(wall: datetime, zones: tuple[str, ...]) -> bool:
    again, none = wall.replace(fold=1), timedelta()
    return any(
        (zone.utcoffset(wall) or none) > (zone.utcoffset(again) or none)
        for zone in map(_zone, zones)
    )


_zone = lru_cache(maxsize=32)(ZoneInfo)


def _epoch(text: str) -> Time:
    """A number stays one. Other text, such as `2024-Q1`, is copied as a message's would be."""
    text = str(clean(text))
    if not (number := _EPOCH.fullmatch(text)):
        return text
    return float(text.replace(",", ".")) if number[1] or number[2] else int(text)
