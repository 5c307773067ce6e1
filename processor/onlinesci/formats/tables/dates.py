"""One written date and time, taken apart. What depends on the rest of the file is in `times`."""

import contextlib
import re
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_ZONES_H = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1}
_ZONES_H |= {"MESZ": 2, "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "PST": -8, "PDT": -7}

_TIME = re.compile(
    r"""
    (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\ )?
    (?P<date>
        \d{4}[-/.年]\d\d?[-/.月]\d\d?日?
      | \d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)
      | \d\d?\.?[- ]?[a-z]{3,9}\.?,?[- ]?(?:\d{4}|\d\d)
      | [a-z]{3,9}\.?\ \d\d?,?\ \d{4}
    )
    (?:
        (?:T|,?\ +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?
        (?:\ ?(?P<half>[ap])\.?m\.?)?
        (?:\ ?(?P<zone>ZONES))?
        (?:\ ?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)??
        (?:\ ?\([a-z/ ]+\)|\[[\w/]+\])?
    )?
    (?:(?:\ (?:-|to|bis)\ |\ ?–\ ?|[-/](?=\d+[-/.]\d+[-/.]))\d.*)?  # the end of a range
    """.replace("ZONES", "|".join(_ZONES_H)),
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_SHORT_ISO = re.compile(r"\d{4}-?\d\d-?\d\dT\d\d")  # 20240131T0600Z, 2024-01-31T06
_SPACES = str.maketrans("\xa0\u202f", "  ")


class Written(NamedTuple):
    """A time as a cell gives it."""

    dates: dict[str, tuple[int, int, int]]  # year, month and day under each order; "" for any
    dotted: bool
    clock: tuple[int, int, int] | None
    fraction: str  # of a second, with its point
    offset: timedelta | None

    @property
    def needs_order(self) -> bool:
        return "" not in self.dates

    def wall(self, order: str) -> datetime:
        """The time on the local clock. Raises `ValueError` or `OverflowError` if there is none."""
        date = self.dates.get("") or self.dates.get(order) or (0, 0, 0)
        if self.clock == (24, 0, 0):
            return datetime(*date) + timedelta(days=1)
        return datetime(*date, *(self.clock or (0, 0, 0)))

    def walls(self) -> dict[str, datetime]:
        """The local time under each of the two common orders that gives one."""
        found = {}
        for order in ("dmy", "mdy"):
            try:
                found[order] = self.wall(order)
            except (ValueError, OverflowError):
                continue
        return found


def take_apart(text: str) -> Written | None:
    """`None` if the text is not shaped like a date. A range gives its start."""
    match = _TIME.fullmatch(text if text.isascii() else text.translate(_SPACES))
    if not match and _SHORT_ISO.match(text):
        with contextlib.suppress(ValueError):
            match = _TIME.fullmatch(datetime.fromisoformat(text).isoformat())
    if not match or not (dates := _dates(match["date"])):
        return None
    date, hour, minute, second, fraction, half, zone, sign, hours, minutes = match.groups()
    if hour is None:
        return Written(dates, "." in date, None, "", None)
    clock = int(hour), int(minute), int(second or 0)
    if half and clock[0] <= 12:
        clock = (clock[0] % 12 + (12 if half in "pP" else 0), *clock[1:])
    offset = timedelta(hours=_ZONES_H[zone.upper()]) if zone else None
    # After "01.02.2024 00:00", "-01:00" ends a range. Only ISO 8601 or seconds make it an offset.
    if sign and (sign == "+" or zone or second or "T" in text or date[:4].isdigit()):
        offset = int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes or 0))
    return Written(dates, "." in date, clock, f".{fraction}" if fraction else "", offset)


@lru_cache(maxsize=1024)
def _dates(text: str) -> dict[str, tuple[int, int, int]]:
    first, second, third = re.findall(r"\d+|[a-z]+", text.lower())
    if first.isalpha() or second.isalpha():
        month, day = (first, second) if first.isalpha() else (second, first)
        return {"": (_year(third), _MONTHS[month], int(day))} if month in _MONTHS else {}
    if len(first) == 4:
        return {"": (int(first), int(second), int(third))}
    return {
        "dmy": (_year(third), int(second), int(first)),
        "mdy": (_year(third), int(first), int(second)),
        "ymd": (_year(first), int(second), int(third)),
    }


def _year(digits: str) -> int:
    """Two digits are a year from 1969 to 2068, as in POSIX."""
    year = int(digits)
    return year if len(digits) == 4 else year + (1900 if year >= 69 else 2000)
