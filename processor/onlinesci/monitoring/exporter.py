"""The board as Prometheus metrics. They are built when scraped, so the hot path pays nothing."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from onlinesci.engine.state import DELAY_BOUNDS_MS
from onlinesci.engine.status import StreamStatus, ratio
from onlinesci.monitoring import catalogue
from onlinesci.monitoring.board import Board, PartitionView
from onlinesci.monitoring.catalogue import OVERFLOW_STREAM, Metric
from onlinesci.records import REASONS

_FAMILIES = {
    "counter": CounterMetricFamily,
    "gauge": GaugeMetricFamily,
    "histogram": HistogramMetricFamily,
}
_SUMMED = ("recent_settled", "recent_errors")
_ANY = ("alpha", "warming_up", "frozen", "below_critical_level")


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
        for (number, side), records in sorted(board.lag.copy().items()):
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
        groups: list[tuple[str, list[StreamStatus], list[StreamStatus]]] = []
        for partition, view in views.items():
            first, others = view.statuses[: self._most], view.statuses[self._most :]
            others += [status for status in first if status.stream == OVERFLOW_STREAM]
            groups.append((partition, [s for s in first if s.stream != OVERFLOW_STREAM], others))
        for metric in catalogue.STREAM_METRICS:
            family = _family(metric)
            for partition, named, others in groups:
                for status in named:
                    family.add_metric([status.stream, partition], _value(status, metric.source))
                if others and (metric.kind == "counter" or metric.source in _SUMMED + _ANY):
                    combine: Any = max if metric.source in _ANY else sum
                    value = combine(_value(status, metric.source) for status in others)
                    family.add_metric([OVERFLOW_STREAM, partition], value)
            yield family


def _family(metric: Metric) -> Any:
    return _FAMILIES[metric.kind](metric.name, metric.help, labels=metric.labels)


def _value(status: StreamStatus, source: str) -> float:
    is_ratio = source == "selection_ratio"
    value = ratio(status.selected, status.events) if is_ratio else getattr(status, source)
    return math.nan if value is None else float(value)


def _buckets(bounds: Sequence[float], cumulative: list[int]) -> list[tuple[str, int]]:
    return list(zip([*map(str, bounds), "+Inf"], cumulative, strict=True))
