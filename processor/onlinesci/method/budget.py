"""The error budget: a stream's errors stay within α · settled, plus a slack.

    excess = errors − α · settled
    slack  = fixed + 0.3 · √candidates + backlog
    spent  = max(0, excess / slack)

The brake raises the threshold as the budget is spent, and at spent ≥ 1 nothing that can be wrong
goes out. So on any data, with any delays, at every moment

    errors ≤ α · settled + slack + (1 − α) · waiting

with slack and waiting as they stood just after the last set that could be wrong went out.

Proof. At that decision, the excess was under the slack.
Only the selections then waiting can still err.
Each of them adds at most 1 − α to the excess. ∎

It asks nothing of the threshold, its steps or its restarts, nor of how the slack is chosen.
"""

import math
from typing import Final

from onlinesci.method.saving import Saved, restore_fields, save_fields

HEAVY: Final = 0.5  # of the budget: from here on, few selections are the brake's doing
_GROWTH: Final = 0.3
_SAVED: Final = ("errors", "allowed", "candidates", "backlog", "headroom")


class Budget:
    def __init__(self, fixed: float) -> None:
        self.fixed = fixed
        self.errors = 0.0
        self.allowed = 0.0  # α · settled, each settlement with the α of its decision
        self.candidates = 0  # events that the threshold would have selected with no brake
        self._earned = fixed  # the slack without the backlog
        self.backlog = 0.0  # the part of the slack that is for late labels
        self.headroom = 0.0  # slack + (1 − α) · waiting, after the last set that could be wrong

    def excess(self) -> float:
        return self.errors - self.allowed

    def spent(self) -> float:
        excess = self.errors - self.allowed
        return excess / (self._earned + self.backlog) if excess > 0.0 else 0.0

    def count(self, candidates: int) -> None:
        self.candidates += candidates
        self._earned = self.fixed + _GROWTH * math.sqrt(self.candidates)

    def risk(self, at_stake: float) -> None:
        """A set that can be wrong has gone out. `at_stake` is (1 − α) · waiting."""
        self.headroom = self._earned + self.backlog + at_stake

    def settle(self, error: float, alpha: float) -> None:
        self.errors += error
        self.allowed += alpha

    def ceiling(self) -> float:
        """The most errors that the settlements so far can hold."""
        return self.allowed + self.headroom

    def save(self) -> Saved:
        return save_fields(self, _SAVED)

    def load(self, saved: Saved) -> None:
        restore_fields(self, _SAVED, saved)
        self.count(0)


def brake(threshold: float, spent: float, pull: float | None) -> float:
    """The threshold to decide with, for spent < 1. `pull` is in scales, if q counts those."""
    if pull is None:
        return 1 - (1 - threshold) * (1 - spent) ** 2
    return threshold - pull * math.log(1.0 - spent)
