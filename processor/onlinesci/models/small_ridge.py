"""A running ridge regression on a handful of features, with the same bits on every machine.

An audit compares sets byte for byte, perhaps on another processor. BLAS and LAPACK round by
processor, so the sums here are elementwise and the system is solved in plain Python.
"""

import numpy as np

from onlinesci.method.evidence import Floats


class SmallRidge:
    def __init__(self, prior: list[float], penalty: float, positive: bool) -> None:
        """The weights are shrunk to `prior`. If `positive`, one that would be negative is 0."""
        self.weights = prior
        self._prior, self._penalty, self._positive = prior, penalty, positive
        self._sums = np.zeros((len(prior), len(prior) + 1))  # XᵀX, and Xᵀy beside it

    def update(self, rows: Floats, kept: float) -> None:
        """Take weighted rows, each with its target last, and keep this share of the past."""
        self._sums = kept * self._sums + (rows[:, :-1, None] * rows[:, None, :]).sum(axis=0)
        self._fit()

    def _fit(self) -> None:
        system: list[list[float]] = self._sums.tolist()
        for i, row in enumerate(system):
            row[i] += self._penalty
            row[-1] += self._penalty * self._prior[i]
        free = list(range(len(system)))
        while True:
            solved = _solve([[system[i][j] for j in (*free, -1)] for i in free])
            if not self._positive or min(solved, default=0.0) >= 0:
                break
            del free[solved.index(min(solved))]
        found = dict(zip(free, solved, strict=True))
        self.weights = [found.get(i, 0.0) for i in range(len(system))]

    def save(self) -> bytes:
        return self._sums.astype("<f8").tobytes()

    def load(self, saved: bytes) -> None:
        self._sums = np.frombuffer(saved, "<f8").reshape(self._sums.shape)
        if not np.isfinite(self._sums).all():
            raise ValueError("a fit is not finite")
        self._fit()


def _solve(system: list[list[float]]) -> list[float]:
    """Gauss-Jordan elimination. The penalty makes the system positive definite."""
    for i in range(len(system)):
        pivot = [value / system[i][i] for value in system[i]]
        system = [
            pivot if j == i else [a - row[i] * b for a, b in zip(row, pivot, strict=True)]
            for j, row in enumerate(system)
        ]
    return [row[-1] for row in system]
