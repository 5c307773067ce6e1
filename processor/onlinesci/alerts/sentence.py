"""An alert in words: where, when, what is expected, and how such alerts have fared."""

import math
import re
from datetime import UTC, datetime, timedelta
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from zoneinfo import ZoneInfo

from onlinesci.alerts.alert import Alert
from onlinesci.config import Config
from onlinesci.errors import InputError, UnusableError
from onlinesci.monitoring.logs import printable
from onlinesci.records import DEFAULT_STREAM
from onlinesci.times import time_ms

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_A_COUNT = 1e8  # as epoch seconds it would be before 1974, so it is a step or a row number
_NAME_LENGTH = 80  # with `_CLASSES`, it keeps a sentence within ntfy's 4,096 bytes
_CLASSES = 5
_EXACT = Context(prec=700)  # holds any float

_LOOK_ALIKES = str.maketrans("<>@[]{}\\`*.。．｡:=&", "‹›＠［］｛｝＼ˋ∗․․․․∶＝＆")
_ACTIVE = re.compile(
    r"[<>@\[\]{}\\`*]|(?<=\S)[.。．｡](?=\S)|:(?=[^\s\d])|(?<!\d):(?=\d)|=(?=\?)|&(?=#?\w+;)"
)


def inert(text: object) -> str:
    """Text from a record, on one line, with look-alikes for the signs that mention or link.

    To ask a service for plain text is not enough: phones and mail readers link whatever looks like
    an address, and a mail library decodes `=?...?=` in a subject.
    """
    shown = str(text)[: _NAME_LENGTH + 1]
    if not re.fullmatch(r"-?\d+\.\d+", shown):
        shown = _ACTIVE.sub(lambda found: found[0].translate(_LOOK_ALIKES), shown)
    shown = printable(shown)
    return shown if len(shown) <= _NAME_LENGTH else f"{shown[: _NAME_LENGTH - 1]}…"


class Wording:
    def __init__(self, config: Config) -> None:
        alerts = config.alerts
        self._is_test = config.task.kind == "testing"
        self._quantity = printable(alerts.quantity)
        self._unit = f" {printable(alerts.unit)}".rstrip()
        self._decimals = alerts.decimals
        self._zone = _zone(alerts.timezone or config.table.timezone or "UTC", "alerts.timezone")
        self._zones = {s: _zone(z, f"alerts.timezones.{s}") for s, z in alerts.timezones.items()}

    def sentence(self, alert: Alert) -> str:
        """An alert that an earlier release queued lacks the fields after `alpha`."""
        names = [alert["zone"]] * (alert["zone"] != DEFAULT_STREAM)
        names += filter(None, [alert.get("selection")])
        head = ", ".join([*map(inert, names), self._when(alert)])
        return f"{head}: {self._expected(alert)}.{self._record(alert)}"

    def _when(self, alert: Alert) -> str:
        time = alert["time"]
        try:
            at_ms = time_ms(time, "time")
            if abs(at_ms) >= 1000 * _A_COUNT or (isinstance(time, str) and "-" in time[1:]):
                zone = self._zones.get(alert["zone"], self._zone)
                if isinstance(time, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", time):
                    return f"{(day := datetime.fromisoformat(time)):%a} {day.day} {day:%b %Y}"
                local = (_EPOCH + timedelta(milliseconds=at_ms)).astimezone(zone)
                clock = f"{local:%H:%M:%S}".removesuffix(":00")
                return f"{local:%a} {local.day} {local:%b %Y} {clock} {local:%Z}"
        except (UnusableError, OverflowError, ValueError):
            pass
        return f"event {inert(alert['event_id'])}"

    def _expected(self, alert: Alert) -> str:
        if (labels := alert.get("labels")) is not None:
            return self._classes(alert, labels)
        lower, upper, limit = alert["lower"], alert["upper"], alert["limit"]
        forecast = alert["prediction"] if alert.get("centre") is None else alert["centre"]
        forecast = None if isinstance(forecast, str) else forecast
        places = self._places(lower, upper, forecast, limit)
        # Outwards, so that rounding never claims more than the set does.
        low = None if lower is None else _number(lower, places, ROUND_FLOOR)
        high = None if upper is None else _number(upper, places, ROUND_CEILING)
        notes = [] if forecast is None else [f"forecast {_number(forecast, places)}"]
        if limit is not None:
            claim = f"expected {alert['direction']} {limit + 0.0:,.15g}{self._unit}"
            if limit not in (lower, upper):
                ends = f"{low} to {high}" if low and high else low and f"at least {low}"
                notes.append(ends or f"at most {high}")
        elif low and high:
            claim = f"expected between {low} and {high}{self._unit}"
        elif low or high:
            claim = f"expected at {low or high}{self._unit} or {'more' if low else 'less'}"
        else:
            claim = "could be anything"
            notes = [f"{note}{self._unit}" for note in notes]
        return f"{self._quantity} {claim}" + (f" ({', '.join(notes)})" if notes else "")

    def _classes(self, alert: Alert, labels: list[str]) -> str:
        event = f"event {inert(alert['event_id'])}"
        is_named = self._when(alert) == event
        if self._is_test:
            named = [f" ({inert(label)})" for label in labels[:1] if label not in ("1", "true")]
            return "alarm" + "".join(named) + ("" if is_named else f" on {event}")
        names = [inert(label) for label in labels[:_CLASSES]]
        if len(labels) > _CLASSES:
            names.append(f"one of {len(labels) - _CLASSES:,} more")
        listed = " or ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
        return ("" if is_named else f"{event} ") + f"expected to be {listed or 'of no known class'}"

    def _places(self, lower: float | None, upper: float | None, *others: float | None) -> int:
        """Three digits of the largest number, and two of an interval's width."""
        if self._decimals is not None:
            return self._decimals
        size = max((abs(x) for x in (lower, upper, *others) if x), default=100.0)
        places = 2 - math.floor(math.log10(size))
        if lower is not None and upper is not None and 0 < upper - lower < math.inf:
            places = max(places, min(1 - math.floor(math.log10(upper - lower)), places + 12))
        return max(places, 0)

    def _record(self, alert: Alert) -> str:
        if (record := alert.get("record")) is None:
            return ""
        settled, wrong, expired = record["settled"], record["wrong"], record["expired"]
        if not settled:
            told = "No earlier alert has settled yet"
        else:
            bad = "false" if alert["limit"] is not None or self._is_test else "wrong"
            told = f"{wrong} of the last {settled} {'was' if wrong == 1 else 'were'} {bad}"
            if settled == 1:
                told = f"The only one settled so far was {bad if wrong else 'right'}"
        if expired:
            told += f"; {expired}{' more' * bool(settled)} never got a label"
        return f" {told}."


def _number(value: float, places: int, rounding: str = ROUND_HALF_EVEN) -> str:
    exact = Decimal(repr(value))
    if value and (abs(value) >= 1e15 or places > 15):
        return f"{Context(prec=3, rounding=rounding).plus(exact):e}"
    rounded = exact.quantize(Decimal(1).scaleb(-min(places, 15)), rounding, _EXACT)
    return f"{rounded or abs(rounded):,f}"


def _zone(name: str, key: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (LookupError, ValueError, OSError):
        raise InputError(f"{key} is {name!r}; give a name such as 'Europe/Paris'") from None
