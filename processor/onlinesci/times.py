"""A record's time as a number."""

from datetime import UTC, datetime, timedelta
from typing import Any, Final

from onlinesci.errors import UnusableError, shown
from onlinesci.records import Time

NEVER: Final = 1 << 61
NO_TIME: Final = -NEVER
"""The clock of a record without a usable time. It goes next, and does not move the clock."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def time_ms(value: Time, field: str | list[str]) -> int:
    """ISO 8601 (UTC unless it says otherwise) or an epoch number, to epoch milliseconds.

    A number's size gives its unit: seconds below 1e11, then milli-, micro- and nanoseconds.
    """
    number: Any = value
    if isinstance(value, str):
        try:
            if ":" in value or not _is_number(value):
                moment = datetime.fromisoformat(value.strip().upper())
                aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
                return (aware - _EPOCH) // _MILLISECOND
            number = float(value)
        except ValueError:
            number = None
    if number is None or not abs(number) < 1e20:
        if value is None:
            raise UnusableError("bad_time", f"{field} is missing or null")
        wanted = "an ISO 8601 time or an epoch number"
        raise UnusableError("bad_time", f"{field} is {shown(value)}, not {wanted}")
    if abs(number) < 1e11:
        return round(float(number) * 1000)
    return int(number // (1 if abs(number) < 1e14 else 1000 if abs(number) < 1e17 else 1_000_000))
