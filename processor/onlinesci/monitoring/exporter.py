"""The board as Prometheus metrics. They are built when scraped, so the hot path pays nothing."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

from prometheus_client import ProcessCollector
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
_NOT_POOLED = ("threshold", "epoch", "model_version")


class Exporter(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Any]:
        board = self._board
        views = {str(number): view for number, view in sorted(board.views.copy().items())}
        yield from _streams(views)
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
        held = _family(catalogue.HELD_BACK)
        for (number, side), seconds in sorted(
            (dict.fromkeys(board.lag.copy(), 0.0) | board.held_back).items()
        ):
            held.add_metric([str(number), side], seconds)
        yield from (dead, delay, lag, held)
        for metric in catalogue.WORKER_METRICS:
            family, value = _family(metric), getattr(board, metric.source)
            if metric.kind == "histogram":
                cumulative, total = value.state
                family.add_metric([], _buckets(value.bounds, cumulative), total)
            else:
                family.add_metric([], value)
            yield family


def of_processes(workers: dict[str, int], restarts: int) -> Iterator[Any]:
    """Given each worker's process id. One core is a process's limit, so they are not summed."""
    values = {"workers": len(workers), "restarts": restarts}
    for metric in catalogue.SUPERVISOR_METRICS:
        family = _family(metric)
        family.add_metric([], values[metric.source])
        yield family
    families: dict[str, Any] = {}
    for worker, pid in {"parent": "self", **workers}.items():
        for family in ProcessCollector(pid=partial(str, pid), registry=None).collect():
            samples = [sample._replace(labels={"worker": worker}) for sample in family.samples]
            family.samples = []
            families.setdefault(family.name, family).samples += samples
    yield from families.values()


def _streams(views: dict[str, PartitionView]) -> Iterator[Any]:
    rows = [(partition, status) for partition, view in views.items() for status in view.statuses]
    # Each selection's row repeats a stream's events. In the pool, the oldest has them all.
    once: dict[tuple[str, str], StreamStatus] = {}
    for partition, status in rows:
        if status.events > once.setdefault((partition, status.stream), status).events:
            once[partition, status.stream] = status
    for metric in catalogue.EVENT_METRICS:
        yield _of_streams(metric, [(partition, status) for (partition, _), status in once.items()])
    for metric in catalogue.SELECTION_METRICS:
        yield _of_streams(metric, rows)


def _of_streams(metric: Metric, rows: list[tuple[str, StreamStatus]]) -> Any:
    family = _family(metric)
    for partition, status in rows:
        if status.stream == OVERFLOW_STREAM and metric.source in _NOT_POOLED:
            continue
        labels = {"stream": status.stream, "partition": partition}
        if status.selection and "selection" in metric.labels:
            labels["selection"] = status.selection
        if metric.source == "selection_ratio":
            value = ratio(status.selected, status.events)
        else:
            value = getattr(status, metric.source)
        family.add_sample(metric.name, labels, math.nan if value is None else float(value))
    return family


def _family(metric: Metric) -> Any:
    return _FAMILIES[metric.kind](metric.name, metric.help, labels=metric.labels)


def _buckets(bounds: Sequence[float], cumulative: list[int]) -> list[tuple[str, int]]:
    return list(zip([*map(str, bounds), "+Inf"], cumulative, strict=True))
