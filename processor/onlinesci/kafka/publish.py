"""A table onto the input topics, stamped so that the worker takes it in the table's order."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from onlinesci.config import Config
from onlinesci.engine.effects import Lane
from onlinesci.errors import InputError
from onlinesci.formats.compose import Composer
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.sender import Sender
from onlinesci.kafka.topics import topics_of
from onlinesci.records import DEFAULT_STREAM, Batch, Covariate, Item, Label, Overdue, Rejected
from onlinesci.times import NO_TIME

_EXAMPLES = 5


@dataclass
class Published:
    covariates: int = 0
    labels: int = 0
    rejected: int = 0
    examples: list[str] = field(default_factory=list)  # of the rejected


def survey(lanes: Iterable[Lane]) -> Published:
    """Read the whole table, so that a fault in it stops `publish` before anything is sent."""
    found, latest_ms = Published(), NO_TIME
    for lane in lanes:
        for item, clock_ms, line in _parts(lane):
            if isinstance(item, Rejected):
                found.rejected += 1
                if found.rejected <= _EXAMPLES:
                    found.examples.append(f"line {line}: {item.detail}")
            elif isinstance(item, Label):
                found.labels += 1
            elif isinstance(item, Covariate):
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
    lanes: Iterable[Lane],
    rows: int,
    late_labels: bool,
    rate: float | None = None,
    progress: Callable[[int], None] | None = None,
) -> None:
    """Send the table, keyed by stream, at `rate` rows a second if one is given.

    Each row has a millisecond of its own, and the last falls near the present: retention goes by
    timestamp, and brokers refuse one far ahead. A label shares the next row's, and wins the tie.
    """
    covariates, labels = ensure_sources(config, cluster)
    earlier = (message.timestamp()[1] for message in last_records(cluster, [covariates, labels]))
    spacing_ms = max(1.0, 1000 / rate) if rate else 1.0
    ahead_ms = rows * (spacing_ms - (1000 / rate if rate else 0))
    start_ms = max(now_ms() - round(ahead_ms), max(earlier, default=0) + 1)

    composer = Composer(config, late_labels)
    sender = Sender(cluster.clients)
    streams: dict[str, str] = {}  # of the events whose label is still to be sent
    began_s, row, latest_ms = time.monotonic(), 0, NO_TIME
    for lane in lanes:
        for item, clock_ms, _ in _parts(lane):
            latest_ms = max(latest_ms, clock_ms)  # a label can follow a row that has no time
            if isinstance(item, Covariate):
                if rate and (wait_s := began_s + row / rate - time.monotonic()) > 0:
                    sender.wait(wait_s)
                if item.stream != DEFAULT_STREAM and item.group is None:
                    streams.setdefault(item.id, item.stream)
                value, key, headers = composer.covariate(item)
                stamp_ms = start_ms + round(row * spacing_ms)
                sender.send(covariates, value, key, headers=headers, timestamp=stamp_ms)
                row += 1
                if progress and (rate or not row % 1000):
                    progress(row)
            elif isinstance(item, Label):
                stream = streams.pop(item.id, DEFAULT_STREAM)
                value, key, headers = composer.label(item, stream, latest_ms)
                stamp_ms = start_ms + round((row - 1) * spacing_ms) + 1
                sender.send(labels, value, key, headers=headers, timestamp=stamp_ms)
            elif isinstance(item, Overdue):  # the worker's own timeout sees to it
                streams.pop(item.id, None)
    sender.finish()


def _parts(lane: Lane) -> Iterator[tuple[Item, int, int]]:
    for item, clock_ms, line in zip(lane.items, lane.clocks_ms, lane.sources, strict=True):
        for part in item.items if isinstance(item, Batch) else (item,):
            yield part, clock_ms, line


def ensure_sources(config: Config, cluster: Cluster) -> tuple[str, str]:
    """Create a missing input topic, with as many partitions as the other has, or one."""
    sources = topics_of(config).sources
    found = cluster.partitions(list(sources))
    cluster.ensure({name: {} for name in sources}, max(found.values(), default=1))
    return sources


def holds_records(config: Config, cluster: Cluster) -> bool:
    return bool(list(last_records(cluster, [config.topics.covariates])))


def last_records(cluster: Cluster, names: list[str]) -> Scan:
    """The last few records of each partition."""
    places = [(name, n) for name, count in cluster.partitions(names).items() for n in range(count)]
    starts, ends = cluster.starts(places), cluster.ends(places)
    return Scan(cluster.clients, {p: (max(starts[p], end - 10), end) for p, end in ends.items()})
