"""`gaussian`: the threshold is the interval's coverage under a normal distribution."""

import math
from statistics import NormalDist
from typing import Final

from onlinesci.method.scores.interval import IntervalScore
from onlinesci.method.settings import Spec

_NORMAL: Final = NormalDist()
_LOWEST_LEVEL: Final = 1e-9  # stands for q ≤ 0 in a one-sided set, which would be empty


class Gaussian(IntervalScore):
    def __init__(self, spec: Spec) -> None:
        if spec.task.bound not in (None, 1):
            raise ValueError("task.bound is always 1 under the gaussian score: leave it out")
        if spec.quantiles:
            raise ValueError('fields.lower and fields.upper need task.score = "absolute"')
        super().__init__(spec)
        self.in_scales = False
        self.lowest, self.bound, self.prior = 0.0, 1.0, 1.0 - spec.task.alpha

    def radius(self, threshold: float) -> float:
        if threshold >= 1:
            return math.inf
        if self.sign:
            return _NORMAL.inv_cdf(max(threshold, _LOWEST_LEVEL))
        level = (1 + max(threshold, 0.0)) / 2
        return _NORMAL.inv_cdf(level) if level < 1 else math.inf

    def level(self, radius: float) -> float:
        return _NORMAL.cdf(radius) if self.sign else 2 * _NORMAL.cdf(radius) - 1
