"""Round places on an axis, and their labels."""

import math
from datetime import UTC, datetime, timedelta

Ticks = list[tuple[float, str]]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_MS = 86_400_000
_STEPS_MS = (
    *(1000 * seconds for seconds in (1, 2, 5, 15, 30, 60, 120, 300, 900, 1800)),
    *(3_600_000 * hours for hours in (1, 3, 6, 12, 24, 48, 96, 168, 336)),
)
_PREFIXES = ((1e9, "G"), (1e6, "M"), (1e3, "k"))


def numbers(low: float, high: float, most: int, unit: str = "") -> Ticks:
    """With the unit "%", shares are labelled as percentages. With "#", only whole numbers are."""
    step = _round_step((high - low) / most)
    places = _multiples(max(step, 1) if unit == "#" else step, low, high)
    if unit == "%":
        return [(place, f"{100 * place:.10g}%") for place in places]
    size, prefix = next((p for p in _PREFIXES if p[0] <= step < 1e12), (1, ""))
    return [(place, f"{place / size:,.10g}{prefix}" if place else "0") for place in places]


def times(low_ms: float, high_ms: float, most: int) -> Ticks:
    """In UTC."""
    least_ms = (high_ms - low_ms) / most
    if least_ms > _STEPS_MS[-1]:
        return _months(low_ms, high_ms, least_ms / (30.4 * _DAY_MS))
    step = next(step for step in _STEPS_MS if step >= least_ms)
    form = "%d %b" if step >= _DAY_MS else "%H:%M" if step >= 60_000 else "%H:%M:%S"
    return [
        (place, moment(place).strftime(form if place % _DAY_MS else "%d %b"))
        for place in _multiples(step, low_ms, high_ms)
    ]


def moment(ms: float) -> datetime:
    return _EPOCH + timedelta(milliseconds=ms)


def _months(low_ms: float, high_ms: float, least: float) -> Ticks:
    step = next((n for n in (1, 2, 3, 6, 12) if n >= least), 12 * _round_step(least / 12))
    first, last = (12 * when.year + when.month - 1 for when in map(moment, (low_ms, high_ms)))
    months = map(int, _multiples(step, first, last))
    starts = [datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC) for month in months]
    found = [(1000 * s.timestamp(), s.strftime("%Y" if step >= 12 else "%b %Y")) for s in starts]
    return [tick for tick in found if tick[0] >= low_ms]


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * digit for digit in (1, 2, 5, 10, 20) if power * digit >= least)


def _multiples(step: float, low: float, high: float) -> list[float]:
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step + 1e-9) + 1)]
