"""How a self-tuned stream spends its budget: what is added to the threshold, and to the brake.

None of this bears on the guarantee. It is there so that the budget lasts, and is paid back.
"""

import math
from typing import Final

import numpy as np

from onlinesci.method.budget import Budget
from onlinesci.method.course import Course, Method
from onlinesci.method.evidence import Rows
from onlinesci.method.saving import Saved, restore_fields, save_fields

_CAUTION: Final = 1.5
_MOST_CAUTION: Final = 2.0
_IN_SCALES: Final = 1.25  # what a unit of caution adds to the threshold that selects
_SPARE: Final = 3.0  # and to the threshold of the set, where there is room
_ERROR_COST: Final = 0.15  # in right answers
_ENOUGH: Final = 50  # events
_SAVED: Final = ("floor", "safe", "top")


class Pace:
    def __init__(self, method: Method) -> None:
        self._method = method
        self.floor = method.score.lowest  # for a probability: q is not let below it
        self.safe = method.score.bound  # above it, at well under α
        self.top = 0.0  # the highest strength that is to be had

    def least(self, course: Course, budget: Budget) -> float:
        """The threshold before the brake.

        Alerts on a forecast err in runs, as on a day when it is wrong throughout. So their bar
        rises with each one that waits, by less as the stream's record grows.
        """
        threshold = course.epoch.threshold
        if not course.alerting:
            return threshold
        caution = _caution(course, budget)
        if self._method.score.in_scales:
            return threshold + _IN_SCALES * caution
        return 1 - (1 - threshold) * math.exp(-caution)

    def issued(self, course: Course, budget: Budget, threshold: float, strength: float) -> float:
        """A bound that clears its limit with room to spare gives some of that room to caution."""
        if not (course.alerting and self._method.score.in_scales):
            return threshold
        return threshold + min(_SPARE * _caution(course, budget), 0.9 * (strength - threshold))

    def most(self, course: Course, threshold: float, strength: float, spent: float) -> float:
        """How far the brake need go: a stream that selects nothing pays nothing back."""
        if course.alerting or not self._method.informative:
            return math.inf
        self.top = max(self.top, strength, threshold)
        return max(threshold, min(self.top - (self.top - threshold) * (1 - spent) ** 2, self.safe))

    def review(self, course: Course, rows: Rows, quiet: bool) -> None:
        """While errors are few, q sinks. Past a mass of weak events and with labels late, it would
        let in more errors at once than could be paid back. So it stops above events that are nearly
        all wrong, and never stays where the evidence errs at over twice α.
        """
        score, alpha = self._method.score, self._method.alpha
        self.top = course.peak if quiet else max(self.top, course.peak)
        if not score.by_chance or course.alerting or not course.started:
            return
        safe = score.lowest_threshold(rows[len(rows) // 2 :], 0.4 * alpha, math.ceil(2 / alpha))
        self.safe = score.bound if safe is None else safe
        floor = score.lowest_threshold(rows, 2 * alpha, math.ceil(1 / alpha))
        if floor is None or floor < rows[:, 0].min():  # what it has not seen is not held against it
            floor = score.lowest
        self.floor = max(floor, min(self._worthless(rows), course.epoch.threshold))
        self.settled(course, 0.0)

    def settled(self, course: Course, error: float) -> None:
        if error:  # what was safe at the last review may be so no longer
            self.safe = self._method.score.bound
        if course.epoch.threshold < self.floor > self._method.score.lowest:
            course.epoch.threshold = self.floor  # the paper's bound allows any move upwards

    def _worthless(self, rows: Rows) -> float:
        """The strength below which the evidence has too few right answers for its errors."""
        score = self._method.score
        ranked = rows[np.argsort(-rows[:, 0], kind="stable")]
        errors = score.errors_at(score.bound, ranked[:, 1], ranked[:, 2])
        gains = np.cumsum(1 - errors - _ERROR_COST * errors)
        last = int(gains.argmax())
        weaker = ranked[ranked[:, 0] < ranked[last, 0], 0]
        if len(weaker) < _ENOUGH:
            return score.lowest
        return float(ranked[last, 0] + weaker[0]) / 2

    def save(self) -> Saved:
        return save_fields(self, _SAVED)

    def load(self, saved: Saved) -> None:
        restore_fields(self, _SAVED, saved)


def _caution(course: Course, budget: Budget) -> float:
    margin = 4 + budget.allowed / 4 - budget.excess()  # errors, up to a rate of 1.25 α
    return min(_CAUTION * (2 + min(course.waiting, 12)) / max(margin, 0.5), _MOST_CAUTION)
