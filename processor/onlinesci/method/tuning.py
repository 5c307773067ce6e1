"""The paper's tuning procedure (its appendix "Guidelines and procedure for hyperparameter tuning").

Start from the empirical threshold of some labelled events, run the recursion over them for a grid
of (c, β), keep the most powerful pair whose FCP is below 1.2 α, and carry the clock on. The grid
is laid out in the threshold's own units, so that it suits any scale of score.
"""

import math
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from onlinesci.method.course import Method
from onlinesci.method.evidence import Rows
from onlinesci.method.threshold import DECAY, Epoch, Plan

_DECAYS: Final = (DECAY, 0.6)
_FCP_TOLERANCE: Final = 1.2
_LEAST_CLOCK: Final = 20  # below it, one early error would throw the threshold far off
_ROOM_SHARES: Final = (1 / 4, 1 / 8)  # of the way to freezing, that one error may take at first
_STEPS_IN_THRESHOLDS: Final = (10.0, 7.0)  # c / q₁, for a threshold that counts scales
_STEPS_IN_PROBABILITY: Final = (4.0, 2.5)  # and for one that is a probability
_STARVED: Final = 4  # starved: a threshold that meets α would select this many times more
_EVEN_ODDS: Final = 0.5


@dataclass(frozen=True)
class Trial:
    """What a plan did on the evidence. Power is correct selections, or minus the mean threshold."""

    plan: Plan
    selected: int
    fcp: float
    power: float
    froze: bool


@dataclass(frozen=True)
class Diagnosis:
    threshold: float | None  # the lowest that meets α on the evidence
    starved: bool  # that threshold selects far more than the present one
    critical: bool  # there were enough right answers to find, and no threshold finds them at α


def empirical_threshold(method: Method, rows: Rows, alpha: float, needed: int) -> float | None:
    """The lowest threshold whose error rate is at most α over `needed` selections or more."""
    score = method.score
    if method.informative:
        return score.lowest_threshold(rows, alpha, needed)
    if not len(rows):
        return score.prior
    # A rule that has admitted few events so far borrows the scores of the others.
    own, rows = rows[:, 0] > 0, rows.copy()
    rows[:, 0] = np.where(own | (own.sum() < 2 * needed), np.inf, -np.inf)
    if (found := score.lowest_threshold(rows, alpha, 1)) is not None:
        return found
    # Only the whole line is wide enough. A scale that varies may yet catch up.
    return score.prior if np.ptp(rows[:, 2]) else math.nextafter(score.bound, 0)


def diagnose(method: Method, rows: Rows, alpha: float, present: float, strikes: int) -> Diagnosis:
    """Each strike doubles the selections that a threshold must stand on, lest they be luck."""
    least = math.ceil(1 / alpha)
    strength, right = rows[:, 0], method.score.right_answers(rows)
    needed = max(least, min(least << strikes, int(right / 2)))
    threshold = empirical_threshold(method, rows, alpha, needed)
    if threshold is None:
        return Diagnosis(None, False, right >= 2 * least)
    starved = _STARVED * int((strength > present).sum()) < int((strength > threshold).sum())
    return Diagnosis(threshold, starved, False)


def guess(method: Method, peak: float) -> float:
    """Where to start with no evidence, when the strongest recent event was `peak`."""
    score = method.score
    # A probability below even odds is a quiet spell, and no reason to lower the bar.
    if peak > score.prior or peak <= (_EVEN_ODDS if score.by_chance else 0.0):
        return score.prior
    return 0.9 * peak


def grid(
    method: Method, initial: float, clock: int, ceiling: float, typical: float = 0.0
) -> list[Plan]:
    """Plans from `initial`, whose first errors stay well short of `ceiling`, where q freezes.

    `typical` is the median strength.
    """
    score, alpha = method.score, method.alpha
    clock = max(clock, _LEAST_CLOCK)
    room = max(ceiling - initial, score.bound * alpha / 1000 if score.in_scales else alpha / 10)
    unit = float(clock) ** -DECAY
    if score.in_scales:
        # A threshold that may be negative can be near 0 however wide the scores are spread.
        size = max(abs(initial), 0.3) if score.lowest < 0 else initial or 1.0
        steps = [size * multiple for multiple in _STEPS_IN_THRESHOLDS]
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


def plan_at(method: Method, threshold: float) -> Plan:
    """With no evidence to tune on."""
    score = method.score
    ceiling = score.bound
    if method.informative and score.in_scales:  # it freezes at the strengths, far below B
        ceiling = min(ceiling, 2 * (threshold if threshold > 0 else score.prior or 1.0))
    return grid(method, max(threshold, score.lowest), 0, ceiling)[0]


def trial(method: Method, rows: list[list[Any]], plan: Plan) -> Trial:
    """Run the recursion over the evidence, as the stream would run it next."""
    epoch = Epoch(method.alpha, plan.initial, plan.step, plan.decay, plan.clock)
    epoch.lowest = method.score.lowest
    thresholds = 0.0
    for strength, score, scale in rows:
        issued = epoch.threshold
        if strength > issued:
            thresholds += issued
            epoch.select()
            epoch.settle(float(method.score.errors_at(issued, score, scale)), issued)
    count = max(epoch.settled, 1)
    power = epoch.settled - epoch.errors if method.informative else -thresholds / count
    froze = method.informative and bool(epoch.threshold >= max(row[0] for row in rows))
    return Trial(plan, epoch.settled, epoch.errors / count, power, froze)


def trials(method: Method, rows: Rows, initial: float) -> list[Trial]:
    """The grid's results, the one to keep first."""
    strength, score = rows[:, 0], method.score
    ceiling = min(score.bound, float(strength.max())) if method.informative else score.bound
    eligible = strength[np.isfinite(strength)]
    typical = float(np.median(eligible)) if score.by_chance and len(eligible) else 0.0
    plans = grid(method, initial, int((strength > initial).sum()), ceiling, typical)
    listed, tolerated = rows.tolist(), _FCP_TOLERANCE * method.alpha
    results = [trial(method, listed, plan) for plan in plans]
    return sorted(results, key=lambda t: (t.froze, max(t.fcp, tolerated), -t.power))
