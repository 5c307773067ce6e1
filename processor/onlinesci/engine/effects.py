"""What an engine hands back for its caller to commit."""

from collections.abc import Sequence
from typing import Any

from msgspec import Struct

from onlinesci.records import Item, Outcome, PredictionSet, Rejected


class Step(Struct, array_like=True, omit_defaults=True, frozen=True):
    """What a merge took, and what it knew of its lanes: all that is needed to repeat it."""

    covariates: int
    labels: int
    covariates_held: bool = False
    labels_held: bool = False


class Effects:
    """Each set and refusal comes with the source that the caller gave for its record."""

    def __init__(self) -> None:
        self.sets: list[PredictionSet] = []
        self.sources: list[Any] = []
        self.rejected: list[tuple[Rejected, Any]] = []
        self.outcomes: list[Outcome] = []

    def take(self) -> "Effects":
        """All so far. This one starts again, empty."""
        taken = Effects()
        taken.sets, taken.sources = self.sets, self.sources
        taken.rejected, taken.outcomes = self.rejected, self.outcomes
        self.sets, self.sources, self.rejected, self.outcomes = [], [], [], []
        return taken


class Lane:
    """Records in the order of one input, with their clocks and sources, as parallel lists."""

    def __init__(self) -> None:
        self.items: list[Item] = []
        self.clocks_ms: list[int] = []
        self.sources: list[Any] = []
        self.more_to_come = False  # the other lane waits while this one is empty
        self.held_back = False  # the broker has later records, behind an open transaction

    def extend(self, items: Sequence[Item], clocks_ms: list[int], sources: list[Any]) -> None:
        self.items += items
        self.clocks_ms += clocks_ms
        self.sources += sources

    def drop(self, count: int) -> None:
        del self.items[:count], self.clocks_ms[:count], self.sources[:count]


Run = tuple[Lane, Sequence[int]]
"""The positions of records that go one after another. Only the first may move the clock."""
