"""The order in which two inputs are taken: that of their clocks."""

from collections.abc import Iterator
from typing import Final

from onlinesci.engine.effects import Lane
from onlinesci.engine.join import Join
from onlinesci.records import Batch, Item, Label
from onlinesci.times import NEVER, NO_TIME

_AGREEING: Final = 3
_FAR_MS: Final = 60_000  # a record this far ahead is held against those that follow it
_WITNESSES: Final = 7  # of those; fewer than the records that a reader always lets a lane hold


class Merge:
    """Yields lanes and positions, earliest first. The caller takes each record before the next.

    On a tie a label goes first if its covariate has been seen. Merging only the records that were
    yielded gives the same order again, which is what lets a run be audited. So a merge ends after
    a record that went ahead of its time on the word of those behind it.
    """

    def __init__(self, covariates: Lane, labels: Lane, join: Join, horizon_ms: int) -> None:
        """A time past `horizon_ms` has no say, unless the clock is near it too."""
        self._covariates, self._labels = covariates, labels
        self._join = join
        self._horizon_ms = horizon_ms
        self.taken = 0, 0
        self.reordered = False

    def __iter__(self) -> Iterator[tuple[Lane, int]]:
        covariates, labels, join = self._covariates, self._labels, self._join
        event_clocks, label_clocks, clock = covariates.clocks_ms, labels.clocks_ms, join.clock
        events_end, labels_end = len(event_clocks), len(label_clocks)
        horizon_ms, label_items = self._horizon_ms, labels.items
        waiting = () if join.is_grouped else join.pending.keys  # most labels' events
        event_ms: int | None
        label_ms: int | None
        i = j = 0
        now_ms = near_ms = None
        while True:
            if near_ms is None or clock.now_ms != now_ms:
                if clock.expiring:
                    break
                now_ms = clock.now_ms
                near_ms = min(now_ms + _FAR_MS, horizon_ms)
            if i == events_end or (event_ms := event_clocks[i]) > near_ms:
                event_ms = self._head_ms(covariates, i)
            if j == labels_end or (label_ms := label_clocks[j]) > near_ms:
                label_ms = self._head_ms(labels, j)
            if event_ms is None or label_ms is None:
                break
            if event_ms == label_ms:
                if event_ms == NEVER:
                    break
                item = label_items[j]
                is_label = (isinstance(item, Label) and item.id in waiting) or _is_ready(join, item)
            else:
                is_label = label_ms < event_ms
            if is_label:
                yield labels, j
                j += 1
                if label_ms < label_clocks[j - 1] and label_ms != NO_TIME:
                    self.reordered = True
                    break
            else:
                yield covariates, i
                i += 1
                if event_ms < event_clocks[i - 1] and event_ms != NO_TIME:
                    self.reordered = True
                    break
        self.taken = i, j

    def _head_ms(self, lane: Lane, position: int) -> int | None:
        """When a lane's next record goes, or `None` if that depends on records still to come."""
        clocks = lane.clocks_ms
        if position == len(clocks):
            return None if lane.more_to_come else NEVER
        time_ms, join = clocks[position], self._join
        now_ms = join.clock.now_ms
        if time_ms > self._horizon_ms and join.is_implausible(time_ms):
            return NO_TIME
        if time_ms <= now_ms + _FAR_MS:
            return time_ms
        following = clocks[position + 1 : position + 1 + _WITNESSES]
        if len(following) < _WITNESSES and lane.more_to_come:
            return None
        # Its lane comes back to the present, so it must not hold up the rest.
        earliest_ms, latest_ms = max(now_ms - join.timeout_ms, NO_TIME + 1), time_ms - _FAR_MS
        earlier = [ms for ms in following if earliest_ms <= ms < latest_ms]
        return min(earlier) if len(earlier) >= _AGREEING else time_ms


def first_of(item: Item) -> Item:
    """What a record counts as, for its place in the order and for the clock."""
    return item.items[0] if type(item) is Batch and item.items else item


def _is_ready(join: Join, item: Item) -> bool:
    first = first_of(item)
    return not isinstance(first, Label) or join.awaits_nothing(join.key_of(first.id))
