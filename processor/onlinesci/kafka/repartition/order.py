"""Merging the lanes of many partitions by time."""

from itertools import accumulate, takewhile
from operator import itemgetter
from typing import Any

from onlinesci.engine.effects import Lane
from onlinesci.times import NEVER, NO_TIME


def take_in_order(lanes: list[Lane], horizon_ms: int) -> list[tuple[int, Any, Any]]:
    """Remove what no record yet to be fetched can precede: each clock, item and source.

    A lane keeps its own order. A time past the horizon does not hold its lane up.
    """
    if any(lane.more_to_come and not lane.items for lane in lanes):
        return []
    safe_ms = NEVER
    for lane in lanes:
        latest_ms = max(lane.clocks_ms, default=NO_TIME)
        if latest_ms > horizon_ms:
            lane.clocks_ms = [NO_TIME if ms > horizon_ms else ms for ms in lane.clocks_ms]
            latest_ms = max(lane.clocks_ms)
        if lane.more_to_come:
            safe_ms = min(safe_ms, latest_ms)
    taken: list[tuple[int, Any, Any]] = []
    for lane in lanes:
        clocks = list(takewhile(safe_ms.__ge__, accumulate(lane.clocks_ms, max)))
        taken += zip(clocks, lane.items, lane.sources, strict=False)
        lane.drop(len(clocks))
    taken.sort(key=itemgetter(0))
    return taken
