"""A running ridge regression on up to seven features, with the same bits on every machine.

An audit compares sets byte for byte, perhaps on another processor. BLAS and LAPACK round by
processor, so the sums here are elementwise and the system is solved in plain Python.
"""

import math
from functools import cache
from typing import Final

import numpy as np
from numpy.typing import NDArray

from onlinesci.method.evidence import Floats

_HEIGHT: Final = 7  # of every system: a smaller one is padded with rows of zeros

_Indices = NDArray[np.intp]
_Columns = list[list[float]]
"""Part of a system: a column for each unknown that is yet to be eliminated, and the targets."""


class SmallRidge:
    def __init__(self, prior: list[float], penalty: float, positive: bool) -> None:
        """The weights are shrunk to `prior`. If `positive`, one that would be negative is 0."""
        self.weights = prior
        self._prior, self._penalty, self._positive = prior, penalty, positive
        self._sums = np.zeros((len(prior), len(prior) + 1))  # XᵀX, and Xᵀy beside it

    def update(self, table: Floats, kept: float) -> None:
        """Take a line for each weighted feature, then the targets. Keep this share of the past."""
        first, second, places = _pairs(len(table))
        products = table.take(first, 0)
        products *= table.take(second, 0)
        sums = np.add.reduce(products.T.copy())  # in any other layout, numpy sums in another order
        self._sums = kept * self._sums + sums.take(places)
        self._fit()

    def norm(self, i: int) -> float:
        """The root of feature `i`'s sum of squares."""
        return math.sqrt(self._sums.item(i, i))

    def are_alike(self, i: int, j: int, share: float) -> bool:
        """Whether feature `i` has been within this share of `j`, in root mean square."""
        at = self._sums.item
        return at(i, i) - 2.0 * at(i, j) + at(j, j) <= share * share * at(j, j)

    def _fit(self) -> None:
        """Gauss-Jordan elimination. The penalty makes the system positive definite.

        When an unknown is set to 0, the steps before its own still hold, and are kept.
        """
        size, penalty = len(self._prior), self._penalty
        columns: _Columns = self._sums.T.tolist()
        for i, prior in enumerate(self._prior):
            columns[i][i] += penalty
            columns[-1][i] += penalty * prior
        if padding := [0.0] * (_HEIGHT - size):
            for column in columns:
                column.extend(padding)
        free, steps = list(range(size)), [columns]
        while True:
            for i in free[len(steps) - 1 :]:
                steps.append(_eliminate(steps[-1], i))
            [targets] = steps[-1]
            solved = [targets[i] for i in free]
            if not (self._positive and solved) or (least := min(solved)) >= 0:
                break
            place = solved.index(least)
            del free[place], steps[place + 1 :]
            for done, step in enumerate(steps):
                del step[place - done]
        self.weights = [0.0] * size
        for i in free:
            self.weights[i] = targets[i]

    def save(self) -> bytes:
        return self._sums.astype("<f8").tobytes()

    def load(self, saved: bytes) -> None:
        self._sums = np.frombuffer(saved, "<f8").reshape(self._sums.shape)
        if not np.isfinite(self._sums).all():
            raise ValueError("a fit is not finite")
        self._fit()


@cache
def _pairs(lines: int) -> tuple[_Indices, _Indices, _Indices]:
    """Each pair of a table's lines once, and the pair that belongs at each place of the sums."""
    first, second = np.triu_indices(lines)
    places = np.zeros((lines, lines), np.intp)
    places[first, second] = places[second, first] = np.arange(len(first))
    return first, second, places[:-1]


def _eliminate(columns: _Columns, i: int) -> _Columns:
    """Eliminate the first column's unknown by row `i`. A loop over the rows takes twice as long."""
    f0, f1, f2, f3, f4, f5, f6 = columns[0]
    pivot, left = columns[0][i], []
    for column in columns[1:]:
        a0, a1, a2, a3, a4, a5, a6 = column
        b = column[i] / pivot
        new = [
            a0 - f0 * b, a1 - f1 * b, a2 - f2 * b, a3 - f3 * b, a4 - f4 * b, a5 - f5 * b,
            a6 - f6 * b,
        ]  # fmt: skip
        new[i] = b
        left.append(new)
    return left
