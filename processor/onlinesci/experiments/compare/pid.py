"""Conformal PID control (Angelopoulos, Candès and Tibshirani, 2023), on signed residuals.

Each end of the interval has its own controller, at α/2. Its offset from the forecast is the sum of
the quantile tracker (P), the integrator (I) and the scorecaster (D).
"""

import math
from collections import deque
from typing import Final

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from onlinesci.experiments.compare.replay import Method
from onlinesci.experiments.streams import Floats

RATE: Final = 0.1  # the authors' default step, as a share of the recent scores' range
_WINDOW: Final = 300  # the scores that count as recent, as in their electricity experiment
_TOLERANCE: Final = 0.01  # δ: how far the error rate may be above α at the horizon

_LAGS: Final = 26  # a day, and the two hours before
_FIT_EVERY: Final = 24
_FIT_ON: Final = 2000
_FIRST_FIT: Final = 168


class PI:
    """The tracker and the integrator. `horizon` is the number of events expected, for C_sat."""

    def __init__(self, alpha: float, horizon: int, rate: float = RATE) -> None:
        self._level, self._rate = alpha / 2, rate
        log = math.log(horizon)
        self._saturation = 2 / math.pi * (math.ceil(log * _TOLERANCE) - 1 / log)
        self._gain = 0.0  # K_I should bound the scores, so it is the largest so far
        self._recent: deque[float] = deque(maxlen=_WINDOW)
        self._count = 0
        self._tracked = [0.0, 0.0]  # below the forecast, and above
        self._excess = [0.0, 0.0]
        self._issued = [0.0, 0.0]
        self._forecasts: Floats = np.empty(0)

    def intervals(self, forecasts: Floats) -> Floats:
        self._forecasts = forecasts
        self._issued = [self._tracked[end] + self._integrator(self._excess[end]) for end in (0, 1)]
        return np.column_stack([forecasts - self._issued[0], forecasts + self._issued[1]])

    def learn(self, labels: Floats) -> None:
        for residual in (labels - self._forecasts).tolist():
            self._recent.append(residual)
            self._gain = max(self._gain, abs(residual))
            self._count += 1
            step = self._rate * (max(self._recent) - min(self._recent))
            for end, score in enumerate((-residual, residual)):
                excess = (score > self._issued[end]) - self._level
                self._tracked[end] += step * excess
                self._excess[end] += excess

    def _integrator(self, excess: float) -> float:
        t = self._count + 1
        angle = excess * math.log(t) / (t * self._saturation)
        if abs(angle) >= math.pi / 2:
            return math.copysign(math.inf, angle)
        return self._gain * math.tan(angle)


class Scorecast:
    """Adds a forecast of the residual, from an autoregression, to a method's forecasts.

    Within a batch it goes on from its own forecasts, since the labels are not yet known.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        self._residuals: list[float] = []
        self._weights: Floats | None = None
        self._fit_at = _FIRST_FIT
        self._forecasts: Floats = np.empty(0)

    def intervals(self, forecasts: Floats) -> Floats:
        self._forecasts = forecasts
        if self._weights is None:
            return self._method.intervals(forecasts)
        path = np.array(self._residuals[-_LAGS:] + [0.0] * len(forecasts))
        for ahead in range(len(forecasts)):
            path[_LAGS + ahead] = path[ahead : _LAGS + ahead] @ self._weights
        return self._method.intervals(forecasts + path[_LAGS:])

    def learn(self, labels: Floats) -> None:
        self._method.learn(labels)
        self._residuals += (labels - self._forecasts).tolist()
        if len(self._residuals) >= self._fit_at:
            self._fit_at = len(self._residuals) + _FIT_EVERY
            rows = sliding_window_view(np.array(self._residuals[-_FIT_ON:]), _LAGS + 1)
            products = rows.T @ rows
            self._weights = np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=None)[0]
