"""Ids made of local times, in the hour that a clock change doubles."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import islice, permutations
from typing import Any
from zoneinfo import ZoneInfo

from onlinesci.config.table import TableConfig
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

    def __init__(self, columns: list[str], config: TableConfig) -> None:
        names = (config.timezone,) if config.timezone else _CHANGING_ZONES
        self._zone_names, self._columns = names, columns
        self._time: tuple[str, ...] | None = None  # one column, a date and a clock, or none
        self._seen: set[str] = set()  # a few hours a year

    def separate(self, ids: list[Any], batch: Batch) -> list[Any]:
        if self._time is None:
            choices = (*permutations(self._columns, 1), *permutations(self._columns, 2))
            found = (choice for choice in choices if any(islice(_local_times(batch, choice), 20)))
            self._time = next(found, ())
        return list(map(self._id, ids, _local_times(batch, self._time))) if self._time else ids

    def is_within(self, columns: list[str]) -> bool:
        """Whether the id's local time is in these columns too."""
        return bool(self._time) and set(self._time or ()) <= set(columns)

    def _id(self, event_id: str | None, written: Written | None) -> str | None:
        if event_id is None or not written or not written.clock or 3 < written.clock[0] < 23:
            return event_id
        hours = (wall.replace(minute=0, second=0) for wall in written.walls().values())
        if any(_is_doubled(hour, self._zone_names) for hour in hours):
            if event_id in self._seen:
                return f"{event_id}#2"
            self._seen.add(event_id)
        return event_id


def _local_times(batch: Batch, columns: tuple[str, ...]) -> Iterable[Written | None]:
    for cells in zip(*(batch.columns[column] for column in columns), strict=True):
        written = take_apart(" ".join(str(cell).strip(BLANKS) for cell in cells))
        yield written if written and written.clock and written.offset is None else None


@lru_cache(maxsize=1024)
def _is_doubled(wall: datetime, zone_names: tuple[str, ...]) -> bool:
    again, none = wall.replace(fold=1), timedelta()
    return any(
        (zone.utcoffset(wall) or none) > (zone.utcoffset(again) or none)
        for zone in map(_zone, zone_names)
    )


_zone = lru_cache(maxsize=32)(ZoneInfo)  # its own cache holds only eight
