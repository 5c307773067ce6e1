"""The three tables of the join, each able to say what has changed since the last checkpoint.

An event is *pending* from its covariate to its label or expiry, and then *closed*. A label that
comes first is *parked*. Pending and parked entries are kept in arrival order, which is also the
order in which they expire.
"""

from bisect import bisect_left
from itertools import islice
from typing import Any

from onlinesci.engine.state import Parked, Pending
from onlinesci.engine.stream import Stream
from onlinesci.records import LabelValue

Closed = dict[str, LabelValue | None]
"""The label of each closed event, or `None` if it expired."""


class Oldest:
    """Finds a dictionary's oldest key, without walking over its deleted slots each time."""

    def __init__(self) -> None:
        self._queue: list[tuple[str, Any]] = []

    def of(self, entries: dict[str, Any]) -> str | None:
        while entries:
            if not self._queue:
                self._queue = list(islice(entries.items(), 256 + len(entries) // 32))
                self._queue.reverse()
            key, entry = self._queue[-1]
            if entries.get(key) is entry:
                return key
            self._queue.pop()
        self._queue = []
        return None


class Join:
    def __init__(self, window: int) -> None:
        self.window = window
        self.pending: dict[str, Pending] = {}
        self.parked: dict[str, Parked] = {}
        # Two generations, so between `window` and twice as many ids are remembered.
        self.closed: Closed = {}
        self.older: Closed = {}
        self.oldest_pending = Oldest()
        self.oldest_parked = Oldest()
        # Changes are only gathered once there is a checkpoint to add them to.
        self._tracking = False
        self._full: list[Closed] = []
        self._saved_closed = 0
        self._parked_changes: dict[str, Parked | None] = {}

    def close(self, key: str, label: LabelValue | None) -> None:
        closed = self.closed
        closed[key] = label
        if len(closed) >= self.window:
            self.retire()

    def retire(self) -> None:
        """Forget the older generation of closed ids, and begin a new one."""
        if self._tracking:
            self._full.append(self.closed)
        self.older, self.closed = self.closed, {}

    def park(self, key: str, parked: Parked) -> None:
        self.parked[key] = parked
        if self._tracking:
            self._parked_changes.pop(key, None)
            self._parked_changes[key] = parked

    def unpark(self, key: str) -> Parked:
        if self._tracking:
            self._parked_changes[key] = None
        return self.parked.pop(key)

    def save(
        self, full: bool, streams: list[Stream]
    ) -> tuple[list[Closed], dict[str, Pending], dict[str, Any]]:
        """Closed ids, a part for each generation; pending events; parked labels or their removal.

        Call it before the streams are saved. An event that came and went since the last
        checkpoint is written as a closed id only.
        """
        if full:
            saved = [self.older, self.closed], self.pending, self.parked
        else:
            first, *later = *self._full, self.closed
            closed = [_last(first, len(first) - self._saved_closed), *later]
            saved = closed, self._new_pending(streams), self._parked_changes  # type: ignore[assignment]
        self._mark_saved()
        return saved

    def load(
        self, closed: list[Closed], pending: dict[str, Pending], parked: dict[str, Parked | None]
    ) -> None:
        for index, part in enumerate(closed):
            if index:
                self.older, self.closed = self.closed, {}
            self.closed.update(part)
            if self.pending:
                for key in part:
                    self.pending.pop(key, None)
        if self.pending:
            self.pending.update(pending)
        else:
            self.pending = pending
        for key, label in parked.items():
            self.parked.pop(key, None)
            if label is not None:
                self.parked[key] = label
        self._mark_saved()

    def _mark_saved(self) -> None:
        self._tracking = True
        self._full = []
        self._saved_closed = len(self.closed)
        self._parked_changes = {}

    def _new_pending(self, streams: list[Stream]) -> dict[str, Pending]:
        """The new entries are the last ones: search back for where the saved ones end."""
        most = sum([stream.events - stream.saved_events for stream in streams])
        newest = list(islice(reversed(self.pending.values()), most))
        new = bisect_left(newest, True, key=lambda p: p.number <= streams[p.stream].saved_events)
        return _last(self.pending, new)


def _last(entries: dict[str, Any], count: int) -> dict[str, Any]:
    if count >= len(entries):
        return entries
    keys = list(islice(reversed(entries), count))
    values = list(islice(reversed(entries.values()), count))
    return dict(zip(reversed(keys), reversed(values), strict=True))
