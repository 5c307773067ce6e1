"""`absolute`: the radius is the threshold itself."""

import math
from typing import Final

from onlinesci.method.scores.interval import IntervalScore
from onlinesci.method.settings import Spec

DEFAULT_BOUND: Final = 1000.0


class Absolute(IntervalScore):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.in_scales = True
        self.bound = spec.task.bound or DEFAULT_BOUND
        # The paper's threshold stops at the prediction, and so does one that the user has set.
        crosses = spec.quantiles or (self.sign != 0 and spec.budget_tunes)
        self.lowest = -self.bound if crosses else 0.0
        prior = 2.0
        if spec.quantiles:
            prior = 0.0
        elif spec.budget_tunes:  # for Laplace errors, whose mean size is the scale
            prior = -math.log(spec.task.alpha * (2 if self.sign else 1))
        self.prior = min(prior, self.bound / 2)

    def radius(self, threshold: float) -> float:
        if threshold >= self.bound:
            return math.inf
        return threshold if threshold > self.lowest else self.lowest

    def level(self, radius: float) -> float:
        return min(radius, self.bound)
