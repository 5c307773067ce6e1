"""Intervals: the forecast, widened on each side by σ · radius(q).

A quantile forecast is widened from its own ends, or narrowed by a negative radius. That is
conformalised quantile regression (Romano, Patterson and Candès, 2019).
"""

import math
from abc import abstractmethod
from typing import Any, Final, cast

import numpy as np

from onlinesci.method.evidence import Floats, Rows
from onlinesci.method.scores.base import Chances, Forecast, Score
from onlinesci.method.scores.label_range import LabelRange
from onlinesci.method.settings import Spec
from onlinesci.records import Classes, Interval, LabelValue

_CANDIDATES: Final = 100
_SIGNS: Final = {"both": 0.0, "lower": 1.0, "upper": -1.0}


class IntervalScore(Score):
    """A subclass says what radius a threshold gives."""

    def __init__(self, spec: Spec) -> None:
        self.sign = _SIGNS[spec.task.side]  # +1 for a lower bound alone, −1 for an upper one
        self.distance = spec.task.distance or 0.0
        self.range = LabelRange(spec.task)
        self.whole = self.range.cut(None, None)
        self.reads_labels = not self.range.is_line
        self.by_chance = False
        self.mended = set()

    @abstractmethod
    def radius(self, threshold: float) -> float:
        """In scales: it never falls as the threshold rises, and is infinite from the bound on."""

    @abstractmethod
    def level(self, radius: float) -> float:
        """The threshold that gives a radius."""

    def known(self, label: LabelValue) -> LabelValue:
        return self.range.check(label)

    def strength(self, forecast: Forecast) -> float:
        return math.inf

    def make_set(self, forecast: Forecast, threshold: float) -> Interval | Classes:
        half = (forecast.scale or 1.0) * self.radius(threshold)
        if not abs(half) < math.inf:
            return self.range.cut(None, None)
        low = high = forecast.centre
        if forecast.ends is not None:
            low, high = forecast.ends
        lower, upper = low - half, high + half
        if self.sign:
            return self.range.cut(lower, None) if self.sign > 0 else self.range.cut(None, upper)
        if lower > upper:
            lower = upper = (low + high) / 2
        return self.range.cut(lower, upper)

    def error(self, emitted: Any, label: Any) -> float:
        lower, upper = emitted.lower, emitted.upper
        if lower is not None and label < lower:
            miss: float = lower - label
        elif upper is not None and label > upper:
            miss = label - upper
        else:
            return 0.0
        return min(1.0, miss / self.distance) if self.distance else 1.0

    def evidence(self, forecast: Forecast, label: LabelValue) -> tuple[float, float]:
        low, high = forecast.ends or (forecast.centre, forecast.centre)
        under, over = low - float(label), float(label) - high
        outside = under if self.sign > 0 else over if self.sign < 0 or over > under else under
        scale = forecast.scale or 1.0
        return outside / scale, scale

    def errors_at(self, threshold: float, score: Floats, scale: Floats) -> Floats:
        radius = self.radius(threshold)
        if not self.distance or radius == math.inf:
            missed: Any = score > radius
            return cast(Floats, missed * 1.0)
        miss = (score - radius) * scale / self.distance
        return (miss >= 1) + miss * ((miss > 0) & (miss < 1))

    def lowest_threshold(self, rows: Rows, alpha: float, needed: int) -> float | None:
        strength, score, scale = rows[:, 0], rows[:, 1], rows[:, 2]
        ranked = np.sort(score[strength > -np.inf])
        radii = ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), _CANDIDATES)).astype(int)]
        highest = math.nextafter(self.bound, 0)
        for radius in radii.tolist():
            threshold = min(max(self.level(radius), self.lowest), highest)
            chosen = strength > threshold
            if chosen.sum() < needed:
                return None
            if self.errors_at(threshold, score[chosen], scale[chosen]).mean() <= alpha:
                return threshold
        return None

    def right_answers(self, rows: Rows) -> float:
        """Any interval is right, if it is wide enough."""
        return float((rows[:, 0] > 0).sum())

    def missed_by_aci(
        self, forecast: Forecast, chances: Chances | None, threshold: float, label: LabelValue
    ) -> float:
        return self.error(self.make_set(forecast, threshold), label)
