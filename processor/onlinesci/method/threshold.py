"""The recursion, for one epoch of one stream.

The k-th settlement moves the threshold by

    q ← q + γ_k · (max(error, [q_issued < 0]) − α)
    γ_k = min(max(c · (k₀ + k)^−β, floor), c / D)

where D is the most selected events that have waited for a label at one time. With immediate
labels D = 1, and this is Definition 2 of Humbert, Gazin, Heller and Roquain. The cap c / D keeps q
within [−αc, B + (1 − α)c] under any delay, and so, on any data, after N settlements

    FCP ≤ α + (B + c) / (N · γ_N)

A threshold that may go below 0 has its own lowest value in the place of 0, and so a wider range.
"""

from dataclasses import dataclass
from typing import Final

from onlinesci.method.saving import Saved, restore_fields, save_fields

DECAY: Final = 0.75
UNLIMITED: Final = 1 << 61

_SAVED: Final = (
    "number", "alpha", "threshold", "step", "decay", "clock", "floor", "capped", "bound",
    "waiting", "most_waiting", "settled", "errors", "last_step", "lowest", "unit", "allowance",
)  # fmt: skip


@dataclass(frozen=True)
class Plan:
    """How an epoch starts."""

    initial: float
    step: float
    decay: float
    clock: int
    unit: float = 1.0  # the spread of the scores, if they count scales


class Epoch:
    """A threshold with its own clock, cap and bound."""

    def __init__(
        self,
        alpha: float,
        threshold: float,
        step: float,
        decay: float,
        clock: int = 0,
        floor: float = 0.0,
        capped: bool = True,
        bound: float = 1.0,
        number: int = 0,
    ) -> None:
        self.number = number
        self.alpha = alpha
        self.threshold = threshold  # q
        self.step = step  # c
        self.decay = decay  # β
        self.clock = clock  # k₀
        self.floor = floor
        self.capped = capped
        self.bound = bound  # B
        self.waiting = 0
        self.most_waiting = 1  # D
        self.settled = 0  # k
        self.errors = 0.0
        self.last_step = step  # γ_k
        self.lowest = 0.0
        self.unit = 1.0
        self.allowance = UNLIMITED  # selections that may wait, plus one for each settlement

    def select(self) -> None:
        self.waiting += 1
        if self.waiting > self.most_waiting:
            self.most_waiting = self.waiting

    def settle(self, error: float, issued: float) -> None:
        """Take the error of a set that was made with the threshold `issued`."""
        self.waiting -= 1
        self.settled += 1
        self.errors += error
        step = self.step * float(self.clock + self.settled) ** -self.decay
        if step < self.floor:
            step = self.floor
        cap = self.step / self.most_waiting if self.capped else self.step
        if step > cap:
            step = cap
        self.last_step = step
        self.threshold += step * ((1.0 if issued < self.lowest else error) - self.alpha)

    def expire(self) -> None:
        self.waiting -= 1

    def ceiling(self) -> float:
        """The most errors that the settlements so far can hold: N times the bound on the FCP."""
        if not self.settled:
            return 0.0
        # Without the cap, all D waiting events can push q past the end of its range.
        overshoot = self.step if self.capped else self.step * self.most_waiting
        return self.alpha * self.settled + (self.bound - self.lowest + overshoot) / self.last_step

    def save(self) -> Saved:
        return save_fields(self, _SAVED)


def load_epoch(values: Saved) -> Epoch:
    epoch = Epoch(0.0, 0.0, 0.0, 0.0)
    restore_fields(epoch, _SAVED, values)
    return epoch
