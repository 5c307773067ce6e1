"""The paper's tuning procedure (its appendix "Guidelines and procedure for hyperparameter tuning").

Start from the empirical threshold of some labelled events, run the recursion over them for a grid
of (c, β), keep the most powerful pair whose FCP is below 1.2 α, and carry the clock on. The grid
is laid out in the threshold's own units, so that it suits any scale of score.
"""

import math
from dataclasses import dataclass
from typing import Final

import numpy as np

from onlinesci.method.evidence import Rows
from onlinesci.method.tasks import Regression, Task
from onlinesci.method.threshold import Epoch

DECAY: Final = 0.75
_DECAYS: Final = (DECAY, 0.6)
_FCP_TOLERANCE: Final = 1.2
_CANDIDATES: Final = 100
_LEAST_CLOCK: Final = 20  # below it, one early error would throw the threshold far off
_ROOM_SHARES: Final = (1 / 4, 1 / 8)  # of the way to freezing, that one error may take at first
_STEPS_IN_THRESHOLDS: Final = (10.0, 7.0)  # c / q₁, for a threshold that counts scales
_STEPS_IN_PROBABILITY: Final = (4.0, 2.5)  # and for one that is a probability


@dataclass(frozen=True)
class Plan:
    """How an epoch starts."""

    initial: float
    step: float
    decay: float
    clock: int


@dataclass(frozen=True)
class Trial:
    """What a plan did on the evidence. Power is correct selections, or minus the mean threshold."""

    plan: Plan
    selected: int
    fcp: float
    power: float
    froze: bool


def empirical_threshold(task: Task, rows: Rows, alpha: float, needed: int) -> float | None:
    """The lowest threshold whose error rate is at most α over `needed` selections or more."""
    strength, score, scale = rows[:, 0], rows[:, 1], rows[:, 2]
    if isinstance(task, Regression):
        if not task.informative:
            # A rule that has admitted few events so far borrows the scores of the others.
            own = strength > 0
            strength = np.where(own | (own.sum() < 2 * needed), np.inf, -np.inf)
            needed = 1
        ranked = np.sort(score[strength > -np.inf])
        radii = ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), _CANDIDATES)).astype(int)]
        highest = math.nextafter(task.bound, 0)
        for radius in radii.tolist():
            threshold = min(max(task.level(radius), 0.0), highest)
            chosen = strength > threshold
            if chosen.sum() < needed:
                return None
            if task.error_at(threshold, score[chosen], scale[chosen]).mean() <= alpha:
                return threshold
        if task.informative:
            return None
        # Only the whole line is wide enough. A scale that varies may yet catch up.
        return highest if len(radii) and not np.ptp(scale) else task.prior
    order = np.argsort(-strength, kind="stable")
    ranked, counts = strength[order], np.arange(1, len(order) + 1)
    below = np.append(ranked[1:], np.nextafter(ranked[-1:], -1))  # a threshold cannot split a tie
    fits = (np.cumsum(score[order]) <= alpha * counts) & (counts >= needed) & (ranked > below)
    if not fits.any():
        return None
    last = np.flatnonzero(fits)[-1]
    return max(0.0, min(float(ranked[last] + below[last]) / 2, math.nextafter(ranked[last], -1)))


def grid(
    task: Task, alpha: float, initial: float, clock: int, ceiling: float, typical: float = 0.0
) -> list[Plan]:
    """Plans from `initial`, whose first errors stay well short of `ceiling`, where q freezes.

    `typical` is the median strength.
    """
    clock = max(clock, _LEAST_CLOCK)
    room = max(ceiling - initial, task.bound * alpha / 1000 if task.in_scales else alpha / 10)
    unit = float(clock) ** -DECAY
    if task.in_scales:
        steps = [(initial or 1.0) * multiple for multiple in _STEPS_IN_THRESHOLDS]
    else:
        # Near 0 a step must be small too: below it, late labels let every event be selected.
        # That harms only if most events are weak. If not, q is low because the evidence was easy.
        steps = [max(initial, typical, 0.1) * multiple for multiple in _STEPS_IN_PROBABILITY]
    first_steps = [
        min(room * share, c * unit) for share, c in zip(_ROOM_SHARES, steps, strict=True)
    ]
    return [
        Plan(initial, first * float(clock) ** decay, decay, clock)
        for decay in _DECAYS
        for first in first_steps
    ]


def trial(task: Task, rows: list[list[float]], alpha: float, plan: Plan) -> Trial:
    """Run the recursion over the evidence, as the stream would run it next."""
    epoch = Epoch(alpha, plan.initial, plan.step, plan.decay, plan.clock)
    thresholds = 0.0
    for strength, score, scale in rows:
        issued = epoch.threshold
        if strength > issued:
            thresholds += issued
            epoch.select()
            epoch.settle(float(task.error_at(issued, score, scale)), issued)
    count = max(epoch.settled, 1)
    power = epoch.settled - epoch.errors if task.informative else -thresholds / count
    froze = task.informative and bool(epoch.threshold >= max(row[0] for row in rows))
    return Trial(plan, epoch.settled, epoch.errors / count, power, froze)


def trials(task: Task, rows: Rows, alpha: float, initial: float) -> list[Trial]:
    """The grid's results, the one to keep first."""
    strength = rows[:, 0]
    ceiling = min(task.bound, float(strength.max())) if task.informative else task.bound
    eligible = strength[np.isfinite(strength)]
    typical = float(np.median(eligible)) if task.fixed_sets and len(eligible) else 0.0
    plans = grid(task, alpha, initial, int((strength > initial).sum()), ceiling, typical)
    listed = rows.tolist()
    results = [trial(task, listed, alpha, plan) for plan in plans]
    return sorted(results, key=lambda t: (t.froze, max(t.fcp, _FCP_TOLERANCE * alpha), -t.power))
