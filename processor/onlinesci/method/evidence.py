"""A stream's recent labelled events, selected or not: what tuning and restart learn from."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Rows = Floats
"""One row an event: its strength, score and scale."""

_ROW_BYTES = 24


class Evidence:
    """A window of the last `size` events, which saves only what is new."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.total = 0  # rows ever added
        self._packed = b""
        self._fresh: list[float] = []
        self._saved = 0  # `total` at the last save
        self._cleared = False

    def add(self, strength: float, score: float, scale: float) -> None:
        fresh = self._fresh
        fresh.append(strength)
        fresh.append(score)
        fresh.append(scale)
        self.total += 1
        if len(fresh) >= 600:
            self._pack()

    def rows(self) -> Rows:
        self._pack()
        return np.frombuffer(self._packed, "<f8").reshape(-1, 3)

    def clear(self) -> None:
        self._packed, self._fresh, self._cleared = b"", [], True

    def _pack(self) -> None:
        if self._fresh:
            self._packed += np.array(self._fresh, "<f8").tobytes()
            self._fresh = []
        self._packed = self._packed[-self.size * _ROW_BYTES :]

    def save(self, full: bool) -> tuple[int, bool, bytes]:
        """The total, whether the rows replace the window or extend it, and the rows."""
        self._pack()
        replace = full or self._cleared
        start = 0 if replace else len(self._packed) - (self.total - self._saved) * _ROW_BYTES
        self._saved, self._cleared = self.total, False
        return self.total, replace, self._packed[max(0, start) :]

    def load(self, total: int, replace: bool, rows: bytes) -> None:
        if len(rows) % _ROW_BYTES:
            raise ValueError("the evidence ends in part of a row")
        self._packed = (rows if replace else self._packed + rows)[-self.size * _ROW_BYTES :]
        self.total = self._saved = total
