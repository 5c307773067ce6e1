"""What stands between other people's code and the engine."""

import logging
from collections import Counter
from numbers import Real
from typing import Any, Final

from onlinesci import limits
from onlinesci.errors import shown
from onlinesci.models.base import Forecast
from onlinesci.records import class_name

SUM_TOLERANCE: Final = 1e-3

_log = logging.getLogger(__name__)


class Failures:
    """Logs the first failure of each kind, then the 10th, the 100th and so on."""

    def __init__(self, model: str) -> None:
        self._model = model
        self._counts: Counter[str] = Counter()

    def report(self, outcome: str, cause: Exception | str) -> None:
        self._counts[outcome] += 1
        count = self._counts[outcome]
        if str(count).rstrip("0") == "1":
            detail = cause if isinstance(cause, str) else describe(cause)
            _log.warning("%s: %s (%d so far): %s", self._model, outcome, count, detail)


def describe(error: Exception) -> str:
    """An exception on one short line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"


def to_forecast(value: Any, task_kind: str) -> Forecast:
    """What a user's model returned as a forecast, or `ValueError`."""
    if task_kind == "regression":
        mean, scale = value if isinstance(value, tuple | list) else (value, None)
        if scale is not None and not _finite(scale) > 0:
            raise ValueError(f"the scale {shown(scale)} is not positive")
        return _finite(mean), None if scale is None else float(scale)
    if task_kind == "testing":
        return {"0": 1 - _probability(value), "1": float(value)}
    if not isinstance(value, dict):
        raise ValueError(f"{shown(value)} is not a dictionary of probabilities by class")
    shares = {_class(name): _probability(share) for name, share in value.items()}
    if abs(sum(shares.values()) - 1) > SUM_TOLERANCE:
        raise ValueError(f"the probabilities {shown(value)} do not sum to 1")
    return shares


def _finite(value: Any) -> float:
    if not isinstance(value, Real) or not abs(float(value)) <= limits.MAGNITUDE:
        raise ValueError(f"{shown(value)} is not a finite number")
    return float(value)


def _probability(value: Any) -> float:
    if not 0 <= _finite(value) <= 1:
        raise ValueError(f"{shown(value)} is not a probability")
    return float(value)


def _class(value: Any) -> str:
    name = class_name(value.item() if hasattr(value, "item") else value)
    if not 0 < len(name.encode()) <= 4 * limits.TEXT_LENGTH:
        raise ValueError(f"{shown(name)} is empty, or too long for a class")
    return name
