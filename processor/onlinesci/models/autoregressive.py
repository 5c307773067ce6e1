"""AR(d): ridge regression of a stream's label on its d latest known labels."""

import struct
from bisect import bisect
from collections.abc import Sequence
from operator import mul
from typing import Any, Final

import numpy as np
from msgspec import Struct

from onlinesci import limits
from onlinesci.config.model import ModelConfig
from onlinesci.models.base import Forecast, Row
from onlinesci.models.features import Features, Layout, as_matrix
from onlinesci.models.learner import Learner
from onlinesci.models.ridge import UPDATE_EVERY, Regression
from onlinesci.records import LabelValue

ORDER: Final = 26  # a day of hours, and the two before that show how yesterday's hour was reached

_pack = struct.Struct("<d").pack


class _State(Struct):
    numbers: list[int]  # of the latest labelled events, ascending
    lags: bytes = b""  # their labels
    regression: Regression | None = None


class Autoregressive(Learner[_State]):
    """An event's row is the labels known when it was decided, so training sees the same delay.

    Events are predicted one at a time, where plain Python is quicker than numpy.
    """

    def __init__(self, config: ModelConfig) -> None:
        self._order = order = config.order or ORDER
        features = Features(None, Layout(order))
        super().__init__(_State([]), features, config.update_every or UPDATE_EVERY)
        self._config = config
        self._unpack = struct.Struct(f"<{order}d").unpack

    def encode(self, features: Any) -> Row:
        return self._state.lags

    def lookahead(self) -> int:
        return 1

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        return [self._forecast(row) for row in rows]

    def _forecast(self, row: Row) -> Forecast | None:
        fit = self._state.regression and self._state.regression.fit
        if not fit or len(row) != 8 * self._order:
            return None
        lags: Sequence[float] = self._unpack(row)
        lowest, highest = self._limits
        if min(lags) < lowest or max(lags) > highest:
            lags = [lag if lowest <= lag <= highest else fit.centre for lag in lags]
        mean = fit.level + sum(map(mul, lags, self._slopes))
        scale = fit.base + sum(map(mul, lags, self._scale_slopes))
        scale += fit.bend * abs(mean - fit.centre)
        if not abs(mean) <= limits.MAGNITUDE:
            return None
        return mean, fit.least if scale < fit.least else scale if scale < fit.most else fit.most

    def _take(self, row: Row, label: LabelValue, number: int) -> None:
        state = self._state
        numbers, lags = state.numbers, state.lags
        place = bisect(numbers, number)
        if place == len(numbers):
            lags += _pack(label)
        else:
            lags = lags[: 8 * place] + _pack(label) + lags[8 * place :]
        numbers.insert(place, number)
        if len(numbers) > self._order:
            del numbers[0]
            lags = lags[8:]
        state.lags = lags
        super()._take(row, label, number)

    def _update(self, rows: list[Row], labels: list[Any]) -> bool:
        x, y, state = as_matrix(rows), np.array(labels, float), self._state
        state.regression = state.regression or Regression.start(x, y)
        changed = state.regression.update(x, y, self._config)
        self._restored()
        # Even with no new fit the limits may have moved, and the forecasts with them.
        return changed or self.version > 0

    def _restored(self) -> None:
        regression = self._state.regression
        if regression and regression.fit:
            self._slopes: list[float] = regression.fit.slopes.tolist()
            self._scale_slopes: list[float] = regression.fit.scale_slopes.tolist()
            lowest, highest = regression.fence.limits()
            self._limits = float(lowest[-1]), float(highest[-1])
