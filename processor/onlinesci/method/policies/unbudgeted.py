"""Tuning and restart for a stream that the error budget does not tune.

With no budget each failed restart costs errors for good, so restarts back off. Stored state and
journals depend on every number here: runs that began without the budget go on under this policy.
"""

from typing import Final

from onlinesci.method import tuning
from onlinesci.method.budget import Budget
from onlinesci.method.course import Course
from onlinesci.method.lifecycle import Cause, State
from onlinesci.method.policies.base import Policy, Spell
from onlinesci.method.saving import Saved, restore_fields, save_fields
from onlinesci.method.threshold import Plan

_MOST_STRIKES: Final = 12
_OUTGROWN: Final = 5.0  # a threshold that calls for this many times its step gets a new one
_SAVED: Final = ("tuned", "hold", "strikes")
_BLIND: Final = "a stream that had labels for unselected events started from a guess"


class Unbudgeted(Policy):
    def __init__(self, tuned: bool) -> None:
        self.tuned = tuned
        self.hold = 0  # reviews to sit out before the next restart
        self.strikes = 0  # starts in a row that came to nothing

    def warmed(self, course: Course) -> None:
        self.hold = 0
        self._consider(course, Spell(quiet=not course.started, unlabelled=False))
        if not course.method.informative:
            course.evidence.clear()

    def review(self, course: Course, spell: Spell) -> None:
        self.hold = max(0, self.hold - 1)
        if course.warmup_left:
            if not course.started or (spell.quiet and not course.epoch.waiting):
                self._probe(course)
        elif course.method.informative:
            self._consider(course, spell)

    def settled(self, course: Course, error: float, budget: Budget | None) -> None:
        method, epoch = course.method, course.epoch
        if method.informative:
            if course.stopped and course.state not in (State.FROZEN, State.OUT_OF_REACH):
                course.move(Cause.FREEZE)
                self._consider(course, Spell(quiet=True, unlabelled=False))
        elif error and epoch.threshold > 1.5 * epoch.step:
            self._resize_step(course)

    def plan_at(self, course: Course, threshold: float) -> Plan:
        method = course.method
        if not method.spec.threshold.given:
            return tuning.plan_at(method, threshold)
        plan = method.configured()
        return Plan(threshold, plan.step, plan.decay, plan.clock)

    def overruled(self, tuned: bool | None) -> None:
        self.strikes = self.hold = 0
        self.tuned = self.tuned if tuned is None else tuned

    def save(self) -> Saved:
        return save_fields(self, _SAVED)

    def load(self, saved: Saved) -> None:
        restore_fields(self, _SAVED, saved)

    def _consider(self, course: Course, spell: Spell) -> None:
        """Tune, restart, report a freeze, or leave all as it is."""
        method, stopped = course.method, course.stopped
        was_critical = course.state is State.OUT_OF_REACH
        if spell.quiet and spell.unlabelled and not course.epoch.waiting:
            if not was_critical:
                course.move(Cause.FREEZE if stopped else Cause.CLEAR)
            self._probe(course)  # no evidence will come until something is selected
            return
        rows, strikes = course.evidence.rows(), self.strikes + 2 * was_critical
        found = tuning.diagnose(method, rows, method.alpha, course.epoch.threshold, strikes)
        frozen = stopped or found.starved
        critical = found.critical and (stopped or spell.quiet)
        course.move(Cause.FAIL if critical else Cause.FREEZE if frozen else Cause.CLEAR)
        if found.threshold is None:
            if stopped and not found.critical:
                self._guess(course)
        elif not self.tuned:
            course.open(tuning.trials(method, rows, found.threshold)[0].plan)
            self.tuned, course.warmup_left = True, 0
        elif frozen and self._may_restart(course):
            course.open(_gentler(course, tuning.trials(method, rows, found.threshold)[0].plan))

    def _probe(self, course: Course) -> None:
        """Only a stream whose labels have all been of selected events needs to."""
        if not course.overheard:
            self._guess(course)
        elif _would_guess(course, tuning.guess(course.method, course.peak)):
            course.method.mended.add(_BLIND)

    def _guess(self, course: Course) -> None:
        method = course.method
        threshold = tuning.guess(method, course.peak)
        if course.overheard and threshold != method.score.prior:
            method.mended.add(_BLIND)
            threshold = method.score.prior  # its evidence will say if a lower one is safe
        if not _would_guess(course, threshold):
            return
        if course.started:
            if course.state is not State.OUT_OF_REACH:
                course.move(Cause.FREEZE)
            if not self._may_restart(course):
                return
        course.open(tuning.plan_at(method, threshold), Cause.GUESS)

    def _may_restart(self, course: Course) -> bool:
        """Count a restart, unless restarts are off or the back-off since the last still runs."""
        if self.hold or not course.method.spec.restart.on_freeze:
            return False
        epoch, alpha = course.epoch, course.method.alpha
        served = epoch.settled >= 10 / alpha and epoch.errors <= 1.2 * alpha * epoch.settled
        self.strikes = 0 if served else min(self.strikes + 1, _MOST_STRIKES)
        self.hold = (1 << self.strikes) - 1
        course.restarts += 1
        return True

    def _resize_step(self, course: Course) -> None:
        """A tuned step is in proportion to the first threshold, which an odd warm-up can shrink.

        Late labels can throw q up by nearly c. That must not count, or each step would beget a
        larger one.
        """
        method, epoch = course.method, course.epoch
        if method.spec.threshold.given or not method.score.in_scales:
            return
        plan = tuning.grid(method, epoch.threshold, epoch.clock, method.score.bound)[0]
        clock = float(plan.clock)
        if plan.step * clock**-plan.decay > _OUTGROWN * epoch.step * clock**-epoch.decay:
            course.restarts += 1
            course.open(tuning.plan_at(method, epoch.threshold))


def _would_guess(course: Course, threshold: float) -> bool:
    """Whether a guess is a way out: the stream has not started, or it is stuck above it."""
    present = course.epoch.threshold
    stuck = present >= course.method.score.bound or threshold < course.peak
    return not course.started or (course.method.informative and stuck and threshold < present)


def _gentler(course: Course, plan: Plan) -> Plan:
    """After a step that threw q past B, at most half that step."""
    epoch = course.epoch
    if epoch.threshold < course.method.score.bound:
        return plan
    halved = epoch.step * float(epoch.clock + 1) ** -epoch.decay / 2
    step = min(plan.step, halved * float(plan.clock + 1) ** plan.decay)
    return Plan(plan.initial, max(step, plan.step / 8), plan.decay, plan.clock)
