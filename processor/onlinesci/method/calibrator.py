"""The life of one stream's threshold: warm-up, epochs, freezing and restart.

    warm-up ── enough labels ──────────────▶ tuned epoch ◀─ restart ─ frozen
       └─ few labels come ─▶ blind epoch ─ enough labels ─┘

A blind epoch starts from what a calibrated model would need, and lets only a few selections wait
at a time. It is how a stream gets going when only selected events are ever labelled. All timing is
counted in events and labels, so that it replays exactly.
"""

import math
from typing import Any, Final

from onlinesci.config import Config
from onlinesci.method.drift import Recent
from onlinesci.method.evidence import Evidence, Rows
from onlinesci.method.restart import blind_threshold, diagnose
from onlinesci.method.saving import restore_fields, save_fields
from onlinesci.method.tasks import Task
from onlinesci.method.threshold import Epoch, load_epoch
from onlinesci.method.tuning import DECAY, Plan, grid, trials

_BLIND_WAITING: Final = 20  # plus one for each settlement, so the allowance doubles each round
_MOST_STRIKES: Final = 12
_OUTGROWN: Final = 5.0  # a threshold that calls for this many times its step gets a new one
_SAVED: Final = (
    "selected", "settled", "errors", "expired", "restarts", "past_budget",
    "started", "tuned", "blind", "warmup_left", "frozen", "critical",
    "countdown", "hold", "strikes", "peak", "reviewed_selected", "reviewed_labels",
)  # fmt: skip


def warmup_labels(config: Config, task: Task) -> int:
    """Enough labels to see a few errors at the rate α."""
    least = 300 if task.informative else 48
    return config.warmup.labels or min(max(least, math.ceil(4 / config.task.alpha)), 10_000)


class Calibrator:
    def __init__(self, config: Config, task: Task) -> None:
        self.config = config
        self.task = task
        self.alpha = config.task.alpha
        self.on_change = config.restart.on_change
        self.warmup = warmup_labels(config, task)
        self.interval = max(self.warmup, 100)  # eligible events between two reviews
        self.evidence = Evidence(max(1000, 4 * self.warmup))
        self.recent = Recent()
        self.retired: dict[int, Epoch] = {}  # earlier epochs whose events still wait

        # Over all epochs.
        self.selected = 0
        self.settled = 0
        self.errors = 0.0
        self.expired = 0
        self.restarts = 0
        self.past_budget = 0.0  # of the epochs that have ended

        given = config.threshold.given
        self._resizes = task.in_scales and not (given or task.informative)
        self.started = given  # the epoch may select
        self.tuned = given
        self.blind = False
        self.warmup_left = 0 if given else self.warmup
        self.frozen = False
        self.critical = False  # α is below what this model can reach

        self.countdown = 2 * self.interval  # to the next review
        self.hold = 0  # reviews to sit out before the next restart
        self.strikes = 0  # starts in a row that came to nothing
        self.peak = 0.0  # the highest strength since the last review
        self.reviewed_selected = 0
        self.reviewed_labels = 0

        self.epoch = self._epoch(self._configured(), 0)

    def select(self, strength: float) -> bool:
        """Decide on an event that the rule admits. Its set is then made with `self.epoch`."""
        if self.task.informative or self.warmup_left:
            if self.peak < strength <= self.task.bound:
                self.peak = strength
            self.countdown -= 1
            if self.countdown <= 0:
                self._review()
        epoch = self.epoch
        if strength <= epoch.threshold or not self.started:
            return False
        if self.blind and epoch.waiting >= _BLIND_WAITING + epoch.settled:
            return False
        self.selected += 1
        epoch.select()
        return True

    def settle(self, number: int, error: float, issued: float) -> None:
        """Settle an event into the epoch that decided it."""
        self.settled += 1
        self.errors += error
        self.recent.add(error)
        epoch = self.epoch
        if number != epoch.number:
            self.retired[number].settle(error, issued)
            self._release(number)
            return
        epoch.settle(error, issued)
        if self.task.informative and epoch.threshold >= self.task.bound:
            if not self.frozen:
                self.frozen = True
                self._consider(silent=True, unlabelled=False)
        elif self.on_change and self.recent.changed(error, epoch.alpha):
            self.restarts += 1
            self._open(Plan(epoch.threshold, epoch.step, epoch.decay, epoch.clock))
        elif error and self._resizes and epoch.threshold > 1.5 * epoch.step:
            self._resize_step()

    def _resize_step(self) -> None:
        """A tuned step is in proportion to the first threshold, which an odd warm-up can shrink.

        Late labels can throw q up by nearly c. That must not count, or each step would beget a
        larger one.
        """
        epoch = self.epoch
        plan = grid(self.task, self.alpha, epoch.threshold, epoch.clock, self.task.bound)[0]
        clock = float(plan.clock)
        if plan.step * clock**-plan.decay > _OUTGROWN * epoch.step * clock**-epoch.decay:
            self.restarts += 1
            self._open(self._plan_at(epoch.threshold))

    def expire(self, number: int) -> None:
        self.expired += 1
        if number == self.epoch.number:
            self.epoch.expire()
        else:
            self.retired[number].expire()
            self._release(number)

    def observe(self, strength: float, score: float, scale: float) -> None:
        """Take a labelled event as evidence. Needed in warm-up, and under an informative rule."""
        self.evidence.add(strength, score, scale)
        if self.warmup_left:
            self.warmup_left -= 1
            if not self.warmup_left:
                self._end_warmup()

    def start_from(self, holdout: Rows) -> None:
        """Tune on all of a holdout. One with too few labels only shortens the warm-up."""
        if not self.warmup_left:
            return
        size, self.evidence.size = self.evidence.size, max(len(holdout), 1)
        for strength, score, scale in holdout.tolist():
            self.evidence.add(strength, score, scale)
        self.warmup_left -= len(holdout)
        if self.warmup_left <= 0 or len(holdout) >= 4 / self.alpha:
            self._end_warmup()
        self.evidence.size = size

    def _end_warmup(self) -> None:
        self.warmup_left = 0
        self.hold = 0
        self._consider(silent=not self.started, unlabelled=False)
        if not self.task.informative:
            self.evidence.clear()

    def restart_as(self, new: "Calibrator") -> None:
        """Start again as a new stream does, which a holdout may have tuned."""
        self.restart()
        if new.started and not self.started:
            first = new.epoch
            self._open(Plan(first.threshold, first.step, first.decay, first.clock))
            self.tuned, self.warmup_left = new.tuned, new.warmup_left

    def restart(self, threshold: float | None = None) -> None:
        """Start again by hand: at `threshold`, as configured, or else with a new warm-up."""
        self.restarts += 1
        self.strikes = self.hold = 0
        if threshold is not None:
            self._open(self._plan_at(threshold))
            self.tuned, self.warmup_left = True, 0
        else:
            self._open(self._configured())
            self.evidence.clear()
            self.started = self.tuned = self.config.threshold.given
            self.warmup_left = 0 if self.started else self.warmup
            self.countdown = 2 * self.interval

    def reconfigure(self, scores_changed: bool) -> None:
        """Settings have changed: go on from the present threshold, in a new epoch."""
        if scores_changed:
            self.evidence.clear()
        self.strikes = self.hold = 0
        if self.config.threshold.given:
            self.tuned, self.warmup_left = True, 0
        if self.started and self.epoch.threshold < self.task.bound:
            self._open(self._plan_at(self.epoch.threshold))
        elif self.config.threshold.given:
            self._open(self._configured())
        else:
            self._open(self._configured())
            self.started = self.tuned = False
            self.warmup_left = self.warmup

    def fcp_bound(self) -> float | None:
        """The guarantee, summed over the epochs."""
        live = [self.epoch, *self.retired.values()]
        budget = self.past_budget + sum(epoch.error_budget() for epoch in live)
        return budget / self.settled if self.settled else None

    def _review(self) -> None:
        silent = self.selected == self.reviewed_selected
        unlabelled = self.evidence.total == self.reviewed_labels
        self.hold = max(0, self.hold - 1)
        if not self.warmup_left:
            self._consider(silent, unlabelled)
        elif not self.started or (silent and not self.epoch.waiting):
            self._start_blind()
        self.countdown = self.interval
        self.peak = 0.0
        self.reviewed_selected, self.reviewed_labels = self.selected, self.evidence.total

    def _consider(self, silent: bool, unlabelled: bool) -> None:
        """Tune, restart, report a freeze, or leave all as it is."""
        task, present = self.task, self.epoch.threshold
        stopped = not self.started or (task.informative and present >= task.bound)
        if silent and unlabelled and not self.epoch.waiting:
            self.frozen = stopped
            self._start_blind()  # no evidence will come until something is selected
            return
        rows = self.evidence.rows()
        strikes = self.strikes + (2 if self.critical else 0)
        found = diagnose(task, rows, self.alpha, present, strikes)
        self.critical = found.critical and (stopped or silent)
        self.frozen = stopped or found.starved or self.critical
        if found.threshold is None:
            if stopped and not found.critical:
                self._start_blind()
        elif not self.tuned:
            self._open(trials(task, rows, self.alpha, found.threshold)[0].plan)
            self.tuned, self.warmup_left = True, 0
        elif self.frozen and self._may_restart():
            self._open(self._gentler(trials(task, rows, self.alpha, found.threshold)[0].plan))

    def _start_blind(self) -> None:
        threshold = blind_threshold(self.task, self.peak)
        stuck = self.epoch.threshold >= self.task.bound or threshold < self.peak
        if self.started:
            if not (self.task.informative and stuck and threshold < self.epoch.threshold):
                return
            self.frozen = True
            if not self._may_restart():
                return
        self._open(self._plan_at(threshold, given=False))
        self.blind = True

    def _may_restart(self) -> bool:
        """Count a restart, unless restarts are off or the back-off since the last still runs."""
        if self.hold or not self.config.restart.on_freeze:
            return False
        epoch = self.epoch
        served = (
            epoch.settled >= 10 / self.alpha and epoch.errors <= 1.2 * self.alpha * epoch.settled
        )
        self.strikes = 0 if served else min(self.strikes + 1, _MOST_STRIKES)
        self.hold = (1 << self.strikes) - 1
        self.restarts += 1
        return True

    def _gentler(self, plan: Plan) -> Plan:
        """After a step that threw q past B, at most half that step."""
        epoch = self.epoch
        if epoch.threshold < self.task.bound:
            return plan
        halved = epoch.step * float(epoch.clock + 1) ** -epoch.decay / 2
        step = min(plan.step, halved * float(plan.clock + 1) ** plan.decay)
        return Plan(plan.initial, max(step, plan.step / 8), plan.decay, plan.clock)

    def _configured(self) -> Plan:
        given = self.config.threshold
        return Plan(
            self.task.prior if given.initial is None else given.initial,
            given.step or (10.0 if self.task.in_scales else 0.5),
            DECAY if given.decay is None else given.decay,
            given.clock,
        )

    def _plan_at(self, threshold: float, given: bool = True) -> Plan:
        """With no evidence to tune on. `given` takes the user's steps, if there are any."""
        task = self.task
        if given and self.config.threshold.given:
            plan = self._configured()
            return Plan(threshold, plan.step, plan.decay, plan.clock)
        ceiling = task.bound
        if task.informative and task.in_scales:  # it freezes at the strengths, far below B
            ceiling = min(ceiling, 2 * (threshold if threshold > 0 else task.prior))
        return grid(task, self.alpha, max(threshold, 0.0), 0, ceiling)[0]

    def _epoch(self, plan: Plan, number: int) -> Epoch:
        given = self.config.threshold
        bound = self.task.bound
        initial = min(max(plan.initial, 0.0), bound)  # the guarantee needs q₁ in [0, B]
        steps = plan.step, plan.decay, plan.clock, given.floor, given.cap_step
        return Epoch(self.alpha, initial, *steps, bound, number)

    def _open(self, plan: Plan) -> None:
        number = self.epoch.number
        if self.started:
            self.retired[number] = self.epoch
            self._release(number)
            number += 1
        self.epoch = self._epoch(plan, number)
        self.started = True
        self.blind = self.frozen = self.critical = False
        self.countdown = self.interval
        self.recent.rearm()

    def _release(self, number: int) -> None:
        if not self.retired[number].waiting:
            self.past_budget += self.retired.pop(number).error_budget()

    def save(self, full: bool) -> list[Any]:
        epochs = [epoch.save() for epoch in (*self.retired.values(), self.epoch)]
        return [save_fields(self, _SAVED), epochs, self.recent.save(), self.evidence.save(full)]

    def load(self, saved: list[Any]) -> None:
        fields, epochs, recent, evidence = saved
        restore_fields(self, _SAVED, fields)
        loaded = [load_epoch(values) for values in epochs]
        self.epoch = loaded.pop()
        self.retired = {epoch.number: epoch for epoch in loaded}
        self.recent.load(recent)
        self.evidence.load(*evidence)
