"""Tuning and restart under the error budget.

The budget answers for the errors, so this policy needs no back-off: at a review
it moves the threshold to where the recent labels put it, if that is far from where it is.

After warm-up, a corrected threshold starts at what Laplace errors would need (−ln α, or −ln 2α for
one side), or at 1 − 2.5 α under `by_prediction`. Any other starts at the lowest that meets α on the
warm-up's labels. A stream is frozen when q ≥ B, or when a threshold that meets α would select over
four times as many. A spell with nothing to find is no freeze.
"""

import math
from typing import Final

import numpy as np

from onlinesci.method import tuning
from onlinesci.method.budget import HEAVY, Budget
from onlinesci.method.course import Course, Method
from onlinesci.method.evidence import Rows
from onlinesci.method.lifecycle import Cause
from onlinesci.method.policies.base import Policy, Spell
from onlinesci.method.policies.pace import Pace
from onlinesci.method.saving import Saved
from onlinesci.method.threshold import DECAY, Plan

_CLOCK: Final = 10
_STEP: Final = 6.0  # c, in spreads of the scores
_INFORMATIVE_STEP: Final = 1.0  # smaller, as one that is thrown high is slow to come down
_SPREAD: Final = math.log(5)  # from the median to the 90th percentile of Laplace errors' size
_YOUNG: Final = 2000  # settlements
_LONG: Final = 10  # reviews
_STRIKES: Final = 2  # a threshold must stand on 4 / α selections, where there are that many


class Budgeted(Policy):
    def __init__(self, method: Method) -> None:
        self._method = method
        self._pace = Pace(method)

    def warmed(self, course: Course) -> None:
        method = course.method
        if course.corrected:  # a corrected scale says more than a few labels do
            course.open(self.plan_at(course, _first_threshold(method)))
            if not method.informative:
                course.evidence.clear()
        elif method.informative and not method.score.in_scales:
            self._reconsider(course, Spell(quiet=not course.started, unlabelled=False))
        else:
            course.open(_from_scores(method, course.evidence.rows()))

    def review(self, course: Course, spell: Spell) -> None:
        if course.corrected and not (course.warmup_left or course.method.informative):
            self._unwind(course)
            if course.epoch.unit != 1 or spell.spent >= 1:
                self._refit(course, spell.spent)
            elif not spell.spent:
                course.evidence.clear()
        elif course.warmup_left or spell.unlabelled:
            is_stuck = not course.started or (spell.quiet and not course.epoch.waiting)
            if is_stuck and not course.overheard:
                self._probe(course)
        elif course.method.informative:
            self._reconsider(course, spell)
        else:
            self._refit(course, spell.spent)

    def least(self, course: Course, budget: Budget) -> float:
        return self._pace.least(course, budget)

    def most(self, course: Course, threshold: float, strength: float, spent: float) -> float:
        return self._pace.most(course, threshold, strength, spent)

    def issued(self, course: Course, budget: Budget, threshold: float, strength: float) -> float:
        return self._pace.issued(course, budget, threshold, strength)

    def settled(self, course: Course, error: float, budget: Budget | None) -> None:
        if self._method.informative:
            self._pace.settled(course, error)
            if course.stopped:
                course.move(Cause.FREEZE)
                course.countdown = 0
        elif error and budget and budget.spent() >= 1:
            course.countdown = 0  # each event until the review would get the whole line

    def plan_at(self, course: Course, threshold: float) -> Plan:
        method = course.method
        if not method.score.in_scales:
            if course.alerting:
                return Plan(threshold, 1 - threshold, DECAY, _CLOCK)
            return tuning.plan_at(method, threshold)
        if course.corrected:
            return _in_scales(method, threshold, 1.0)
        rows = course.evidence.rows()
        unit = _from_scores(method, rows).unit if len(rows) >= 10 else course.epoch.unit
        return _in_scales(method, threshold, unit)

    def overruled(self, tuned: bool | None) -> None:
        self._pace = Pace(self._method)

    def save(self) -> Saved:
        return self._pace.save()

    def load(self, saved: Saved) -> None:
        self._pace.load(saved)

    def _probe(self, course: Course) -> None:
        """Only selected events get labels, so none will come until something is selected."""
        threshold = tuning.guess(course.method, course.peak)
        if not course.started:
            course.open(self.plan_at(course, threshold), Cause.GUESS)
        elif threshold < course.peak <= course.epoch.threshold or course.stopped:
            _restart(course, self.plan_at(course, threshold), Cause.GUESS)

    def _reconsider(self, course: Course, spell: Spell) -> None:
        """Under an informative rule: is there a threshold that meets α and selects far more?"""
        method, rows, stopped = course.method, course.evidence.rows(), course.stopped
        self._pace.review(course, rows, spell)
        is_untuned = course.guessing or not course.started
        strikes = 0 if course.selected == 0 and not course.restarts else _STRIKES
        found = tuning.diagnose(method, rows, method.alpha, course.epoch.threshold, strikes)
        # A quiet spell alone is no failure: alerts are rare, and so may right answers be.
        has_given_up = self._pace.quiet_reviews >= _LONG and not (
            course.alerting and course.selected
        )
        is_stuck = stopped or has_given_up or (spell.quiet and spell.spent >= HEAVY)
        threshold, starved = found.threshold, found.starved
        if threshold is not None and course.alerting:
            # Its evidence is a few runs of like events, too little to go below the start on.
            threshold = max(threshold, _first_threshold(method))
            starved = starved and threshold < course.epoch.threshold
        if threshold is not None and (is_untuned or stopped or starved):
            if course.corrected or method.score.in_scales:
                plan = self.plan_at(course, threshold)
            else:
                plan = tuning.trials(method, rows, threshold)[0].plan
            if is_untuned:
                course.open(plan)
            else:
                _restart(course, plan, Cause.START)
        elif found.critical and is_stuck:
            course.move(Cause.FAIL)
        elif not course.started:  # too few right answers to tune on
            course.open(self.plan_at(course, method.score.prior), Cause.GUESS)
        elif stopped:
            _restart(course, self.plan_at(course, method.score.prior), Cause.GUESS)
        else:
            course.move(Cause.CLEAR)

    def _unwind(self, course: Course) -> None:
        """A corrected scale follows the errors itself. But a young stream's first errors, as of a
        model that had not yet learned, can throw q high, and it would take weeks to come down.
        """
        method, epoch, prior = self._method, course.epoch, self._method.score.prior
        settled, errors = course.recent.totals(blocks=math.ceil(0.2 / method.alpha))
        is_young = 10 / method.alpha <= settled <= epoch.settled <= course.settled < _YOUNG
        is_high = method.score.in_scales and epoch.unit == 1 and epoch.threshold > prior + 1
        if is_young and is_high and errors <= method.alpha * settled / 5:
            halfway, clock = (epoch.threshold + prior) / 2, epoch.clock + epoch.settled
            _restart(course, Plan(halfway, epoch.step, epoch.decay, clock), Cause.START, False)

    def _refit(self, course: Course, spent: float) -> None:
        """Under any other rule: have the scores left the threshold and its steps behind?"""
        method, epoch = course.method, course.epoch
        count = round(15 / method.alpha)
        if not method.score.in_scales or (spent < HEAVY and epoch.settled < count):
            return
        rows = course.evidence.rows()[-count:]
        if len(rows) < 5:
            return
        errors = method.score.errors_at(epoch.threshold, rows[:, 1], rows[:, 2])
        rate = float(errors.mean()) / method.alpha
        if rate < 0.1 or (rate > 2 and spent >= HEAVY):
            plan = _from_scores(method, rows)
            if abs(plan.initial - epoch.threshold) > plan.unit:
                _restart(course, plan, Cause.START, frozen=False)


def _restart(course: Course, plan: Plan, cause: Cause, frozen: bool = True) -> None:
    if frozen and not course.method.spec.restart.on_freeze:
        course.move(Cause.FREEZE)
    else:
        course.restarts += 1
        course.open(plan, cause)


def _first_threshold(method: Method) -> float:
    score = method.score
    if score.by_chance:  # the selected are, on average, well above it
        return max(1 - 2.5 * method.alpha, score.prior / 2)
    return score.prior


def _from_scores(method: Method, rows: Rows) -> Plan:
    """From the scores of all labelled events, whether or not a threshold would select them."""
    score = method.score
    if method.informative:
        every = rows.copy()
        every[:, 0] = np.inf
        found = score.lowest_threshold(every, method.alpha, 1)
    else:
        found = tuning.empirical_threshold(method, rows, method.alpha, math.ceil(1 / method.alpha))
    threshold = score.prior if found is None else found
    if not score.in_scales:
        return tuning.trials(method, rows, threshold)[0].plan
    ranked = np.sort(rows[:, 1])
    unit = float(ranked[len(ranked) * 9 // 10] - ranked[len(ranked) // 2]) / _SPREAD
    return _in_scales(method, threshold, min(unit or abs(threshold) or 1.0, score.bound / 10))


def _in_scales(method: Method, threshold: float, unit: float) -> Plan:
    step = _INFORMATIVE_STEP if method.informative else _STEP
    return Plan(threshold, step * unit, DECAY, _CLOCK, unit)
