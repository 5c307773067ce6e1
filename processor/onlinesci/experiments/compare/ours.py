"""OnlineSCI as a user drives it."""

import math

import numpy as np

from onlinesci.api import OnlineSCI
from onlinesci.experiments.compare.replay import WHOLE_LINE
from onlinesci.experiments.runs import Sections
from onlinesci.experiments.streams import Floats
from onlinesci.records import Interval


class Ours:
    """An event that gets no interval counts as having got the whole line."""

    def __init__(self, alpha: float, sections: Sections) -> None:
        self._sci = OnlineSCI({"task": {"kind": "regression", "alpha": alpha}, **sections})
        self._settled = 0

    def intervals(self, forecasts: Floats) -> Floats:
        events = enumerate(forecasts.tolist(), self._settled)
        return np.array([self._decide(event, forecast) for event, forecast in events])

    def learn(self, labels: Floats) -> None:
        for label in labels.tolist():
            self._sci.settle(self._settled, label)
            self._settled += 1

    def _decide(self, event: int, forecast: float) -> tuple[float, float]:
        made = self._sci.decide(event, prediction=forecast)
        if made is None:
            return WHOLE_LINE
        assert isinstance(made.set, Interval)
        lower, upper = made.set.lower, made.set.upper
        return -math.inf if lower is None else lower, math.inf if upper is None else upper
