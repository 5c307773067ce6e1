"""Dynamically-tuned adaptive conformal inference (Gibbs and Candès, 2024), on absolute residuals.

This is the version without randomness, which issues the weighted mean of the experts' levels.
"""

import math
from bisect import bisect_left, insort
from collections import deque
from typing import Final

import numpy as np

from onlinesci.experiments.baselines import Experts
from onlinesci.experiments.streams import Floats

# As in the authors' experiments.
_STEPS: Final = 0.001 * 2.0 ** np.arange(8)
_WINDOW: Final = 1250


class DtACI:
    """An expert's threshold is its coverage, 1 − α_t, and a label's score is its rank, 1 − β_t."""

    def __init__(self, alpha: float, window: int = _WINDOW) -> None:
        self.experts = Experts(alpha, 1 - alpha, seed=0, steps=_STEPS)
        self._window = window
        self._recent: deque[float] = deque()
        self._sorted: list[float] = []
        self._forecasts: Floats = np.empty(0)

    def intervals(self, forecasts: Floats) -> Floats:
        self._forecasts = forecasts
        coverage = float(self.experts.weights @ self.experts.thresholds)
        place = math.floor(coverage * len(self._sorted))
        if place >= len(self._sorted):
            radius = math.inf
        else:
            radius = self._sorted[place] if place >= 0 else -math.inf
        return np.column_stack([forecasts - radius, forecasts + radius])

    def learn(self, labels: Floats) -> None:
        scores = np.abs(labels - self._forecasts).tolist()
        if self._sorted:
            issued = self.experts.thresholds
            for score in scores:
                self.experts.update(bisect_left(self._sorted, score) / len(self._sorted), issued)
        for score in scores:
            self._recent.append(score)
            insort(self._sorted, score)
            if len(self._recent) > self._window:
                del self._sorted[bisect_left(self._sorted, self._recent.popleft())]
