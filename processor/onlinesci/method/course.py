"""A stream's threshold over its epochs, with what a policy needs to steer it.

All timing is counted in events and labels, so that it replays exactly.
"""

import math
from typing import Final

from onlinesci.method.drift import Recent
from onlinesci.method.evidence import Evidence
from onlinesci.method.lifecycle import Cause, State, after
from onlinesci.method.rules import make_rule
from onlinesci.method.settings import Spec
from onlinesci.method.threshold import DECAY, UNLIMITED, Epoch, Plan

PROBES: Final = 20  # selections that may wait under a guess, plus one for each settlement


class Method:
    """What all streams share under one selection."""

    def __init__(self, spec: Spec, mended: set[str] | None = None) -> None:
        """`mended` gathers the faults of the first release that would have changed this run."""
        self.spec = spec
        self.mended = set() if mended is None else mended
        self.rule = make_rule(spec)
        self.rule.load()
        self.score = self.rule.score
        self.score.mended = self.mended
        self.informative = self.rule.informative
        self.alpha = spec.task.alpha
        self.corrected = spec.corrected
        self.cooldown_ms = spec.select.cooldown_ms
        # Enough labels to see a few errors. Where only the strongest events tell, that is more.
        usual = min(max(48, math.ceil(4 / self.alpha)), 10_000)
        longer = max(usual, 300) if self.informative else usual
        has_scale = spec.budget_tunes and (self.score.in_scales or self.corrected)
        self.warmup = spec.warmup.labels or (usual if has_scale else longer)
        self.interval = max(spec.warmup.labels or longer, 100)  # eligible events between reviews
        self.window = max(1000 if self.informative else math.ceil(16 / self.alpha), 4 * self.warmup)

    def configured(self) -> Plan:
        given, score = self.spec.threshold, self.score
        return Plan(
            score.prior if given.initial is None else given.initial,
            given.step or (10.0 if score.in_scales else 0.5),
            DECAY if given.decay is None else given.decay,
            given.clock,
        )


class Course:
    def __init__(self, method: Method) -> None:
        self.method = method
        given = method.spec.threshold.given
        self.state = State.RUNNING if given else State.WARMING
        self.epoch = self._epoch(method.configured(), 0, UNLIMITED if given else 0)
        self.retired: dict[int, Epoch] = {}  # earlier epochs whose events still wait
        self.past_ceiling = 0.0  # of the epochs that have ended
        self.evidence = Evidence(method.window)
        self.recent = Recent()
        self.warmup_left = 0 if given else method.warmup
        self.countdown = 2 * method.interval  # to the next review
        self.corrected = False  # its latest evidence had a corrected centre and scale
        self.peak = 0.0  # the highest strength since the last review

        # Over all epochs.
        self.selected = 0
        self.settled = 0
        self.errors = 0.0
        self.expired = 0
        self.restarts = 0
        self.overheard = 0  # labels of events that were not selected

    @property
    def started(self) -> bool:
        return self.epoch.allowance > 0

    @property
    def guessing(self) -> bool:
        return self.epoch.allowance == PROBES

    @property
    def alerting(self) -> bool:
        """Whether its sets are alerts on a corrected forecast."""
        return self.corrected and self.method.rule.alerts

    @property
    def waiting(self) -> int:
        return self.selected - self.settled - self.expired

    @property
    def stopped(self) -> bool:
        """Whether no event at all can be selected."""
        epoch, method = self.epoch, self.method
        return epoch.allowance <= 0 or (
            method.informative and epoch.threshold >= method.score.bound
        )

    def move(self, cause: Cause) -> None:
        self.state = after(self.state, cause)

    def open(self, plan: Plan, cause: Cause = Cause.START) -> None:
        """Begin an epoch. Events that wait still settle into the one that decided them."""
        number = self.epoch.number
        if self.started:
            self.retired[number] = self.epoch
            self.release(number)
            number += 1
        allowance = {Cause.GUESS: PROBES, Cause.RESET: 0}.get(cause, UNLIMITED)
        self.epoch = self._epoch(plan, number, allowance)
        self.countdown = self.method.interval
        self.recent.rearm()
        self.move(cause)

    def release(self, number: int) -> None:
        if not self.retired[number].waiting:
            self.past_ceiling += self.retired.pop(number).ceiling()

    def _epoch(self, plan: Plan, number: int, allowance: int) -> Epoch:
        method = self.method
        given, lowest, bound = method.spec.threshold, method.score.lowest, method.score.bound
        initial = min(max(plan.initial, lowest), bound)  # the paper's bound needs that
        steps = plan.step, plan.decay, plan.clock, given.floor, given.cap_step
        epoch = Epoch(method.alpha, initial, *steps, bound, number)
        epoch.lowest, epoch.unit, epoch.allowance = lowest, plan.unit, allowance
        return epoch
