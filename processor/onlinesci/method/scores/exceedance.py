"""Selection by prediction: the set is all that lies strictly beyond a limit."""

from statistics import NormalDist
from typing import Any, Final

from onlinesci.method.scores.base import Forecast
from onlinesci.method.scores.chance import ChanceScore
from onlinesci.method.scores.label_range import LabelRange
from onlinesci.method.settings import Spec
from onlinesci.records import Classes, Interval, LabelValue

_NORMAL: Final = NormalDist()


class Exceedance(ChanceScore):
    def __init__(self, spec: Spec, sign: float, limit: float) -> None:
        """`sign` is +1 for above the limit, and −1 for below it."""
        super().__init__(spec)
        self.sign, self.limit = sign, limit
        self.range = LabelRange(spec.task)
        self.reads_labels = not self.range.is_line

    def known(self, label: LabelValue) -> LabelValue:
        return self.range.check(label)

    def strength(self, forecast: Forecast) -> float:
        if forecast.chance is not None:
            return forecast.chance
        return _NORMAL.cdf(self.sign * (forecast.centre - self.limit) / (forecast.scale or 1.0))

    def make_set(self, forecast: Forecast, threshold: float) -> Interval | Classes:
        ends = (self.limit, None) if self.sign > 0 else (None, self.limit)
        return self.range.cut(*ends)

    def error(self, emitted: Any, label: Any) -> float:
        beyond = label > emitted.lower if self.sign > 0 else label < emitted.upper
        return 0.0 if beyond else 1.0
