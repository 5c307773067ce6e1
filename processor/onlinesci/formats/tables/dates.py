"""One written date and time, taken apart. What depends on the rest of the file is in `times`."""

import contextlib
import re
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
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
        (?P<again>\ ?(?:dst|x|\*))?
        (?:\ ?(?P<half>[ap])\.?m\.?)?
        (?:\ ?(?P<zone>ZONES))?
        (?:\ ?(?P<sign>[-+])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)??
        (?:\ ?\([a-z/ ]+\)|\[[\w/]+\])?
    )?
    (?:(?:\ (?:-|to|bis)\ |\ ?–\ ?|[-/](?=\d+[-/.]\d+[-/.]))\d.*)?  # the end of a range
    """.replace("ZONES", "|".join(_ZONES_H)),
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_SHORT_ISO = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d")  # 20240131T0600Z, 2024-01-31T06
COMPACT = re.compile(
    r"^((?:19|20)\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-5])?([0-5]\d)?([0-5]\d)?$"
)
_SPACES = str.maketrans("\xa0\u202f", "  ")


class Written(NamedTuple):
    """A time as a cell gives it."""

    dates: dict[str, datetime]  # under each order that gives one; "" if the order is plain
    needs_order: bool
    dotted: bool
    clock: tuple[int, int, int] | None = None
    fraction: str = ""  # of a second, with its point
    offset: timedelta | None = None
    again: bool = False  # marked as the hour that a clock change repeats

    def wall(self, order: str | None) -> tuple[datetime, timedelta]:
        """The day and the time of day. Raises `ValueError` if there is none."""
        day = self.dates.get((order or "dmy") if self.needs_order else "")
        hour, minute, second = clock = self.clock or (0, 0, 0)
        if day is None or max(minute, second) > 59 or (hour > 23 and clock[1:] != (0, 0)):
            raise ValueError
        return day, timedelta(0, 3600 * hour + 60 * minute + second)


def take_apart(text: str) -> Written | None:
    """`None` if the text is not shaped like a date. A range gives its start."""
    match = _TIME.fullmatch(text if text.isascii() else text.translate(_SPACES))
    if not match and _SHORT_ISO.match(text):
        with contextlib.suppress(ValueError):
            match = _TIME.fullmatch(datetime.fromisoformat(text).isoformat())
    if not match or not (day := _day(match["date"])):
        return None
    date, hour, minute, second, fraction, again, half, zone, sign, hours, minutes = match.groups()
    if hour is None:
        return day
    clock = int(hour), int(minute), int(second or 0)
    if half and clock[0] <= 12:
        clock = (clock[0] % 12 + (12 if half in "pP" else 0), *clock[1:])
    offset = timedelta(hours=_ZONES_H[zone.upper()]) if zone else None
    # After "01.02.2024 00:00", "-01:00" ends a range. Only ISO 8601 or seconds make it an offset.
    if sign and (sign == "+" or zone or second or "T" in text or date[:4].isdigit()):
        offset = int(f"{sign}1") * timedelta(hours=int(hours), minutes=int(minutes or 0))
    return Written(*day[:3], clock, f".{fraction}" if fraction else "", offset, bool(again))


@lru_cache(maxsize=1024)
def _day(text: str) -> Written | None:
    a, b, c = re.findall(r"\d+|[a-z]+", text.lower())
    orders = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    if a.isalpha() or b.isalpha():
        month, day = (a[:3], b) if a.isalpha() else (b[:3], a)
        if month not in _MONTHS:
            return None
        orders = {"": (c, str(_MONTHS.index(month) + 1), day)}
    elif len(a) == 4:
        orders = {"": (a, b, c)}
    dates = {}
    for order, (year, month, day) in orders.items():
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as in POSIX
        with contextlib.suppress(ValueError):
            dates[order] = datetime(century + int(year), int(month), int(day))
    return Written(dates, "" not in orders, "." in text)
