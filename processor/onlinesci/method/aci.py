"""The comparison: adaptive conformal inference with decaying steps, calibrated on every event.

This is the same recursion (Angelopoulos, Barber and Bates, 2024), moved by every label whether or
not the event was selected. Its errors are counted on the events that OnlineSCI selected.
"""

from onlinesci.method.scores.base import Chances, Forecast, Score
from onlinesci.method.threshold import Epoch
from onlinesci.records import LabelValue


class Aci:
    def __init__(self, score: Score, like: Epoch) -> None:
        """An interval's threshold starts as `like` did; one on 1 − π(y|x) has its own scale."""
        self.score = score
        if score.by_chance:
            self.epoch = Epoch(like.alpha, 0.5, 0.5, 0.75)
        else:
            self.epoch = Epoch(like.alpha, like.threshold, like.step, like.decay, like.clock)
            self.epoch.lowest = like.lowest
        self.settled = 0  # of the selected events
        self.errors = 0.0

    def issue(self) -> float:
        self.epoch.select()
        return self.epoch.threshold

    def settle(
        self, issued: float, forecast: Forecast, chances: Chances | None, label: LabelValue
    ) -> float:
        error = self.score.missed_by_aci(forecast, chances, issued, label)
        self.epoch.settle(error, issued)
        return error
