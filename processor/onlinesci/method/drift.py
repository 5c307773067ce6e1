"""Watching the recent error rate: a window to report it, and a test to detect a change in it."""

import math
from typing import Final

from onlinesci.method.saving import Saved, restore_fields, save_fields

_BLOCK: Final = 50
_BLOCKS: Final = 10
_ALARM: Final = math.log(1e4)  # at the rate α, over 10,000 settlements a side between false alarms
_SAVED: Final = ("blocks", "count", "errors", "rise", "fall")


class Recent:
    """The last 450 to 500 settlements, in blocks, and two CUSUM statistics."""

    def __init__(self) -> None:
        self.blocks: list[float] = []
        self.count = 0  # in the block being filled
        self.errors = 0.0
        self.rise = 0.0
        self.fall = 0.0

    def add(self, error: float) -> None:
        self.count += 1
        self.errors += error
        if self.count == _BLOCK:
            self.blocks = [*self.blocks[2 - _BLOCKS :], self.errors]
            self.count, self.errors = 0, 0.0

    def totals(self, blocks: int = _BLOCKS) -> tuple[int, float]:
        """The settlements and errors of the window, or of its last full blocks and since."""
        last = self.blocks[-blocks:]
        return len(last) * _BLOCK + self.count, sum(last, self.errors)

    def changed(self, error: float, alpha: float) -> bool:
        """Page's test of the error rate α against its double and its half."""
        self.rise = max(0.0, self.rise + _log_ratio(error, min(2 * alpha, (1 + alpha) / 2), alpha))
        self.fall = max(0.0, self.fall + _log_ratio(error, alpha / 2, alpha))
        return max(self.rise, self.fall) > _ALARM

    def rearm(self) -> None:
        self.rise = self.fall = 0.0

    def save(self) -> Saved:
        return save_fields(self, _SAVED)

    def load(self, values: Saved) -> None:
        restore_fields(self, _SAVED, values)


def _log_ratio(error: float, rate: float, alpha: float) -> float:
    return error * math.log(rate / alpha) + (1 - error) * math.log((1 - rate) / (1 - alpha))
