"""What the scores share whose threshold is a probability that selects."""

import math
from typing import Final

import numpy as np

from onlinesci.method.evidence import Floats, Rows
from onlinesci.method.scores.base import Chances, Forecast, Score
from onlinesci.method.settings import Spec
from onlinesci.records import LabelValue

SPELLING: Final = "a label that spelled its class another way was counted as an error"


class ChanceScore(Score):
    """As it stands, the threshold leaves the set as it is, so an event's evidence is its error."""

    def __init__(self, spec: Spec) -> None:
        self.lowest, self.bound, self.prior = 0.0, 1.0, 1.0 - spec.task.alpha
        self.in_scales, self.by_chance = False, True
        self.whole = None
        self.mended = set()

    def strength(self, forecast: Forecast) -> float:
        return forecast.chance or 0.0

    def evidence(self, forecast: Forecast, label: LabelValue) -> tuple[float, float]:
        return self.error(self.make_set(forecast, 0.0), label), forecast.scale or 1.0

    def errors_at(self, threshold: float, score: Floats, scale: Floats) -> Floats:
        return score

    def lowest_threshold(self, rows: Rows, alpha: float, needed: int) -> float | None:
        order = np.argsort(-rows[:, 0], kind="stable")
        ranked, errors, counts = rows[order, 0], rows[order, 1], np.arange(1, len(order) + 1)
        below = np.append(ranked[1:], np.nextafter(ranked[-1:], -1))  # a tie cannot be split
        fits = (np.cumsum(errors) <= alpha * counts) & (counts >= needed) & (ranked > below)
        if not fits.any():
            return None
        last = np.flatnonzero(fits)[-1]
        between = float(ranked[last] + below[last]) / 2
        return max(0.0, min(between, math.nextafter(ranked[last], -1)))

    def right_answers(self, rows: Rows) -> float:
        found = rows[rows[:, 0] > -math.inf]
        return float((1 - self.errors_at(1.0, found[:, 1], found[:, 2])).sum())

    def missed_by_aci(
        self, forecast: Forecast, chances: Chances | None, threshold: float, label: LabelValue
    ) -> float:
        """Its set holds each outcome whose probability is at least 1 − q."""
        return 0.0 if 1 - self.chance_of(forecast, chances, label) <= threshold else 1.0

    def chance_of(self, forecast: Forecast, chances: Chances | None, label: LabelValue) -> float:
        chance = self.strength(forecast)
        return 1 - chance if self.error(self.make_set(forecast, 0.0), label) else chance
