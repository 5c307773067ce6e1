"""Forecasts from a model, made in batches ahead of need.

A batch is thrown away when the model's version changes, so each event gets the very forecast that
it would have got alone.
"""

from collections import defaultdict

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
            row = self._encode(model, position)
        elif (ready := self._ready.pop(position, None)) and ready[0] == model.version:
            return row, ready[1]
        if not (version := model.version):
            return row, None
        rows, ahead = self._rows, model.lookahead() - 1
        if not ahead:
            return row, model.predict([row])[0]
        positions = self._upcoming(stream, model, position, ahead)
        forecasts = model.predict([row, *[rows[later] for later in positions]])
        for later, made in zip(positions, forecasts[1:], strict=True):
            self._ready[later] = version, made
        return row, forecasts[0]

    def _encode(self, model: Model, position: int) -> Row:
        item = self._items[position]
        assert isinstance(item, Covariate)
        return model.encode(item.features)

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
                    self._rows[later] = self._encode(model, later)
                except UnusableError:
                    continue  # it is refused when its turn comes
            positions.append(later)
        return positions
