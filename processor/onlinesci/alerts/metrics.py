"""Every metric of the alert application, declared once. Counters start at 0 with the process."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from onlinesci.monitoring.catalogue import Metric


def _counter(name: str, labels: tuple[str, ...], text: str) -> Metric:
    return Metric(f"onlinesci_alerts_{name}_total", "counter", labels, name, text)


_COUNTERS = (
    _counter("sets", (), "Records read from the worker's output."),
    _counter("unreadable", (), "Records there that were not prediction sets."),
    _counter("raised", ("selection",), "Alerts written to the alerts topic."),
    _counter("suppressed", ("selection",), "Alerts dropped as repeats, or by alerts.cooldown."),
    _counter("stale", ("selection",), "Alerts raised and not sent, past alerts.max_age."),
    _counter("delivered", ("receiver",), "Alerts that a receiver took."),
    _counter("failed_attempts", ("receiver",), "Attempts that a receiver failed or refused."),
    _counter("undelivered", ("receiver",), "Alerts given up, and kept in the undelivered topic."),
)
_BEHIND = Metric(
    "onlinesci_alerts_behind_seconds",
    "gauge",
    (),
    "done_s",
    "All sets and queued alerts older than this have been dealt with. Under 30 when all is well.",
)
METRICS = (*_COUNTERS, _BEHIND)


class Counts(Collector):
    """Labels come from the configuration alone, so that no record can add a series."""

    def __init__(self, selections: Iterable[str], receivers: Iterable[str]) -> None:
        self._values = {"selection": sorted({"", *selections}), "receiver": list(receivers)}
        self._counts: Counter[tuple[str, str]] = Counter()
        self.done_s = time.monotonic()  # see `backlog.watching`

    def add(self, source: str, label: str | None = "") -> None:
        is_known = any(label in values for values in self._values.values())
        self._counts[source, label if label and is_known else ""] += 1

    def collect(self) -> Iterator[CounterMetricFamily | GaugeMetricFamily]:
        yield GaugeMetricFamily(_BEHIND.name, _BEHIND.help, time.monotonic() - self.done_s)
        for metric in _COUNTERS:
            family = CounterMetricFamily(metric.name, metric.help, labels=metric.labels)
            for value in self._values[metric.labels[0]] if metric.labels else [""]:
                family.add_metric([value][: len(metric.labels)], self._counts[metric.source, value])
            yield family
