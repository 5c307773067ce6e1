"""`prediction`: the forecast, as it was given, is in a range."""

from onlinesci.method.rules.base import Plain
from onlinesci.method.scores.base import Forecast
from onlinesci.records import Covariate, LabelValue


class Prediction(Plain):
    keys = ("at_least", "at_most")
    regression_only = True

    def admits(self, covariate: Covariate, forecast: Forecast, previous: LabelValue | None) -> bool:
        return self.low <= forecast.centre <= self.high  # a rule sees it uncorrected
