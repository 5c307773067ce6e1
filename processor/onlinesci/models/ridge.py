"""Recursive ridge regression, with a scale σ(x) fitted to its out-of-sample residuals."""

from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from msgspec import Struct

from onlinesci import limits
from onlinesci.config.model import ModelConfig
from onlinesci.models.base import Forecast, Row
from onlinesci.models.features import Features, Floats, as_matrix
from onlinesci.models.fence import REGRESSION_REACH, Fence
from onlinesci.models.learner import Learner

UPDATE_EVERY: Final = 100
PENALTY: Final = 1.0
MOST_FEATURES: Final = 1000  # the state grows with their square
_SCALE_PENALTY: Final = 10.0  # for each feature: residuals are noisier than labels
_SCALE_RANGE: Final = (0.4, 10.0)  # times the mean absolute residual
_RESIDUAL_CAP: Final = 4.0  # the same


class Fit(Struct):
    """μ = level + slopes·x and σ = base + scale_slopes·x + bend·|μ − centre|, within its range."""

    level: float
    slopes: np.ndarray
    base: float
    scale_slopes: np.ndarray
    bend: float
    centre: float
    least: float
    most: float

    def mean(self, x: Floats) -> Floats:
        # Summed row by row: a matrix product's last bits would depend on the batch.
        return np.asarray(self.level + (x * self.slopes).sum(axis=1))

    def scale(self, x: Floats, mean: Floats) -> Floats:
        linear = self.base + (x * self.scale_slopes).sum(axis=1)
        return np.asarray(
            np.clip(linear + self.bend * np.abs(mean - self.centre), self.least, self.most)
        )


class Regression(Struct):
    """Weighted moments of the columns (x, |μ − centre|, y, |y − μ|), and the fit they give."""

    fence: Fence
    weight: float
    means: np.ndarray
    products: np.ndarray  # about the means
    fit: Fit | None = None

    @staticmethod
    def start(x: Floats, y: Floats) -> "Regression":
        fence, size = Fence.around(np.column_stack([x, y]), REGRESSION_REACH), len(x.T) + 3
        return Regression(fence, 0.0, np.zeros(size), np.zeros((size, size)))

    def update(self, x: Floats, y: Floats, config: ModelConfig) -> bool:
        tame = self.fence.admit(np.column_stack([x, y]))
        if not tame.any():
            return False
        x, y = x[tame], y[tame]
        span = float(self.fence.high[-1] - self.fence.low[-1])
        if self.fit is None:
            centre, cap = float(y.mean()), span
            mean = np.full(len(y), centre)
        else:
            # Neither one spike nor an early fit's absurd extrapolation may set σ for good.
            centre, cap = self.fit.centre, max(_RESIDUAL_CAP * self.means[-1], span / 1000)
            mean = np.clip(self.fit.mean(x), self.fence.low[-1], self.fence.high[-1])
        residuals = np.minimum(np.abs(y - mean), cap)
        keep = 0.5 ** (1 / config.half_life_labels) if config.half_life_labels else 1.0
        self._add(np.column_stack([x, np.abs(mean - centre), y, residuals]), keep)
        self.fit = self._solve(config.penalty or PENALTY)
        return True

    def _add(self, columns: Floats, keep: float) -> None:
        """Chan's merge of centred moments, which loses nothing to a large mean."""
        weights = keep ** np.arange(len(columns) - 1.0, -1.0, -1.0)
        fade, added = keep ** len(columns), float(weights.sum())
        kept = self.weight * fade
        means = weights @ columns / added
        centred, shift = columns - means, means - self.means
        self.weight = kept + added
        self.means = self.means + shift * (added / self.weight)
        self.products = (
            self.products * fade
            + (centred.T * weights) @ centred
            + np.outer(shift, shift * (kept * added / self.weight))
        )

    def _solve(self, penalty: float) -> Fit:
        width = len(self.means) - 3
        spread = np.sqrt(self.products.diagonal()[:-2] / self.weight)
        varies = spread > 1e-12 * np.abs(self.means[:-2]) + 1e-50
        unit = varies / np.where(varies, spread, 1.0)
        standard = self.products[:-2] * unit[:, None]
        gram = standard[:, :-2] * unit

        def slopes(size: int, target: int, penalty: float) -> Floats:
            ridge = np.eye(size) * max(penalty, 1e-10 * self.weight)
            solved = np.linalg.solve(gram[:size, :size] + ridge, standard[:size, target])
            return np.asarray(solved * unit[:size])

        for_mean = slopes(width, -2, penalty)
        for_scale = slopes(width + 1, -1, _SCALE_PENALTY * (width + 1))
        centre, residual = self.means[-2:].tolist()
        typical = max(residual, 1e-9 * abs(centre), 1e-12)
        return Fit(
            level=centre - float(for_mean @ self.means[:width]),
            slopes=for_mean,
            base=residual - float(for_scale @ self.means[:-2]),
            scale_slopes=for_scale[:-1],
            bend=float(for_scale[-1]),
            centre=centre,
            least=typical * _SCALE_RANGE[0],
            most=min(typical * _SCALE_RANGE[1], limits.MAGNITUDE),
        )


class _State(Struct):
    regression: Regression | None = None


class Ridge(Learner[_State]):
    def __init__(self, config: ModelConfig, listed: Sequence[str] | None) -> None:
        features = Features(listed, most=MOST_FEATURES)
        super().__init__(_State(), features, config.update_every or UPDATE_EVERY)
        self._config = config

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        fit = self._state.regression and self._state.regression.fit
        if not (fit and rows):
            return [None] * len(rows)
        x = as_matrix(rows)
        mean = fit.mean(x)
        pairs = zip(mean.tolist(), fit.scale(x, mean).tolist(), strict=True)
        return [pair if abs(pair[0]) <= limits.MAGNITUDE else None for pair in pairs]

    def _update(self, rows: list[Row], labels: list[Any]) -> bool:
        x, y, state = as_matrix(rows), np.array(labels, float), self._state
        state.regression = state.regression or Regression.start(x, y)
        return state.regression.update(x, y, self._config)
