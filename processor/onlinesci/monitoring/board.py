"""What the worker last committed, posted where another thread can read it."""

import copy
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable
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
        self._add(added, sum(values))

    @classmethod
    def sum(cls, parts: Iterable["Histogram"]) -> "Histogram":
        whole = cls()
        for part in parts:
            whole._add(*part.state)
        return whole

    def _add(self, added: list[int], more: float) -> None:
        counts, total = self.state
        self.state = [a + b for a, b in zip(counts, added, strict=True)], total + more


@dataclass(frozen=True)
class PartitionView:
    """A partition at one commit. Nothing in it changes afterwards."""

    statuses: list[StreamStatus]  # by stream and selection; a row can stand for many streams
    alphas: dict[str, float]  # by selection, whose name is empty under `[select]`
    counts: Counts
    streams: int
    pending: int
    parked: int
    checkpoint_bytes: int
    offsets: tuple[int, int]

    @property
    def dropped_streams(self) -> int:
        return self.total("dropped_streams")

    def total(self, name: str) -> int:
        """A count that each selection's rows repeat. One added later lacks earlier drops."""
        sums: Counter[str | None] = Counter()
        for status in self.statuses:
            sums[status.selection] += getattr(status, name)
        return max(sums.values(), default=0)


def view_of(
    engine: Engine,
    statuses: list[StreamStatus] | None = None,
    checkpoint_bytes: int = 0,
    offsets: tuple[int, int] = (0, 0),
) -> PartitionView:
    """With every row of the engine, unless `statuses` stands for them."""
    counts = engine.counts
    return PartitionView(
        engine.status() if statuses is None else statuses,
        {name: method.alpha for name, method in engine.setup.methods.items()},
        replace(counts, rejected=dict(counts.rejected), delay_buckets=counts.delay_buckets[:]),
        len(engine.streams),
        len(engine.join.pending),
        len(engine.join.parked),
        checkpoint_bytes,
        offsets,
    )


@dataclass
class Board:
    views: dict[int, PartitionView] = field(default_factory=dict)
    last_views: dict[int, PartitionView] = field(default_factory=dict)  # kept when a worker stops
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

    def copy(self, with_views: bool) -> "Board":
        """To send to another process, while the worker goes on posting."""
        other = copy.copy(self)
        other.views, other.last_views = self.views.copy() if with_views else {}, {}
        return other
