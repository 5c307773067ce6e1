"""What a calibrator asks of a policy."""

import math
from typing import NamedTuple, Protocol

from onlinesci.method.budget import Budget
from onlinesci.method.course import Course
from onlinesci.method.saving import Saved
from onlinesci.method.threshold import Plan


class Spell(NamedTuple):
    """What has happened since the last review."""

    quiet: bool  # nothing was selected
    unlabelled: bool  # no evidence came
    spent: float = 0.0  # of the budget, now
    held_back: float = 0.0  # the share of the candidates
    labels: int = 0  # that joined the evidence


class Policy(Protocol):
    def warmed(self, course: Course) -> None:
        """The warm-up has had its labels."""

    def review(self, course: Course, spell: Spell) -> None:
        """Called at a fixed number of eligible events, in warm-up too."""

    def least(self, course: Course, budget: Budget) -> float:
        """The threshold for a candidate, before the brake: the epoch's, or a higher one.

        This, `most` and `issued` are asked only under an informative rule.
        """
        return course.epoch.threshold

    def most(self, course: Course, threshold: float, strength: float, spent: float) -> float:
        """The highest that the brake may raise it to, while some of the budget is left."""
        return math.inf

    def issued(self, course: Course, budget: Budget, threshold: float, strength: float) -> float:
        """The threshold for a selected event's set: this one, or one nearer to its strength."""
        return threshold

    def settled(self, course: Course, error: float, budget: Budget | None) -> None:
        """An event has settled into the present epoch."""

    def plan_at(self, course: Course, threshold: float) -> Plan:
        """Steps for a threshold that has been chosen elsewhere."""

    def overruled(self, tuned: bool | None) -> None:
        """The settings or an operator have started it again: `tuned` or not, or as it was."""

    def save(self) -> Saved: ...

    def load(self, saved: Saved) -> None: ...
