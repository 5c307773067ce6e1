"""`by_prediction`: the chance of a label beyond a limit is above the threshold."""

from onlinesci.method.rules.base import OneLimit
from onlinesci.method.scores.exceedance import Exceedance
from onlinesci.method.settings import Spec


class ByPrediction(OneLimit):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.score = Exceedance(spec, self.sign, self.limit)
        self.reads = {"prediction": False, "probability": False}  # either will do
