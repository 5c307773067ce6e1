"""Ids made of local times, in the hour that a clock change doubles."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import islice, permutations
from typing import Any
from zoneinfo import ZoneInfo

from onlinesci.config.table import TableConfig
from onlinesci.formats.hours import date_and_hour
from onlinesci.formats.tables.dates import Written, take_apart
from onlinesci.formats.tables.table import Batch
from onlinesci.formats.tables.text import BLANKS

# One zone for each common rule of daylight saving.
_CHANGING_ZONES = (
    *("Europe/London", "Europe/Paris", "Europe/Helsinki", "America/New_York", "America/Santiago"),
    *("America/Sao_Paulo", "America/Mexico_City", "Australia/Sydney", "Pacific/Auckland"),
    *("Africa/Cairo", "Asia/Jerusalem", "Asia/Beirut", "Atlantic/Azores"),
)


class DoubledIds:
    """Gives the suffix `#2` to an id that repeats in a doubled hour. Any other repeat stays one."""

    def __init__(self, columns: list[str], time: list[str], config: TableConfig) -> None:
        self._config, self._columns, self._named = config, columns, tuple(time)
        self._time: tuple[str, ...] | None = None  # one column, a date and a clock, or none
        self._seen: set[str] = set()  # a few hours a year

    def separate(self, ids: list[Any], batch: Batch) -> list[Any]:
        if self._time is None:
            choices = (*permutations(self._columns, 1), *permutations(self._columns, 2))
            found = (choice for choice in choices if any(islice(self._read(batch, choice), 20)))
            self._time = next(found, ())
        return list(map(self._id, ids, self._read(batch, self._time))) if self._time else ids

    def is_within(self, columns: list[str]) -> bool:
        """Whether the id's local time is in these columns too."""
        return bool(self._time) and set(self._time or ()) <= set(columns)

    def _id(self, event_id: str | None, written: Written | None) -> str | None:
        if event_id is None or not written or not written.clock or 3 < written.clock[0] < 23:
            return event_id
        hour = written.clock[0] - (self._config.hour_ending and written.clock[1:] == (0, 0))
        days = (day for order, day in written.dates.items() if order != "ymd")
        if any(is_doubled(day, hour, self._config.timezone) for day in days):
            if event_id in self._seen:
                return f"{event_id}#2"
            self._seen.add(event_id)
        return event_id

    def _read(self, batch: Batch, columns: tuple[str, ...]) -> Iterable[Written | None]:
        for cells in zip(*(batch.columns[column] for column in columns), strict=True):
            text = " ".join(str(cell).strip(BLANKS) for cell in cells)
            if len(columns) > 1 and columns == self._named:
                text = date_and_hour(*cells) or ""
            written = take_apart(text)
            yield written if written and written.clock and written.offset is None else None


@lru_cache(maxsize=1024)
def is_doubled(day: datetime, hour: int, timezone: str | None) -> bool:
    wall = day + timedelta(hours=min(hour, 23))
    zones = map(_zone, [timezone] if timezone else _CHANGING_ZONES)
    pairs = ((wall.replace(tzinfo=zone), wall.replace(tzinfo=zone, fold=1)) for zone in zones)
    return any(first.timestamp() < again.timestamp() for first, again in pairs)


_zone = lru_cache(maxsize=32)(ZoneInfo)  # its own cache holds only eight
