"""One stream under one selection: decide, settle, and keep the books.

The threshold moves by the paper's recursion, the budget brakes it, and a policy opens its epochs.
"""

from typing import Final

from onlinesci.method.backlog import Backlog
from onlinesci.method.budget import HEAVY, Budget, brake
from onlinesci.method.course import Course, Method
from onlinesci.method.evidence import Rows
from onlinesci.method.lifecycle import Cause, State
from onlinesci.method.policies.base import Policy, Spell
from onlinesci.method.policies.budgeted import Budgeted
from onlinesci.method.policies.unbudgeted import Unbudgeted
from onlinesci.method.saving import Saved, restore_fields, save_fields
from onlinesci.method.threshold import Plan, load_epoch

_SAVED: Final = (
    "selected", "settled", "errors", "expired", "restarts", "past_ceiling", "warmup_left",
    "countdown", "peak", "reviewed_selected", "reviewed_labels", "overheard", "held_back",
    "corrected",
)  # fmt: skip


class Calibrator(Course):
    def __init__(self, method: Method) -> None:
        super().__init__(method)
        spec = method.spec
        self.policy: Policy = Budgeted(method) if spec.budget_tunes else Unbudgeted(self.started)
        self.budget = Budget(spec.budget.errors) if spec.budgeted else None
        self.backlog = Backlog()
        self._tunes = spec.budget_tunes
        self._watches = spec.restart.on_change
        self._late_share = 0.25 if method.informative else 1.0  # of D, in the slack
        self.reviewed_selected = 0
        self.reviewed_labels = 0
        self.held_back = 0  # by the brake, since the last review

    def select(self, strength: float) -> float | None:
        """Decide on an event that the rule admits. Returns the threshold to make its set with."""
        bound = self.method.score.bound
        if self.peak < strength <= bound:
            self.peak = strength
        self.countdown -= 1
        if self.countdown <= 0:
            self._review()
        epoch, budget = self.epoch, self.budget
        threshold = epoch.threshold
        if strength <= threshold or epoch.waiting >= epoch.allowance + epoch.settled:
            return None
        if budget is not None:
            budget.count(1)
            is_informative = self.method.informative
            if is_informative or budget.errors > budget.allowed:
                threshold = self._braked(budget, strength)
                if strength <= threshold:
                    self.held_back += 1
                    return None
            if is_informative:
                threshold = self.policy.issued(self, budget, threshold, strength)
        self.selected += 1
        epoch.select()
        if budget is not None:
            waiting = self.selected - self.settled - self.expired
            self.backlog.select(waiting)
            if (late := self._late_share * waiting) > budget.backlog:
                budget.backlog = late
            if threshold < bound:
                budget.risk(self._at_stake())
        return threshold

    def settle(self, number: int, error: float, issued: float) -> None:
        """Settle an event into the epoch that decided it, whose unbraked threshold was `issued`."""
        self.settled += 1
        self.errors += error
        self.recent.add(error)
        epoch, budget = self.retired.get(number, self.epoch), self.budget
        epoch.settle(error, issued)
        if budget is not None:
            budget.settle(error, epoch.alpha)
        if epoch is not self.epoch:
            self.release(number)
        elif self._watches and not self.stopped and self._changed(error):
            self.restarts += 1
            self.open(Plan(epoch.threshold, epoch.step, epoch.decay, epoch.clock, epoch.unit))
        else:
            self.policy.settled(self, error, budget)
        if budget is not None and self.backlog.close():
            self._end_round(budget)

    def expire(self, number: int) -> None:
        self.expired += 1
        self.retired.get(number, self.epoch).expire()
        if number in self.retired:
            self.release(number)
        if self.budget is not None and self.backlog.close():
            self._end_round(self.budget)

    def expect_lag(self, selections: int) -> None:
        """Cap the steps as if this many selections waited at once."""
        self.epoch.most_waiting = max(self.epoch.most_waiting, selections)
        self.backlog.current = max(self.backlog.current, selections)

    def observe(self, strength: float, score: float, scale: float) -> None:
        """Take a labelled event as evidence: in warm-up, and if it `listens`."""
        self.evidence.add(strength, score, scale)
        if self.warmup_left:
            self.warmup_left -= 1
            if not self.warmup_left:
                self.policy.warmed(self)

    def start_from(self, holdout: Rows) -> None:
        """Tune on all of a holdout. One with too few labels only shortens the warm-up."""
        if not self.warmup_left:
            return
        size, self.evidence.size = self.evidence.size, max(len(holdout), 1)
        for strength, score, scale in holdout.tolist():
            self.evidence.add(strength, score, scale)
        self.warmup_left -= len(holdout)
        if self.warmup_left <= 0 or len(holdout) >= 4 / self.method.alpha:
            self.warmup_left = 0
            self.policy.warmed(self)
        self.evidence.size = size

    def restart(self, threshold: float | None = None) -> None:
        """Start again by hand: at `threshold`, as configured, or else with a new warm-up."""
        self.restarts += 1
        if threshold is None:
            self.evidence.clear()
            self._start_as_configured()
            self.countdown = 2 * self.method.interval
        else:
            self.open(self.policy.plan_at(self, threshold))
            self.warmup_left = 0
            self.policy.overruled(tuned=True)

    def restart_as(self, new: "Calibrator") -> None:
        """Start again as a new stream does, which a holdout may have tuned. Debts are forgiven."""
        self.restart()
        self.overheard, self.corrected = 0, new.corrected
        if new.started and not self.started:
            e = new.epoch
            self.open(Plan(e.threshold, e.step, e.decay, e.clock, e.unit))
            self.policy, self.warmup_left = new.policy, new.warmup_left
        self._open_budget()

    def reconfigure(self, scores_changed: bool) -> None:
        """Settings have changed: go on from the present threshold, in a new epoch."""
        if scores_changed:
            self.evidence.clear()
        self.corrected = self.corrected and self.method.corrected
        if not self.started or self.epoch.threshold >= self.method.score.bound:
            self._start_as_configured()
        else:
            given = self.method.spec.threshold.given
            self.open(self.policy.plan_at(self, self.epoch.threshold))
            self.warmup_left = 0 if given else self.warmup_left
            self.policy.overruled(tuned=given or None)
        if scores_changed and self.budget:  # a wider range of labels can make any waiting set wrong
            at_risk = self.budget.excess() + self._at_stake()
            self.budget.headroom = max(self.budget.headroom, at_risk)

    def fcp_bound(self) -> float | None:
        """The lower of the paper's bound, summed over the epochs, and the budget's."""
        live = [self.epoch, *self.retired.values()]
        ceiling = self.past_ceiling + sum(epoch.ceiling() for epoch in live)
        if self.budget is not None:
            ceiling = min(ceiling, self.budget.ceiling())
        return ceiling / self.settled if self.settled else None

    def listens(self) -> bool:
        """Whether its policy reads the evidence after the warm-up."""
        if self.method.informative or not self._tunes:
            return self.method.informative
        if not self.corrected or self.epoch.unit != 1.0:
            return True
        return self.budget is not None and self.budget.spent() > HEAVY / 2

    @property
    def spent(self) -> float | None:
        return None if self.budget is None else self.budget.spent()

    @property
    def silent(self) -> bool:
        is_held = self.state in (State.SILENT, State.OUT_OF_REACH)
        return self.budget is not None and (is_held or self.budget.spent() >= 1)

    def _braked(self, budget: Budget, strength: float) -> float:
        method, epoch, spent = self.method, self.epoch, budget.spent()
        if spent >= 1.0:
            return max(epoch.threshold, method.score.bound)
        threshold = self.policy.least(self, budget) if method.informative else epoch.threshold
        if not spent:
            return threshold
        pull = epoch.unit * (2.0 if method.informative else 1.0)
        braked = brake(threshold, spent, pull if method.score.in_scales else None)
        if not method.informative:
            return braked
        return min(braked, self.policy.most(self, threshold, strength, spent))

    def _at_stake(self) -> float:
        stake = (1.0 - self.epoch.alpha) * self.epoch.waiting
        if self.retired:
            for epoch in self.retired.values():
                stake += (1 - epoch.alpha) * epoch.waiting
        return stake

    def _changed(self, error: float) -> bool:
        """A rate that has been far below α all along has not halved."""
        recent, epoch = self.recent, self.epoch
        if not recent.changed(error, epoch.alpha):
            return False
        if recent.rise > recent.fall or epoch.errors >= epoch.alpha * epoch.settled / 2:
            return True
        self.method.mended.add("restart.on_change took a steady low error rate for a change")
        recent.rearm()
        return False

    def _end_round(self, budget: Budget) -> None:
        """After a label outage D falls again: in the steps, and in the slack as debts allow."""
        epoch, most = self.epoch, self.backlog.most
        needed = max(self._late_share * most, budget.excess() / HEAVY)
        budget.backlog = min(budget.backlog, needed)
        is_capped = epoch.last_step == epoch.step / epoch.most_waiting
        if is_capped and 4 * most <= epoch.most_waiting and self.state is State.RUNNING:
            clock = epoch.clock + epoch.settled
            self.open(Plan(epoch.threshold, epoch.step, epoch.decay, clock, epoch.unit))

    def _review(self) -> None:
        selected, spent = self.selected - self.reviewed_selected, self.spent or 0.0
        labels = self.evidence.total - self.reviewed_labels
        held_back = self.held_back / max(self.held_back + selected, 1)
        self.policy.review(self, Spell(not selected, not labels, spent, held_back, labels))
        if spent < HEAVY or selected > max(self.held_back, self.method.interval // 20):
            self.move(Cause.RECOVER)
        elif self.held_back > 10 * selected:
            self.move(Cause.SPEND)
        self.countdown, self.peak, self.held_back = self.method.interval, 0.0, 0
        self.reviewed_selected, self.reviewed_labels = self.selected, self.evidence.total

    def _start_as_configured(self) -> None:
        method = self.method
        given = method.spec.threshold.given
        self.open(method.configured(), Cause.START if given else Cause.RESET)
        self.warmup_left = 0 if given else method.warmup
        self.policy.overruled(tuned=given)

    def _open_budget(self) -> None:
        """With no excess: errors from before stay in the FCP and its bound, and brake nothing."""
        if self.budget is not None:
            self.budget = Budget(self.budget.fixed)
            self.budget.errors = self.budget.allowed = self.errors
            self.budget.risk(self._at_stake())

    def save(self, full: bool) -> Saved:
        return [
            save_fields(self, _SAVED),
            self.state.value,
            [epoch.save() for epoch in (*self.retired.values(), self.epoch)],
            self.recent.save(),
            self.evidence.save(full),
            [self._tunes, self.policy.save()],
            self.budget and [self.budget.save(), self.backlog.save()],
        ]

    def load(self, saved: Saved) -> None:
        """The budget, and with it the policy, may have been turned on or off since."""
        fields, state, epochs, recent, evidence, policy, books = saved
        restore_fields(self, _SAVED, fields)
        self.state = State(state)
        *retired, self.epoch = map(load_epoch, epochs)
        self.retired = {epoch.number: epoch for epoch in retired}
        self.recent.load(recent)
        self.evidence.load(*evidence)
        if policy[0] == self._tunes:
            self.policy.load(policy[1])
        else:
            self.policy.overruled(tuned=self.started and not self.guessing)
        if books is None:
            self._open_budget()
        elif self.budget is None:
            self.move(Cause.RECOVER)
        else:
            self.budget.load(books[0])
            self.backlog.load(books[1])
