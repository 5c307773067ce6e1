"""D under the budget: the most selections that have lately waited for a label at once."""

from typing import Final

from onlinesci.method.saving import Saved, restore_fields, save_fields

_ROUND: Final = 200  # selections
_SAVED: Final = ("current", "previous", "selections", "unclosed")


class Backlog:
    """Counts in rounds. One ends when some selections have been made and as many as then waited
    have closed, so it spans a whole cycle of labels however long that is."""

    def __init__(self) -> None:
        self.current = 0  # the peak of this round
        self.previous = 0
        self.selections = 0
        self.unclosed = 0

    @property
    def most(self) -> int:
        return max(self.current, self.previous)

    def select(self, waiting: int) -> None:
        if waiting > self.current:
            self.current = waiting
        self.selections += 1
        if self.selections == _ROUND:
            self.unclosed = waiting

    def close(self) -> bool:
        """A selection has settled or expired. Returns whether that ends the round."""
        if self.selections < _ROUND:
            return False
        self.unclosed -= 1
        if self.unclosed > 0:
            return False
        self.previous, self.current, self.selections = self.current, 0, 0
        return True

    def save(self) -> Saved:
        return save_fields(self, _SAVED)

    def load(self, saved: Saved) -> None:
        restore_fields(self, _SAVED, saved)
