"""Times on a wall clock: a date and an hour apart, hours named by their end, and clock changes.

Tables and messages share these rules. Only a table has other rows to go by.

With `table.hour_ending`, hour 24 is the next midnight, and is in its own day's batch. The repeated
hour is the one that comes twice, is marked `DST` or is numbered 25. In a message, `01/02/2024`
needs `table.date_order`, and a repeated hour needs its offset or mark.
"""

import re
from collections.abc import Callable, Hashable, Iterable
from datetime import UTC, datetime, timedelta
from functools import cached_property, lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from onlinesci.config.table import TableConfig
from onlinesci.records import Time, class_name
from onlinesci.times import time_ms

_INSTANT, _HOUR, _DAY = timedelta(microseconds=1), timedelta(hours=1), timedelta(days=1)
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MIDNIGHT = re.compile(r"[T ](00?:00(:00(\.0+)?)?(Z|\+00:00)?|12:00(:00)? AM)$")
_BARE_HOUR = re.compile(r"(?i)(?:he?|hour)? ?(\d\d?)(?:[.,]0+)?h?( ?(?:dst|x|\*|[ap]m))?")


def date_and_hour(date: Any, hour: Any) -> str | None:
    """The two as one text. An hour is a number, as in `7` and `HE07`, or a time of day."""
    if isinstance(hour, timedelta):
        hour = f"{hour // _HOUR}:{hour.seconds // 60 % 60:02}:{hour.seconds % 60:02}"
    parts = ("" if part is None else class_name(part) for part in (date, hour))
    day, clock = (part.strip().removesuffix("#2") for part in parts)  # a published id's mark
    if not day and not clock:
        return None
    day = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _MIDNIGHT.sub("", day))
    if bare := _BARE_HOUR.fullmatch(clock):
        return f"{day} {bare[1]}:00{bare[2] or ''}"
    clock = re.sub(r"^1 day, 0:", "24:", re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", clock))
    return f"{day} {clock or '(no hour)'}"


def apart(time: Time, config: TableConfig) -> tuple[str, str]:
    """A local date and a time of day with its offset, which read back as this time."""
    moment = _EPOCH + timedelta(milliseconds=time_ms(time, "time"))
    within = moment - _INSTANT * config.hour_ending
    offset = within.astimezone(ZoneInfo(config.timezone or "UTC")).strftime("%z")[:5]
    day = (within := within.astimezone(datetime.strptime(offset, "%z").tzinfo)).date()
    local = moment.astimezone(within.tzinfo)
    clock = local.timetz().isoformat("milliseconds" if local.microsecond else "seconds")
    return day.isoformat(), clock if local.date() == day else f"24{clock[2:]}"


class WallClock:
    """Local times to UTC. `walls` gives the day and the time of day of all rows, if it is asked."""

    def __init__(
        self, config: TableConfig, walls: Callable[[], Iterable[tuple[datetime, timedelta]]] = tuple
    ) -> None:
        self.zone = ZoneInfo(config.timezone) if config.timezone else None
        self._ending, self._walls = config.hour_ending, walls
        self._doubled: dict[Hashable, tuple[datetime, bool]] = {}

    def utc(
        self, day: datetime, clock: timedelta, offset: timedelta | None, again: bool, key: Hashable
    ) -> datetime:
        """`again` marks a repeated hour. A `LookupError` says why there is no such time."""
        zone, ending = self.zone, self._ending
        length = _length(day, zone) if zone and ending else _DAY
        if clock > max(length, _DAY):
            raise LookupError(
                "of day: hour 25 needs table.hour_ending, and a table.timezone whose clocks go "
                "back that day"
            )
        if offset is not None or zone is None:
            return day + clock - (offset or timedelta())
        if length != _DAY and day in self._counted_days:
            return day + clock - _offsets(day, zone)[0]
        if clock > _DAY:  # 25 stands for the repeated hour
            ends = (day + hour * _HOUR for hour in range(1, 25))
            wall = next(end for end in ends if len(set(_offsets(end - _INSTANT, zone))) > 1)
            return wall - _offsets(wall - _INSTANT, zone)[1]
        wall = day + clock
        first, second = _offsets(wall - _INSTANT * ending, zone)
        if first < second and ending:  # some call the hour before the change by the new clock
            first, second = _offsets(wall, zone)
        if first < second:
            raise LookupError(f"in {zone}: the clocks skip it")
        if first > second and (self._is_second(wall, first - second, key) or (again and ending)):
            return wall - second
        return wall - first

    def _is_second(self, wall: datetime, change: timedelta, key: Hashable) -> bool:
        """A doubled time is the second one if it repeats, or once the clock has stepped back."""
        latest, stepped_back = self._doubled.get(key, (None, False))
        if latest is None or abs(wall - latest) >= change:
            self._doubled[key] = wall, False
            return False
        stepped_back = stepped_back or wall < latest
        self._doubled[key] = max(wall, latest), stepped_back
        return stepped_back or wall == latest

    @cached_property
    def _counted_days(self) -> set[datetime]:
        """The days of a clock change whose hours are numbered straight through, to 23 or 25."""
        hours: dict[datetime, dict[float, None]] = {}
        for day, clock in self._walls():
            if _length(day, self.zone) != _DAY:
                hours.setdefault(day, {})[clock / _HOUR] = None
        return {
            day
            for day, found in hours.items()
            if list(found) == list(range(1, _length(day, self.zone) // _HOUR + 1))
        }


def _offsets(wall: datetime, zone: ZoneInfo) -> tuple[timedelta, timedelta]:
    """Before and after a clock change, if this time is in one."""
    none = timedelta()
    return zone.utcoffset(wall) or none, zone.utcoffset(wall.replace(fold=1)) or none


@lru_cache(maxsize=1024)
def _length(day: datetime, zone: ZoneInfo) -> timedelta:
    return _DAY + _offsets(day, zone)[0] - _offsets(day + _DAY, zone)[0]
