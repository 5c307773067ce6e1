"""A partition's view, kept up from commit to commit. A stream that is idle costs nothing.

The first `limits.metric_streams` streams that a partition ever had are shown one by one. The rest,
and all that have been dropped, are one row for each selection. No stream ever leaves that row, so
its counts never fall.
"""

from collections.abc import Iterable
from heapq import heapify, heappop, heappush
from itertools import repeat
from operator import attrgetter
from typing import Any, Final

from onlinesci.engine.core import Engine
from onlinesci.engine.status import StreamStatus, count, ratio
from onlinesci.monitoring.board import PartitionView, view_of
from onlinesci.monitoring.catalogue import OVERFLOW_STREAM, STREAM_METRICS

Change = tuple[StreamStatus | None, StreamStatus]
"""A row as it was, if it was there, and as it is."""

_COUNTERS: Final = tuple(metric.source for metric in STREAM_METRICS if metric.kind == "counter")
_FLAGS: Final = ("warming_up", "silent", "frozen", "below_critical_level")
_SUMMED: Final = (*_COUNTERS, *_FLAGS, "recent_settled", "recent_errors", "dropped_streams")
_WEIGHTED: Final = ("fcp_bound", "aci_fcp")  # by the settlements
_summed: Final = attrgetter(*_SUMMED)


class Tally:
    """For the worker's thread only, and while the engine equals its checkpoint."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._most = engine.setup.config.limits.metric_streams
        self._shown: dict[int, list[StreamStatus]] = {}
        self._pools = {
            name: _Pool(name, method.alpha, engine.partition)
            for name, method in engine.setup.methods.items()
        }
        self.update(engine.streams.by_index)

    def update(self, indexes: Iterable[int]) -> list[Change]:
        """Take in the streams that have changed or been dropped, in the order of their indexes."""
        engine, pools = self._engine, self._pools.values()
        changes: list[Change] = []
        for index in indexes:
            stream = engine.streams.by_index.get(index)
            if stream is None:
                self._shown.pop(index, None)
                for pool in pools:
                    pool.put(index, None)
                continue
            rows = engine.status_of(stream)
            if index < self._most and stream.name != OVERFLOW_STREAM:
                changes += zip(self._shown.get(index) or repeat(None), rows, strict=False)
                self._shown[index] = rows
            else:
                pairs = zip(pools, rows, strict=True)
                changes += ((pool.put(index, row), row) for pool, row in pairs)
        for name, totals in engine.streams.dropped.items():
            self._pools[name].put(-1, totals)
        return changes

    def view(self, checkpoint_bytes: int = 0, offsets: tuple[int, int] = (0, 0)) -> PartitionView:
        statuses = [row for rows in self._shown.values() for row in rows]
        statuses += (pool.status() for pool in self._pools.values() if pool.rows)
        return view_of(self._engine, statuses, checkpoint_bytes, offsets)


class _Pool:
    """Many streams as one, under one selection."""

    def __init__(self, selection: str, alpha: float, partition: int) -> None:
        self.rows: dict[int, StreamStatus] = {}
        self._fixed: dict[str, Any] = {
            "stream": OVERFLOW_STREAM, "selection": selection or None, "partition": partition,
            "alpha": alpha, "threshold": 0.0, "epoch": 0, "model_version": None,
        }  # fmt: skip
        self._sums: list[float] = [0] * (len(_SUMMED) + len(_WEIGHTED))
        self._highest: dict[str, float] = dict.fromkeys(_COUNTERS, 0)
        self._budgets: list[tuple[float, int]] = []  # a heap, the worst first; some are outdated

    def put(self, index: int, row: StreamStatus | None) -> StreamStatus | None:
        """Add, replace or remove a row, and return the one that was there."""
        was = self.rows.get(index)
        if row is was:
            return was
        terms = zip(self._sums, _terms(row), _terms(was), strict=True)
        self._sums = [total + (new - old) for total, new, old in terms]
        if row is None:
            del self.rows[index]
            return was
        self.rows[index] = row
        if row.budget_spent is not None and (was is None or was.budget_spent != row.budget_spent):
            heappush(self._budgets, (-row.budget_spent, index))
        return was

    def status(self) -> StreamStatus:
        sums: dict[str, Any] = dict(zip((*_SUMMED, *_WEIGHTED), self._sums, strict=True))
        # Rounding could lower a sum by a hair, which Prometheus would take for a reset.
        self._highest = {name: max(sums[name], was) for name, was in self._highest.items()}
        sums |= self._highest
        errors, settled, expired = count(sums["errors"]), sums["settled"], sums["expired"]
        sums |= {name: sums[name] > 0 for name in _FLAGS}
        sums |= {name: ratio(sums[name], settled) for name in _WEIGHTED}
        sums["errors"] = errors
        return StreamStatus(
            **self._fixed,
            **sums,
            fcp=ratio(errors, settled),
            worst_case_fcp=ratio(errors + expired, settled + expired),
            recent_fcp=ratio(sums["recent_errors"], sums["recent_settled"]),
            budget_spent=self._most_spent(),
        )

    def _most_spent(self) -> float | None:
        if len(self._budgets) > 2 * len(self.rows):
            self._budgets = list(filter(self._is_current, set(self._budgets)))
            heapify(self._budgets)
        while self._budgets and not self._is_current(self._budgets[0]):
            heappop(self._budgets)
        return -self._budgets[0][0] if self._budgets else None

    def _is_current(self, entry: tuple[float, int]) -> bool:
        row = self.rows.get(entry[1])
        return row is not None and row.budget_spent == -entry[0]


def _terms(row: StreamStatus | None) -> tuple[float, ...]:
    if row is None:
        return (0,) * (len(_SUMMED) + len(_WEIGHTED))
    return *_summed(row), row.settled * (row.fcp_bound or 0), row.settled * (row.aci_fcp or 0)
