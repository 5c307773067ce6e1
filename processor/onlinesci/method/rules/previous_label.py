"""`previous_label`: the label of the stream's latest labelled event is in a range."""

from onlinesci.method.rules.base import Plain
from onlinesci.method.scores.base import Forecast
from onlinesci.records import Covariate, LabelValue


class PreviousLabel(Plain):
    keys = ("at_least", "at_most")
    regression_only = True

    def admits(self, covariate: Covariate, forecast: Forecast, previous: LabelValue | None) -> bool:
        return previous is not None and self.low <= float(previous) <= self.high
