"""`beyond`: the event's one-sided interval lies wholly above, or below, a limit."""

import math

from msgspec.structs import replace

from onlinesci.method.rules.base import OneLimit
from onlinesci.method.scores import interval_score
from onlinesci.method.scores.base import Forecast
from onlinesci.method.settings import Spec


class Beyond(OneLimit):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        one_sided = replace(spec.task, side="lower" if self.sign > 0 else "upper")
        self.score = self._intervals = interval_score(replace(spec, task=one_sided))
        self._least = self._intervals.radius(self.score.lowest)

    def strength(self, forecast: Forecast) -> float:
        start = forecast.centre if forecast.ends is None else forecast.ends[self.sign < 0]
        room = self.sign * (start - self.limit) / (forecast.scale or 1.0)
        return self._intervals.level(room) if room > self._least else -math.inf
