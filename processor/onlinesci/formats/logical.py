"""Values that stand for something else: a decimal in bytes, a date as a count of days."""

import base64
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

from onlinesci import limits
from onlinesci.errors import shown

DECIMAL_BYTES = 400  # also the largest scale; the work grows with the square of either
_EPOCH = datetime(1970, 1, 1)


@dataclass(frozen=True, slots=True, repr=False)
class Logical:
    """What a value is as an id, a class or a time, and what it is as a number.

    Where it has no such reading, only a field that asks for one refuses the record.
    """

    text: str | None
    number: int | float | None
    why: str = ""  # it lacks a reading

    def __repr__(self) -> str:
        return self.why or repr(self.text)


def unreadable(what: str, value: Any) -> Logical:
    return Logical(None, None, f"{what} that cannot be read ({shown(value)})")


def decimal(unscaled: Any, scale: Any) -> Logical:
    """From big-endian two's complement, in bytes or base64."""
    try:
        data = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
        if 0 < len(data) <= DECIMAL_BYTES and abs(int(scale)) <= DECIMAL_BYTES:
            return exact(Decimal(f"{int.from_bytes(data, signed=True)}E{-int(scale)}"))
    except (TypeError, ValueError, OverflowError):
        pass
    return unreadable("a decimal", unscaled)


def exact(value: Decimal) -> Logical:
    if not value.is_finite() or abs(value.adjusted()) > 4 * DECIMAL_BYTES:
        return Logical(None, None, str(value)[:40])
    number = int(value) if value == int(value) else float(value)
    return Logical(str(number), number if -(2**63) < number < 2**63 else float(value))


def day(days: int) -> Logical:
    try:
        return Logical((date(1970, 1, 1) + timedelta(days)).isoformat(), days)
    except OverflowError:
        return unreadable("a date", days)


def moment(count: int, digits: int) -> Logical:
    """From the epoch, in units of 10 ** -digits seconds. Spelled as an Avro timestamp is."""
    seconds, part = divmod(count, 10**digits)
    try:
        whole = (_EPOCH + timedelta(seconds=seconds)).isoformat()
    except OverflowError:
        return unreadable("a time", count)
    fraction = f".{part * 10 ** (9 - digits):09}".removesuffix("000") if part else ""
    return Logical(f"{whole}{fraction}Z", count)


def time_of_day(count: int, digits: int) -> Logical:
    if count == 86_400 * 10**digits:
        return Logical("24:00:00", count)
    text = moment(count, digits).text or ""
    return Logical(text[11:-1] if text.startswith("1970-01-01") else str(count), count)


def replaced(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy in which each value, outermost first, is what `change` makes of it."""
    value = change(value)
    if isinstance(value, dict):
        return {name: replaced(part, change) for name, part in value.items()}
    return [replaced(part, change) for part in value] if isinstance(value, list) else value


def within(value: Any) -> list[Logical]:
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        if not {dict, list, Logical}.isdisjoint(map(type, parts)):
            return [found for part in parts for found in within(part)]
    return [value] if isinstance(value, Logical) else []


def as_features(value: Any) -> Any:
    """A model or a rule gets numbers, also for dates and times."""
    if isinstance(value, list) and len(value) > limits.FEATURES:
        return value  # the model refuses it
    return replaced(value, _number) if within(value) else value


def _number(value: Any) -> Any:
    if not isinstance(value, Logical):
        return value
    return repr(value) if value.number is None else value.number
