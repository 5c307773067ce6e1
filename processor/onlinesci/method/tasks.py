"""What is emitted for a selected event, and what counts as an error.

An event's *strength* is the paper's informativeness score W: under an informative rule the event
is selected when its strength is above the threshold. Under any other rule it is infinite.
"""

import math
from statistics import NormalDist
from typing import Any, Final

from onlinesci.config import Config
from onlinesci.errors import UnusableError, shown
from onlinesci.records import Classes, Interval, LabelValue

_NORMAL: Final = NormalDist()
_LOWEST_LEVEL: Final = 1e-9  # stands for q ≤ 0 in a one-sided gaussian set, which would be empty
_SUM_TOLERANCE: Final = 0.05  # ten probabilities, each rounded to two decimals
_TRUE: Final = ("1", "true")
_FALSE: Final = ("0", "false")


def class_name(value: str | int | float | bool) -> str:
    """The text that names a class or an event: `42`, `42.0` and `"42"` are the same one."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


class Task:
    """What all tasks share. As it stands, the threshold is a probability that selects."""

    def __init__(self, config: Config) -> None:
        self.bound = config.bound
        self.informative = True
        self.fixed_sets = True  # the threshold decides the selection, and leaves the set as it is
        self.in_scales = False  # the threshold counts scales, rather than probability
        self.prior = 1.0 - config.task.alpha  # what a well-calibrated model would need

    def strength(self, prediction: float, scale: float) -> float:
        """The strength of a regression forecast."""
        return math.inf

    def make_set(self, prediction: Any, scale: float, threshold: float) -> Interval | Classes:
        return Classes([prediction])

    def error(self, emitted: Any, label: Any) -> float:
        """In [0, 1], against the set that was emitted."""
        return 0.0 if label in emitted.labels else 1.0

    def score(self, prediction: Any, scale: float, label: LabelValue) -> float:
        """What `error_at` needs to judge this event at any threshold."""
        return self.error(self.make_set(prediction, scale, 0.0), label)

    def error_at(self, threshold: float, score: Any, scale: Any) -> Any:
        """The error that an event would have had. Takes numbers or arrays."""
        return score


class Classification(Task):
    """The set is the most probable class, and the strength its probability."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.weights = config.task.class_weights or {}
        self.partial = config.task.partial_probabilities

    def top(self, probabilities: dict[str, float]) -> str:
        """The most probable class; on a tie, the first."""
        best, highest, total = "", -1.0, 0.0
        for name, probability in probabilities.items():
            total += probability
            if probability > highest:
                best, highest = name, probability
        if total > 1 + _SUM_TOLERANCE:
            raise UnusableError("bad_probabilities", f"the probabilities sum to {total:.4g}, not 1")
        if total < 1 - _SUM_TOLERANCE and not self.partial:
            raise UnusableError(
                "bad_probabilities",
                f"the probabilities sum to {total:.4g}, not 1; "
                "if some classes are left out on purpose, set task.partial_probabilities",
            )
        return best

    def error(self, emitted: Any, label: Any) -> float:
        return 0.0 if label in emitted.labels else self.weights.get(label, 1.0)


class Testing(Task):
    """The set is the alternative, and the strength its probability, 1 − lfdr."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.named = config.task.positive is not None
        self.positive = class_name(1 if config.task.positive is None else config.task.positive)

    def is_positive(self, label: str) -> bool:
        if self.named:
            return label == self.positive or (self.positive in _TRUE and label.lower() in _TRUE)
        if label in _FALSE or label.lower() in _FALSE:
            return False
        if label.lower() in _TRUE:
            return True
        raise UnusableError(
            "bad_label",
            f"the label is {shown(label)}, not 0, 1, true or false; "
            "name the alternative in task.positive",
        )

    def error(self, emitted: Any, label: Any) -> float:
        return 0.0 if self.is_positive(label) else 1.0


class ByPrediction(Task):
    """Selection by prediction: the set is all that lies strictly beyond a limit."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.sign, self.limit = _direction(config)

    def strength(self, prediction: float, scale: float) -> float:
        return _NORMAL.cdf(self.sign * (prediction - self.limit) / scale)

    def make_set(self, prediction: Any, scale: float, threshold: float) -> Interval | Classes:
        return Interval(self.limit, None) if self.sign > 0 else Interval(None, self.limit)

    def error(self, emitted: Any, label: Any) -> float:
        beyond = label > emitted.lower if emitted.upper is None else label < emitted.upper
        return 0.0 if beyond else 1.0


class Regression(Task):
    """The set is μ ± σ · radius(q), or one side of it."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.rule = config.select.rule
        self.informative = self.rule in ("max_width", "beyond")
        self.fixed_sets = False
        self.in_scales = config.task.score == "absolute"
        self.distance = config.task.distance or 0.0
        self.sign = {"both": 0.0, "lower": 1.0, "upper": -1.0}[config.task.side]
        self.limit = config.select.at_most or 0.0
        if self.rule == "beyond":
            self.sign, self.limit = _direction(config)
        if self.in_scales:
            self.prior = min(2.0, self.bound / 2)

    def radius(self, threshold: float) -> float:
        if threshold >= self.bound:
            return math.inf
        if self.in_scales:
            return threshold if threshold > 0 else 0.0
        if self.sign:
            return _NORMAL.inv_cdf(max(threshold, _LOWEST_LEVEL))
        level = (1 + max(threshold, 0.0)) / 2
        return _NORMAL.inv_cdf(level) if level < 1 else math.inf

    def level(self, radius: float) -> float:
        """The threshold that gives a radius: the inverse of `radius`."""
        if self.in_scales:
            return min(radius, self.bound)
        return _NORMAL.cdf(radius) if self.sign else 2 * _NORMAL.cdf(radius) - 1

    def strength(self, prediction: float, scale: float) -> float:
        if not self.informative:
            return math.inf
        if self.rule == "max_width":
            return self.level(self.limit / (2 * scale))
        room = self.sign * (prediction - self.limit) / scale
        return self.level(room) if room > self.radius(0.0) else -math.inf

    def make_set(self, prediction: Any, scale: float, threshold: float) -> Interval | Classes:
        centre: float = prediction
        half = scale * self.radius(threshold)
        if not abs(half) < math.inf:
            return Interval(None, None)
        return Interval(
            None if self.sign < 0 else centre - half, None if self.sign > 0 else centre + half
        )

    def error(self, emitted: Any, label: Any) -> float:
        lower, upper = emitted.lower, emitted.upper
        if lower is not None and label < lower:
            miss: float = lower - label
        elif upper is not None and label > upper:
            miss = label - upper
        else:
            return 0.0
        return min(1.0, miss / self.distance) if self.distance else 1.0

    def score(self, prediction: Any, scale: float, label: Any) -> float:
        residual: float = (prediction - label) / scale
        return self.sign * residual if self.sign else abs(residual)

    def error_at(self, threshold: float, score: Any, scale: Any) -> Any:
        radius = self.radius(threshold)
        if not self.distance or radius == math.inf:
            return (score > radius) * 1.0
        miss = (score - radius) * scale / self.distance
        return (miss >= 1) + miss * ((miss > 0) & (miss < 1))


def _direction(config: Config) -> tuple[float, float]:
    """+1 and the limit for "above it", −1 and the limit for "below it"."""
    select = config.select
    return (-1.0, select.at_most or 0.0) if select.at_least is None else (1.0, select.at_least)


def make_task(config: Config) -> Task:
    if config.task.kind == "classification":
        return Classification(config)
    if config.task.kind == "testing":
        return Testing(config)
    return ByPrediction(config) if config.select.rule == "by_prediction" else Regression(config)
