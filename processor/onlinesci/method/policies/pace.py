"""How a self-tuned stream spends its budget: what is added to the threshold, and to the brake.

None of this bears on the guarantee. It is there so that the budget lasts, and is paid back.
"""

import math
from typing import Final

import numpy as np

from onlinesci.method.budget import Budget
from onlinesci.method.course import Course, Method
from onlinesci.method.evidence import Rows
from onlinesci.method.policies.base import Spell
from onlinesci.method.saving import Saved, restore_fields, save_fields

_CAUTION: Final = 1.5
_MOST_CAUTION: Final = 2.0
_IN_SCALES: Final = 1.25  # the most that caution adds to the threshold that selects
_SPARE: Final = 3.0  # what a unit of it adds to the threshold of the set, where there is room
_PROOF: Final = 0.3  # what a held-back alert counts for, beside one that was sent
_ERROR_COST: Final = 0.15  # in right answers
_ENOUGH: Final = 50  # events
_SAVED: Final = ("floor", "safe", "top", "proven", "run", "run_at", "quiet_reviews")


class Pace:
    def __init__(self, method: Method) -> None:
        self._method = method
        self.floor = method.score.lowest  # for a probability: q is not let below it
        self.safe = method.score.bound  # above it, at well under α
        self.top = 0.0  # the highest strength that is to be had
        self.proven = 0.0  # in errors: the margin that held-back alerts have earned by being right
        self.run = 0.0  # recent alerts, fading as labels come
        self.run_at = 0  # the labels that it has faded by
        self.quiet_reviews = 0  # in a row

    def least(self, course: Course, budget: Budget) -> float:
        """The threshold before the brake.

        Alerts on a forecast err in runs, as on a day when it is wrong throughout. So their bar
        rises with each one that waits, by less as the stream's record grows.
        """
        threshold = course.epoch.threshold
        if not course.alerting:
            return threshold
        caution = self._caution(course, budget)
        if self._method.score.in_scales:
            return threshold + _IN_SCALES * min(caution, 1.0)
        return 1 - (1 - threshold) * math.exp(-caution)

    def issued(self, course: Course, budget: Budget, threshold: float, strength: float) -> float:
        """A bound that clears its limit with room to spare gives some of that room to caution."""
        if not course.alerting:
            return threshold
        spare = _SPARE * self._caution(course, budget) if self._method.score.in_scales else 0.0
        self.run, self.run_at = self._recent(course) + 1, course.evidence.total
        return threshold + min(spare, 0.9 * (strength - threshold))

    def most(self, course: Course, threshold: float, strength: float, spent: float) -> float:
        """How far the brake need go: a stream that selects nothing pays nothing back."""
        if course.alerting and self._method.score.in_scales:
            return max(threshold, course.epoch.threshold - math.log(1 - spent))  # see `issued`
        if course.alerting:
            return math.inf
        self.top = max(self.top, strength, threshold)
        return max(threshold, min(self.top - (self.top - threshold) * (1 - spent) ** 2, self.safe))

    def review(self, course: Course, rows: Rows, spell: Spell) -> None:
        """While errors are few, q sinks. Past a mass of weak events and with labels late, it would
        let in more errors at once than could be paid back. So it stops above events that are nearly
        all wrong, and never stays where the evidence errs at over twice α.
        """
        score, alpha = self._method.score, self._method.alpha
        self.top = course.peak if spell.quiet else max(self.top, course.peak)
        self.quiet_reviews = self.quiet_reviews + 1 if spell.quiet else 0
        if course.alerting and spell.labels:
            threshold, new = course.epoch.threshold, rows[-spell.labels :]
            new = new[new[:, 0] > threshold]
            earned = 2 * alpha * len(new) - score.errors_at(threshold, new[:, 1], new[:, 2]).sum()
            self.proven = max(0.0, self.proven + _PROOF * spell.held_back * float(earned))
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

    def _caution(self, course: Course, budget: Budget) -> float:
        margin = 4 + budget.allowed / 4 - budget.excess() + self.proven  # up to a rate of 1.25 α
        waiting = min(course.waiting, self._recent(course), 12)  # a lost label is no part of a run
        return min(_CAUTION * (2 + waiting) / max(margin, 0.5), _MOST_CAUTION)

    def _recent(self, course: Course) -> float:
        return self.run * math.exp((self.run_at - course.evidence.total) / 48)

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
