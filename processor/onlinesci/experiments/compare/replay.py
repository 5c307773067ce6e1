"""What a method is, and the one loop that gives every method its forecasts and labels."""

import math
from typing import Final, Protocol

import numpy as np

from onlinesci.experiments.streams import Flags, Floats

WHOLE_LINE: Final = (-math.inf, math.inf)


class Method(Protocol):
    def intervals(self, forecasts: Floats) -> Floats:
        """A row for each event of the next batch: its lower and its upper end."""

    def learn(self, labels: Floats) -> None:
        """Take the labels of the batch that was last asked for."""


def replay(method: Method, forecasts: Floats, labels: Floats, batch: int) -> Floats:
    """Every event's interval. A batch's labels come only after all of its intervals."""
    ends = np.empty((len(forecasts), 2))
    for first in range(0, len(forecasts), batch):
        events = slice(first, first + batch)
        ends[events] = method.intervals(forecasts[events])
        method.learn(labels[events])
    return ends


def whole_lines(count: int) -> Floats:
    return np.full((count, 2), WHOLE_LINE)


class OnSelected:
    """Shows a method the selected events alone. The others get the whole line."""

    def __init__(self, method: Method, selected: Flags) -> None:
        self._method = method
        self._coming = selected
        self._shown = selected[:0]

    def intervals(self, forecasts: Floats) -> Floats:
        count = len(forecasts)
        self._shown, self._coming = self._coming[:count], self._coming[count:]
        ends = whole_lines(count)
        if self._shown.any():
            ends[self._shown] = self._method.intervals(forecasts[self._shown])
        return ends

    def learn(self, labels: Floats) -> None:
        if self._shown.any():
            self._method.learn(labels[self._shown])
