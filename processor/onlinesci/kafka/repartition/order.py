"""Merging the lanes of many partitions by time."""

from collections.abc import Collection
from itertools import accumulate, takewhile
from operator import itemgetter
from typing import Any

from onlinesci.engine.effects import Lane
from onlinesci.times import NEVER, NO_TIME

_FAR_MS = 60_000  # a record this far ahead is held against those that follow it
_WITNESSES = 7  # of those; fewer than the records that a reader always lets a lane hold


def take_in_order(
    lanes: list[Lane], horizon_ms: int, labels: Collection[Lane] = ()
) -> list[tuple[int, Any, Any]]:
    """Remove what no record yet to be fetched can precede: each clock, item and source.

    A lane keeps its own order. A time past the horizon, or far ahead of the next few, does not hold
    its lane up. Only the lanes in `labels` wait for what an open transaction holds back.
    """
    if any(lane.more_to_come and not lane.items for lane in lanes):
        return []
    safe_ms = unheld_ms = NEVER
    times = [_times(lane, horizon_ms) for lane in lanes]
    for lane, clocks in zip(lanes, times, strict=True):
        if lane.more_to_come:
            if not clocks:
                return []
            safe_ms = min(safe_ms, clocks[-1])
        elif lane.held_back:
            unheld_ms = min(unheld_ms, clocks[-1] if clocks else NO_TIME - 1)
    taken: list[tuple[int, Any, Any]] = []
    for lane, clocks in zip(lanes, times, strict=True):
        last_ms = min(safe_ms, unheld_ms) if lane in labels else safe_ms
        due = list(takewhile(last_ms.__ge__, clocks))
        taken += zip(due, lane.items, lane.sources, strict=False)
        lane.drop(len(due))
    taken.sort(key=itemgetter(0))
    return taken


def _times(lane: Lane, horizon_ms: int) -> list[int]:
    """When each record goes, never falling. It stops short of one that cannot be told yet."""
    clocks = lane.clocks_ms
    latest_ms = max(clocks, default=NO_TIME)
    if latest_ms > horizon_ms:
        clocks = lane.clocks_ms = [NO_TIME if ms > horizon_ms else ms for ms in clocks]
    if len(clocks) > 1 and latest_ms - min(clocks) <= _FAR_MS:
        return list(accumulate(clocks, max))
    times, now_ms = [], NO_TIME
    for position, time_ms in enumerate(clocks):
        if time_ms > now_ms + _FAR_MS and time_ms != NO_TIME:
            following = clocks[position + 1 : position + 1 + _WITNESSES]
            if len(following) < _WITNESSES and lane.more_to_come:
                break
            earliest_ms = max(now_ms - _FAR_MS, NO_TIME + 1)
            back = [ms for ms in following if earliest_ms <= ms < time_ms - _FAR_MS]
            time_ms = min(back, default=time_ms)
        times.append(now_ms := max(now_ms, time_ms))
    return times
