"""Gaussian naive Bayes, from each class's running mean and variance."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Final

import numpy as np
from msgspec import Struct

from onlinesci import limits
from onlinesci.config.model import ModelConfig
from onlinesci.models.base import Forecast, Row
from onlinesci.models.features import Features, Floats, as_matrix
from onlinesci.models.fence import CLASSIFIER_REACH, Fence
from onlinesci.models.learner import Learner

UPDATE_EVERY: Final = 100
_SMOOTHING: Final = 1e-9  # of the largest variance, added to each, as scikit-learn does


class _Moments(Struct):
    count: int
    mean: np.ndarray
    squares: np.ndarray  # about the mean

    @staticmethod
    def of(x: Floats) -> "_Moments":
        mean = x.mean(axis=0)
        return _Moments(len(x), mean, np.square(x - mean).sum(axis=0))

    def merge(self, other: "_Moments") -> "_Moments":
        count, shift = self.count + other.count, other.mean - self.mean
        between = np.square(shift) * (self.count * other.count / count)
        mean = self.mean + shift * (other.count / count)
        return _Moments(count, mean, self.squares + other.squares + between)


class _State(Struct):
    classes: dict[str, _Moments]
    overall: _Moments | None = None
    fence: Fence | None = None


class NaiveBayes(Learner[_State]):
    """Predicts once it has seen two classes."""

    def __init__(self, config: ModelConfig, listed: Sequence[str] | None) -> None:
        super().__init__(_State({}), Features(listed), config.update_every or UPDATE_EVERY)

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        classes, overall = self._state.classes, self._state.overall
        if not (rows and self.version and overall):
            return [None] * len(rows)
        x = as_matrix(rows)
        floor = max(_SMOOTHING * overall.squares.max() / overall.count, 1e-100)
        scores = np.empty((len(rows), len(classes)))
        for column, moments in enumerate(classes.values()):
            variance = moments.squares / moments.count + floor
            distance = (np.square(x - moments.mean) / variance).sum(axis=1)
            scores[:, column] = 2 * np.log(moments.count) - np.log(variance).sum() - distance
        odds = np.exp(0.5 * (scores - scores.max(axis=1, keepdims=True)))
        shares = odds / odds.sum(axis=1, keepdims=True)
        return [dict(zip(classes, row, strict=True)) for row in shares.tolist()]

    def _update(self, rows: list[Row], labels: list[Any]) -> bool:
        x, state = as_matrix(rows), self._state
        state.fence = state.fence or Fence.around(x, CLASSIFIER_REACH)
        places = defaultdict(list)
        for place in np.flatnonzero(state.fence.admit(x)).tolist():
            places[labels[place]].append(place)
        changed = False
        for name, members in places.items():
            known = state.classes.get(name)
            if known or len(state.classes) < limits.CLASSES:
                added = _Moments.of(x[members])
                state.classes[name] = known.merge(added) if known else added
                state.overall = state.overall.merge(added) if state.overall else added
                changed = True
        return changed and len(state.classes) > 1
