"""Reading the evidence: is a stream frozen, and is there a threshold to restart it at?"""

import math
from dataclasses import dataclass
from typing import Final

from onlinesci.method.evidence import Rows
from onlinesci.method.tasks import Task
from onlinesci.method.tuning import empirical_threshold

_STARVED: Final = 4  # starved: a threshold that meets α would select this many times more
_EVEN_ODDS: Final = 0.5


@dataclass(frozen=True)
class Diagnosis:
    threshold: float | None  # the lowest that meets α on the evidence
    starved: bool  # that threshold selects far more than the present one
    critical: bool  # there were enough right answers to find, and no threshold finds them at α


def diagnose(task: Task, rows: Rows, alpha: float, present: float, strikes: int) -> Diagnosis:
    """Each strike, a start that failed, doubles the selections that a threshold must stand on.

    Otherwise a few lucky events would restart, again and again, a stream that cannot meet α.
    """
    least = math.ceil(1 / alpha)
    strength = rows[:, 0]
    candidates = rows[strength > -math.inf]
    # The right answers on offer: of an interval any is right, if it is wide enough.
    right = float((1 - candidates[:, 1]).sum()) if task.fixed_sets else len(candidates)
    needed = max(least, min(least << strikes, int(right / 2)))
    threshold = empirical_threshold(task, rows, alpha, needed)
    if threshold is None:
        return Diagnosis(None, False, right >= 2 * least)
    starved = _STARVED * int((strength > present).sum()) < int((strength > threshold).sum())
    return Diagnosis(threshold, starved, False)


def blind_threshold(task: Task, peak: float) -> float:
    """Where to start with no evidence, when the strongest recent event was `peak`."""
    # A probability below even odds is a quiet spell, and no reason to lower the bar.
    if peak > task.prior or peak <= (_EVEN_ODDS if task.fixed_sets else 0.0):
        return task.prior
    return 0.9 * peak
