"""What the worker last committed, posted where another thread can read it."""

import time
from bisect import bisect_right
from dataclasses import dataclass, field

from msgspec.structs import replace

from onlinesci.engine.core import Engine
from onlinesci.engine.state import Counts
from onlinesci.engine.status import StreamStatus

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 60.0, 600.0, 3600.0)


class Histogram:
    """Takes many values in one call, which the Prometheus client's own cannot."""

    def __init__(self) -> None:
        self.bounds = _SECONDS
        self.state = [0] * (len(_SECONDS) + 1), 0.0  # cumulative counts, and the sum

    def observe(self, values: list[float]) -> None:
        values = sorted(values)
        added = [*(bisect_right(values, bound) for bound in self.bounds), len(values)]
        counts, total = self.state
        self.state = [a + b for a, b in zip(counts, added, strict=True)], total + sum(values)


@dataclass(frozen=True)
class PartitionView:
    """A partition at one commit. Nothing in it changes afterwards."""

    statuses: list[StreamStatus]
    counts: Counts
    pending: int
    parked: int
    checkpoint_bytes: int
    offsets: tuple[int, int] = (0, 0)

    @property
    def streams(self) -> int:
        return len(self.statuses)


def view_of(
    engine: Engine, checkpoint_bytes: int, before: PartitionView | None, changed: list[int]
) -> PartitionView:
    """`before` with the streams at the `changed` indexes brought up to date."""
    if before is None:
        statuses = engine.status()
    else:
        statuses = before.statuses.copy()
        for index in changed:
            statuses[index : index + 1] = engine.status_of(engine.streams.by_index[index])
    counts = engine.counts
    counts = replace(counts, rejected=dict(counts.rejected), delay_buckets=counts.delay_buckets[:])
    join = engine.join
    return PartitionView(statuses, counts, len(join.pending), len(join.parked), checkpoint_bytes)


@dataclass
class Board:
    views: dict[int, PartitionView] = field(default_factory=dict)
    lag: dict[tuple[int, str], int] = field(default_factory=dict)
    source_lag: dict[tuple[int, str], int] = field(default_factory=dict)  # of the repartitioning
    # Seconds for which an input's records have been held behind an open transaction.
    held_back: dict[tuple[int, str], float] = field(default_factory=dict)
    waiting_for: str | None = "the group"  # why the worker is not ready
    heartbeat_s: float = field(default_factory=time.monotonic)
    restore_seconds: float = 0.0
    aborts: int = 0
    commit_seconds: Histogram = field(default_factory=Histogram)
    latency_seconds: Histogram = field(default_factory=Histogram)

    @property
    def ready(self) -> bool:
        return self.waiting_for is None

    @property
    def partitions(self) -> int:
        return len(self.views)
