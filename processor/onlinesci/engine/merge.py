"""The order in which two inputs are taken: that of their clocks."""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import repeat, takewhile
from typing import Final

from onlinesci.engine.effects import Lane, Run
from onlinesci.engine.join import Join
from onlinesci.records import Item, first_of
from onlinesci.times import NEVER, NO_TIME

_AGREEING: Final = 3
_FAR_MS: Final = 60_000  # a record this far ahead is held against those that follow it
_WITNESSES: Final = 7  # of those; fewer than the records that a reader always lets a lane hold
_LONGEST_RUN: Final = 64


class Merge:
    """Yields runs of records, earliest first. The caller takes each run before the next.

    On a tie a label goes first if its covariate has been seen. Merging only the records that were
    yielded gives the same order again, which is what lets a run be audited. So a merge ends after
    a record that went ahead of its time on the word of those behind it.
    """

    def __init__(self, covariates: Lane, labels: Lane, join: Join, horizon_ms: int) -> None:
        """A time past `horizon_ms` has no say, unless the clock is near it too."""
        self._covariates, self._labels = covariates, labels
        self._join = join
        self._waiting = () if join.is_grouped else join.pending.keys  # most labels' events
        self._horizon_ms = horizon_ms
        self.taken = 0, 0
        self.reordered = False

    def __iter__(self) -> Iterator[Run]:
        covariates, labels, join = self._covariates, self._labels, self._join
        event_clocks, label_clocks, clock = covariates.clocks_ms, labels.clocks_ms, join.clock
        events_end, labels_end = len(event_clocks), len(label_clocks)
        horizon_ms, label_items, waiting = self._horizon_ms, labels.items, self._waiting
        after_events_ms = None if covariates.more_to_come else NEVER
        after_labels_ms = None if labels.more_to_come else NEVER
        near_ms = NO_TIME  # a time up to this one needs no second look, as the clock only rises
        i = j = 0
        while not clock.expiring:
            if i == events_end:
                event_ms = after_events_ms
            elif (event_ms := event_clocks[i]) > near_ms:
                event_ms = self._head_ms(covariates, i)
                near_ms = min(clock.now_ms + _FAR_MS, horizon_ms)
            if j == labels_end:
                label_ms = after_labels_ms
            elif (label_ms := label_clocks[j]) > near_ms:
                label_ms = self._head_ms(labels, j)
                near_ms = min(clock.now_ms + _FAR_MS, horizon_ms)
            if event_ms is None or label_ms is None:
                break
            is_tie = event_ms == label_ms
            if is_tie:
                if event_ms == NEVER:
                    break
                item = label_items[j]
                is_label = (item.kind == "label" and item.id in waiting) or _is_ready(join, item)
            else:
                is_label = label_ms < event_ms
            if is_label:
                start, j = j, j + 1
                if j < labels_end and label_clocks[j] == label_ms:
                    j = self._run_end(labels, start, is_tie)
                    yield labels, range(start, j)
                else:
                    yield labels, (start,)
                if label_ms < label_clocks[start] and label_ms != NO_TIME:
                    self.reordered = True
                    break
            else:
                start, i = i, i + 1
                if not is_tie and i < events_end and event_clocks[i] == event_ms:
                    i = self._run_end(covariates, start, False)
                    yield covariates, range(start, i)
                else:
                    yield covariates, (start,)
                if event_ms < event_clocks[start] and event_ms != NO_TIME:
                    self.reordered = True
                    break
        self.taken = i, j

    def _run_end(self, lane: Lane, start: int, is_tie: bool) -> int:
        """Past the records that would go next one by one, as they leave the clock where it is."""
        join, clock, clocks = self._join, self._join.clock, lane.clocks_ms
        time_ms = clocks[start]
        if time_ms > clock.covariates_ms or time_ms > clock.labels_ms or clock.proposal is not None:
            return start + 1
        # So short that no id which it closes is forgotten before its end.
        following = clocks[start + 1 : start + min(_LONGEST_RUN, join.closed.window)]
        count = bisect_right(following, time_ms)
        if following[:count].count(time_ms) < count:
            return start + 1
        if is_tie:
            if lane.items[start].kind == "batch":  # it may close any number
                return start + 1
            ids = map(getattr, lane.items[start + 1 : start + 1 + count], repeat("id"), repeat(""))
            count = len(list(takewhile(self._waiting.__contains__, ids)))
        return start + 1 + count

    def _head_ms(self, lane: Lane, position: int) -> int | None:
        """When a lane's next record goes, or `None` if that depends on records still to come."""
        clocks = lane.clocks_ms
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


def _is_ready(join: Join, item: Item) -> bool:
    first = first_of(item)
    return first.kind != "label" or join.awaits_nothing(join.key_of(first.id))
