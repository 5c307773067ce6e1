"""Classification with `max_classes`: the fewest likeliest classes whose mass is above q.

The strength is the mass of as many classes as a set may hold.
"""

import math
from heapq import nlargest
from itertools import accumulate
from typing import Any, Final

import numpy as np

from onlinesci.method.evidence import Floats, Rows
from onlinesci.method.scores.base import Forecast
from onlinesci.method.scores.top_class import TopClass
from onlinesci.method.settings import Spec
from onlinesci.records import Classes, Interval, LabelValue, same_class

_CANDIDATES: Final = 200
_NEVER: Final = 2.0  # the mass before a class that no set can reach


class ClassSet(TopClass):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.most = spec.task.max_classes

    def weigh(self, chances: Any) -> Forecast:
        forecast = super().weigh(chances)
        names = nlargest(self.most, chances, key=chances.__getitem__)
        masses = [min(mass, 1.0) for mass in accumulate(chances[name] for name in names)]
        forecast.ranked, forecast.chance = list(zip(names, masses, strict=True)), masses[-1]
        return forecast

    def make_set(self, forecast: Forecast, threshold: float) -> Interval | Classes:
        names = []
        for name, mass in forecast.ranked or ():
            names.append(name)
            if mass > threshold:
                break
        return Classes(names)

    def evidence(self, forecast: Forecast, label: LabelValue) -> tuple[float, float]:
        """The least threshold whose set holds the label, and the error of missing it."""
        before, truth = -math.inf, same_class(str(label))
        for name, mass in forecast.ranked or ():
            if same_class(name) == truth:
                break
            before = mass
        else:
            before = _NEVER
        return before, self.weights.get(truth, 1.0)

    def errors_at(self, threshold: float, score: Floats, scale: Floats) -> Floats:
        return (score > threshold) * scale

    def lowest_threshold(self, rows: Rows, alpha: float, needed: int) -> float | None:
        strength, score, weight = rows[:, 0], rows[:, 1], rows[:, 2]
        steps = np.unique(np.clip([*np.nextafter(strength, -1), *score], 0, None))
        steps = steps[steps < 1]
        picked = np.linspace(0, len(steps) - 1, min(len(steps), _CANDIDATES)).astype(int)
        for threshold in map(float, steps[picked]):
            chosen = strength > threshold
            if chosen.sum() < needed:
                return None
            if self.errors_at(threshold, score[chosen], weight[chosen]).mean() <= alpha:
                return threshold
        return None
