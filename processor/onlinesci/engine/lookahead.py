"""Forecasts from a model, made in batches ahead of need.

A batch is thrown away when the model's version changes, so each event gets the very forecast that
it would have got alone.
"""

from collections import defaultdict
from typing import cast

from onlinesci.engine.stream import Stream
from onlinesci.errors import UnusableError
from onlinesci.models.base import Forecast, Model, Row
from onlinesci.records import Covariate, Item


class Lookahead:
    """Serves one list of upcoming records."""

    def __init__(self, items: list[Item]) -> None:
        self._items = items
        self._queues: dict[str, list[int]] | None = None  # positions by stream, the next one last
        self._rows: dict[int, Row] = {}
        self._ready: dict[int, tuple[int, Forecast | None]] = {}

    def forecast(self, stream: Stream, model: Model, position: int) -> tuple[Row, Forecast | None]:
        row = self._rows.pop(position, None)
        if row is None:
            row = model.encode(self._features(position))
        version, forecast = self._ready.pop(position, (0, None))
        if version == model.version:
            return row, forecast
        ahead = model.lookahead() - 1
        positions = self._upcoming(stream, model, position, ahead) if ahead > 0 else []
        forecasts = model.predict([row, *[self._rows[later] for later in positions]])
        for later, made in zip(positions, forecasts[1:], strict=True):
            self._ready[later] = model.version, made
        return row, forecasts[0]

    def _features(self, position: int) -> object:
        return cast(Covariate, self._items[position]).features

    def _upcoming(self, stream: Stream, model: Model, position: int, most: int) -> list[int]:
        """Encode the next events that this model will be asked about."""
        if self._queues is None:
            self._queues = defaultdict(list)
            for index in reversed(range(len(self._items))):
                item = self._items[index]
                if isinstance(item, Covariate):
                    self._queues["" if model.shared else item.stream].append(index)
        queue = self._queues["" if model.shared else stream.name]
        while queue and queue[-1] <= position:
            queue.pop()
        positions = []
        for later in reversed(queue[-most:]):
            if later not in self._rows:
                try:
                    self._rows[later] = model.encode(self._features(later))
                except UnusableError:
                    continue  # it is refused when its turn comes
            positions.append(later)
        return positions
