"""MAPIE's `TimeSeriesRegressor`, prefit on the given forecasts."""

import warnings
from importlib.util import find_spec
from typing import Any, Final, Literal

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from onlinesci.experiments.compare.replay import whole_lines
from onlinesci.experiments.streams import Floats

MAPIE_MISSING: Final = "the comparison needs MAPIE: pip install 'onlinesci[compare]'"
GAMMA: Final = 0.05  # ACI's step in MAPIE's tutorial


def has_mapie() -> bool:
    return find_spec("mapie") is not None


class _Given(RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """A fitted model whose one feature is its forecast."""

    def fit(self, features: Floats, labels: Floats) -> "_Given":
        self.fitted_ = True
        return self

    def predict(self, features: Floats) -> Floats:
        return features[:, 0]


class Mapie:
    """Calibrates on the first `window` labels, and then keeps that many of the latest."""

    def __init__(
        self, alpha: float, method: Literal["aci", "enbpi"], window: int, gamma: float = GAMMA
    ) -> None:
        self._confidence, self._method = 1 - alpha, method
        self._window, self._gamma = window, gamma
        self._first: list[tuple[float, float]] = []
        self._features: Floats = np.empty((0, 1))
        self._regressor: Any = None

    def intervals(self, forecasts: Floats) -> Floats:
        self._features = forecasts[:, None]
        if self._regressor is None:
            return whole_lines(len(forecasts))
        _, ends = self._regressor.predict(
            self._features, confidence_level=self._confidence, allow_infinite_bounds=True
        )
        return np.asarray(ends[:, :, 0])

    def learn(self, labels: Floats) -> None:
        if self._regressor is None:
            self._first += zip(self._features[:, 0], labels, strict=True)
            if len(self._first) >= self._window:
                self._calibrate(np.array(self._first[-self._window :]))
            return
        if self._method == "aci":  # first, or a label would be judged by an interval that knows it
            self._regressor.adapt_conformal_inference(self._features, labels, gamma=self._gamma)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*This function behavior has been changed")
            self._regressor.update(self._features, labels)

    def _calibrate(self, rows: Floats) -> None:
        from mapie.regression import TimeSeriesRegressor

        data = rows[:, :1], rows[:, 1]
        self._regressor = TimeSeriesRegressor(_Given().fit(*data), self._method, cv="prefit")
        self._regressor.fit(*data)
