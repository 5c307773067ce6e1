"""`max_width`: the event's interval is shorter than a limit."""

from onlinesci.method.rules.base import Plain
from onlinesci.method.scores import interval_score
from onlinesci.method.scores.base import Forecast
from onlinesci.method.settings import Spec


class MaxWidth(Plain):
    keys = ("at_most",)
    regression_only = True

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.score = self._intervals = interval_score(spec)
        self.informative = True

    def check(self, spec: Spec) -> None:
        select = spec.select
        if select.at_least is not None or select.at_most is None or select.at_most <= 0:
            raise ValueError("the max_width rule needs a positive select.at_most, alone")
        if spec.task.side != "both":
            raise ValueError('the max_width rule needs two-sided sets: task.side = "both"')

    def strength(self, forecast: Forecast) -> float:
        low, high = forecast.ends or (0.0, 0.0)
        return self._intervals.level((self.high - (high - low)) / (2 * (forecast.scale or 1.0)))
