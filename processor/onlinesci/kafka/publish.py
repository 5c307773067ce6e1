"""A table onto the input topics, stamped so that the worker takes it in the table's order."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from confluent_kafka import KafkaException

from onlinesci.config import Config
from onlinesci.engine.core import NO_TIME
from onlinesci.engine.effects import Lane
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.formats.compose import Composer
from onlinesci.kafka.clients import describe
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import topics_of
from onlinesci.records import DEFAULT_STREAM, Covariate, Label, Rejected

Lanes = Callable[[], Iterable[Lane]]
"""Gives the table from its start, each time that it is called."""

_EXAMPLES = 5
_FLUSH_S = 60.0


@dataclass
class Published:
    covariates: int = 0
    labels: int = 0
    rejected: int = 0
    examples: list[str] = field(default_factory=list)  # of the rejected


def survey(config: Config, lanes: Lanes) -> Published:
    """Read the whole table, so that a fault in it stops `publish` before anything is sent."""
    found, latest_ms = Published(), NO_TIME
    for lane in lanes():
        for item, clock_ms, line in zip(lane.items, lane.clocks_ms, lane.sources, strict=True):
            if isinstance(item, Rejected):
                found.rejected += 1
                if found.rejected <= _EXAMPLES:
                    found.examples.append(f"line {line}: {item.detail}")
            elif isinstance(item, Label):
                found.labels += 1
            else:
                found.covariates += 1
                if clock_ms < latest_ms:
                    raise InputError(
                        f'line {line} goes back in time; under join.clock = "field" the worker '
                        "orders by time, so sort the table by it"
                    )
                latest_ms = clock_ms
    return found


def publish(
    config: Config,
    cluster: Cluster,
    lanes: Lanes,
    rows: int,
    late_labels: bool,
    rate: float | None = None,
    progress: Callable[[int], None] | None = None,
) -> None:
    """Send the table, keyed by stream, at `rate` rows a second if one is given.

    Each row has a millisecond of its own, and the last falls near the present: retention goes by
    timestamp, and brokers refuse one far ahead. A label shares the next row's, and wins the tie.
    """
    covariates, labels = topics_of(config).sources
    found = cluster.partitions([covariates, labels])
    cluster.ensure({covariates: {}, labels: {}}, max(found.values(), default=1))
    spacing_ms = max(1.0, 1000 / rate) if rate else 1.0
    ahead_ms = rows * (spacing_ms - (1000 / rate if rate else 0))
    start_ms = max(now_ms() - round(ahead_ms), _latest_ms(cluster, [covariates, labels]) + 1)

    composer = Composer(config, late_labels)
    sender = _Sender(cluster)
    streams: dict[str, str] = {}  # of the events whose label is still to be sent
    began_s, row = time.monotonic(), 0
    for lane in lanes():
        for item, clock_ms in zip(lane.items, lane.clocks_ms, strict=True):
            if isinstance(item, Covariate):
                if rate and (wait_s := began_s + row / rate - time.monotonic()) > 0:
                    sender.wait(wait_s)
                if item.stream != DEFAULT_STREAM:
                    streams.setdefault(item.id, item.stream)
                message = composer.covariate(item)
                sender.send(covariates, *message, start_ms + round(row * spacing_ms))
                row += 1
                if progress and (rate or not row % 1000):
                    progress(row)
            elif isinstance(item, Label):
                message = composer.label(item, streams.pop(item.id, DEFAULT_STREAM), clock_ms)
                sender.send(labels, *message, start_ms + round((row - 1) * spacing_ms) + 1)
    sender.finish()


def _latest_ms(cluster: Cluster, names: list[str]) -> int:
    """The last timestamp on the topics: a second table must come after the first."""
    places = [(name, n) for name, count in cluster.partitions(names).items() for n in range(count)]
    starts, ends = cluster.starts(places), cluster.ends(places)
    tails = {place: (max(starts[place], end - 10), end) for place, end in ends.items()}
    return max((message.timestamp()[1] for message in Scan(cluster.clients, tails)), default=0)


class _Sender:
    def __init__(self, cluster: Cluster) -> None:
        self._producer = cluster.clients.producer()
        self._failure: Any = None

    def send(self, topic: str, value: bytes, key: bytes, headers: Any, timestamp_ms: int) -> None:
        while True:
            try:
                self._producer.produce(
                    topic,
                    value,
                    key,
                    timestamp=timestamp_ms,
                    headers=headers,
                    on_delivery=self._told,
                )
                return
            except BufferError:
                self.finish()
            except KafkaException as error:
                raise OnlineSCIError(f"cannot publish to {topic!r}: {describe(error)}") from None

    def wait(self, seconds: float) -> None:
        time.sleep(seconds)
        self._producer.poll(0)
        self._check(0)

    def finish(self) -> None:
        self._check(self._producer.flush(_FLUSH_S))

    def _told(self, error: Any, message: Any) -> None:
        if error is not None and self._failure is None:
            self._failure = f"{message.topic()!r} refused a record: {error.str()}"

    def _check(self, unsent: int) -> None:
        if self._failure or unsent:
            self._producer.purge()
            cause = self._failure or f"{unsent} records were not acknowledged in {_FLUSH_S:g} s"
            raise OnlineSCIError(f"the table is only partly published: {cause}")
