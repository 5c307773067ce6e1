"""The board as Prometheus metrics. They are built when scraped, so the hot path pays nothing."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from operator import attrgetter
from typing import Any

from msgspec.structs import asdict
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from onlinesci.engine.state import DELAY_BOUNDS_MS
from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.monitoring import catalogue
from onlinesci.monitoring.board import Board, PartitionView
from onlinesci.monitoring.budget import most_spent
from onlinesci.monitoring.catalogue import OVERFLOW_STREAM, Metric
from onlinesci.records import REASONS

_FAMILIES = {
    "counter": CounterMetricFamily,
    "gauge": GaugeMetricFamily,
    "histogram": HistogramMetricFamily,
}
_SUMMED = (
    *(metric.source for metric in catalogue.STREAM_METRICS if metric.kind == "counter"),
    "recent_settled",
    "recent_errors",
)
_LARGEST = ("alpha", "warming_up", "silent", "frozen", "below_critical_level")


class Exporter(Collector):
    def __init__(self, board: Board, streams_per_partition: int) -> None:
        self._board = board
        self._most = streams_per_partition

    def collect(self) -> Iterator[Any]:
        board = self._board
        views = {str(number): view for number, view in sorted(board.views.copy().items())}
        yield from self._streams(views)
        for metric in catalogue.PARTITION_METRICS:
            family = _family(metric)
            for partition, view in views.items():
                owner = view if hasattr(view, metric.source) else view.counts
                family.add_metric([partition], getattr(owner, metric.source))
            yield family
        dead, delay, lag = map(
            _family, (catalogue.DEAD_LETTERS, catalogue.LABEL_DELAY, catalogue.LAG)
        )
        for partition, view in views.items():
            counts = view.counts
            for reason in REASONS:
                dead.add_metric([partition, reason], counts.rejected.get(reason, 0))
            bounds = [ms / 1000 for ms in DELAY_BOUNDS_MS]
            buckets = _buckets(bounds, list(accumulate(counts.delay_buckets)))
            delay.add_metric([partition], buckets, counts.delay_sum_ms / 1000)
        for (number, side), records in sorted((board.lag | board.source_lag).items()):
            lag.add_metric([str(number), side], records)
        yield from (dead, delay, lag)
        for metric in catalogue.WORKER_METRICS:
            family, value = _family(metric), getattr(board, metric.source)
            if metric.kind == "histogram":
                cumulative, total = value.state
                family.add_metric([], _buckets(value.bounds, cumulative), total)
            else:
                family.add_metric([], value)
            yield family

    def _streams(self, views: dict[str, PartitionView]) -> Iterator[Any]:
        """A partition's first streams have series of their own, wherever the partition runs."""
        rows: list[tuple[list[str], dict[str, Any]]] = []
        for partition, view in views.items():
            others = view.statuses[self._most :]
            for status in view.statuses[: self._most]:
                if status.stream == OVERFLOW_STREAM:
                    others.append(status)
                else:
                    rows.append(([status.stream, partition], asdict(status)))
            if others:
                rows.append(([OVERFLOW_STREAM, partition], _pooled(others)))
        for _, values in rows:
            values["selection_ratio"] = ratio(values["selected"], values["events"])
        for metric in catalogue.STREAM_METRICS:
            family = _family(metric)
            for labels, values in rows:
                if metric.source in values:
                    value = values[metric.source]
                    family.add_metric(labels, math.nan if value is None else float(value))
            yield family


def _pooled(statuses: list[StreamStatus]) -> dict[str, Any]:
    """Many streams as one. That has no threshold, epoch or model version."""
    pool: dict[str, Any] = {name: sum(map(attrgetter(name), statuses)) for name in _SUMMED}
    pool |= {name: max(map(attrgetter(name), statuses)) for name in _LARGEST}
    errors, settled, expired = pool["errors"], pool["settled"], pool["expired"]
    return pool | {
        "fcp": ratio(errors, settled),
        "fcp_bound": ratio(sum((s.fcp_bound or 0) * s.settled for s in statuses), settled),
        "budget_spent": most_spent(statuses),
        "worst_case_fcp": ratio(errors + expired, settled + expired),
        "recent_fcp": ratio(pool["recent_errors"], pool["recent_settled"]),
    }


def _family(metric: Metric) -> Any:
    return _FAMILIES[metric.kind](metric.name, metric.help, labels=metric.labels)


def _buckets(bounds: Sequence[float], cumulative: list[int]) -> list[tuple[str, int]]:
    return list(zip([*map(str, bounds), "+Inf"], cumulative, strict=True))
