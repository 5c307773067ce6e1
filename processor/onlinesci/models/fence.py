"""Keeps a wild value out of sums that would never forget it."""

from typing import Final

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from onlinesci.models.checks import Failures
from onlinesci.models.features import Floats

REGRESSION_REACH: Final = 10.0
CLASSIFIER_REACH: Final = 1e4  # far, because an outlier is often just what a classifier looks for
_CONSTANT_SPAN: Final = 1000.0
_YOUTH: Final = 10  # rows: a few can lie close together by chance, so their range counts for less
_PATIENCE: Final = 5.0
_RELIEF: Final = 0.9

_failures = Failures("model")


class Fence(Struct):
    """The range of each column so far. A value more than `reach` ranges outside it is wild.

    The range starts from the middle of the first batch, which may itself hold a wild value. Where
    wild values keep coming the data has moved, and the range grows until it takes them in.
    """

    reach: float
    low: np.ndarray
    high: np.ndarray
    pressure: np.ndarray  # a fading count of each column's wild values
    rows: int = 0

    @staticmethod
    def around(values: Floats, reach: float) -> "Fence":
        ordered = np.sort(values, axis=0)
        trim = len(values) // 5
        return Fence(
            reach, ordered[trim].copy(), ordered[-1 - trim].copy(), np.zeros(len(values.T))
        )

    def limits(self) -> tuple[Floats, Floats]:
        span, size = self.high - self.low, np.abs(self.high)
        span = np.where(span > 1e-9 * size, span, _CONSTANT_SPAN * np.maximum(size, 1.0))
        span = np.maximum(span, size * (_YOUTH / (_YOUTH + self.rows)))
        return self.low - self.reach * span, self.high + self.reach * span

    def admit(self, values: Floats) -> NDArray[np.bool_]:
        """Which rows have no wild value. The range takes those in."""
        lowest, highest = self.limits()
        low, high = values.min(axis=0), values.max(axis=0)
        if (low >= lowest).all() and (high <= highest).all():
            self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
            self.pressure = self.pressure * _RELIEF ** len(values)
            self.rows += len(values)
            return np.ones(len(values), bool)
        if len(values) > 1:
            half = len(values) // 2
            return np.concatenate([self.admit(values[:half]), self.admit(values[half:])])
        fenced = np.clip(low, lowest, highest)
        wild = fenced != low
        _failures.report("a label was not learned", f"{low[wild][0]:g} is a wild value")
        self.pressure = self.pressure * _RELIEF + wild
        grows = ~wild | (self.pressure > _PATIENCE)
        self.low = np.where(grows, np.minimum(self.low, fenced), self.low)
        self.high = np.where(grows, np.maximum(self.high, fenced), self.high)
        return np.zeros(1, bool)
