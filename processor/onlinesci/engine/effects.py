"""What an engine hands back for its caller to commit."""

from typing import Any

from onlinesci.records import Outcome, PredictionSet, Rejected, Time

Mark = tuple[Time, int, float, int, bool]
"""An event's time; its stream's index, threshold (NaN before the first) and restarts; selected."""


class Effects:
    """Each set and refusal comes with the source that the caller gave for its record."""

    def __init__(self) -> None:
        self.sets: list[PredictionSet] = []
        self.sources: list[Any] = []
        self.rejected: list[tuple[Rejected, Any]] = []
        self.outcomes: list[Outcome] = []
        self.aci_errors: list[float | None] = []  # one for each outcome
        # For the report, where the comparison runs.
        self.marks: list[Mark] = []  # one for each event
        self.marks_before: list[int] = []  # for each outcome, how many marks came before it


class Lane:
    """Records in the order of one input, with their clocks and sources, as parallel lists."""

    def __init__(self) -> None:
        self.items: list[Any] = []
        self.clocks_ms: list[int] = []
        self.sources: list[Any] = []
        self.more_to_come = False  # the other lane waits while this one is empty

    @property
    def is_awaited(self) -> bool:
        return self.more_to_come and not self.items

    def extend(self, items: list[Any], clocks_ms: list[int], sources: list[Any]) -> None:
        self.items += items
        self.clocks_ms += clocks_ms
        self.sources += sources

    def drop(self, count: int) -> None:
        del self.items[:count], self.clocks_ms[:count], self.sources[:count]
