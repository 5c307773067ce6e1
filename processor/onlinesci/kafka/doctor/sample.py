"""The latest records of an input, decoded as the worker would."""

import time
from collections import Counter
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from onlinesci.errors import UnusableError
from onlinesci.formats.decode import Decoder
from onlinesci.formats.documents import Documents, Registry
from onlinesci.formats.paths import headers_of
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.scan import Scan
from onlinesci.records import Batch, Covariate, Item, Rejected, Skipped
from onlinesci.times import NO_TIME

_MOST_S = 30.0
_DOCUMENTS = 200
_KEY_BYTES = 4096


class Seen(NamedTuple):
    """A usable record."""

    id: str
    stream: str | None
    partition: int
    key: bytes | None
    clock_ms: int


@dataclass
class Sample:
    side: str
    topic: str
    partitions: int
    whole: bool  # it has all that the topic holds
    finished: bool = True  # it was read in time
    skipped: int = 0
    usable: list[Seen] = field(default_factory=list)
    reasons: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)  # a refusal for each reason
    documents: list[dict[str, Any]] = field(default_factory=list)  # a few, to show their fields
    headers: set[str] = field(default_factory=set)


def take_sample(
    cluster: Cluster, registry: Registry | None, side: str, partitions: int, records: int
) -> Sample:
    config = cluster.clients.config
    topic: str = getattr(config.topics, side)
    places = [(topic, number) for number in range(partitions)]
    starts, ends = cluster.starts(places), cluster.ends(places)
    # The same share of each partition covers about the same time in each.
    share = min(records / max(sum(ends.values()) - sum(starts.values()), 1), 1.0)
    ranges = {p: (starts[p] + int((end - starts[p]) * (1 - share)), end) for p, end in ends.items()}
    sample = Sample(side, topic, partitions, whole=share == 1)
    decoder, documents = Decoder(config, side == "labels", registry), Documents(config, registry)
    deadline_s = time.monotonic() + _MOST_S
    with closing(Scan(cluster.clients, ranges)) as scan:
        while not scan.done and time.monotonic() < deadline_s:
            messages: list[Any] = scan.poll(0.1)
            items = decoder.decode([message.value() for message in messages], messages)
            if config.join.clock == "field":
                clocks = decoder.field_clocks(items)
            else:
                clocks = [ms if ms >= 0 else NO_TIME for _, ms in (m.timestamp() for m in messages)]
            for message, item, clock_ms in zip(messages, items, clocks, strict=True):
                _add(sample, message, item, clock_ms)
                if message.value() and len(sample.documents) < _DOCUMENTS:
                    sample.headers.update(name for name, _ in headers_of(message))
                    with suppress(UnusableError):
                        sample.documents += filter(
                            None, [documents.value(message.value(), message)]
                        )
        if not scan.done:
            sample.finished = sample.whole = False
    return sample


def _add(sample: Sample, message: Any, item: Item, clock_ms: int) -> None:
    if isinstance(item, Batch):
        for part in item.items:
            _add(sample, message, part, clock_ms)
    elif isinstance(item, Skipped):
        sample.skipped += 1
    elif isinstance(item, Rejected):
        sample.reasons[item.reason] += 1
        where = f"partition {message.partition()}, offset {message.offset()}"
        sample.examples.setdefault(item.reason, f"{item.detail} ({where})")
    else:
        stream = item.stream if isinstance(item, Covariate) else None
        key = message.key() and message.key()[:_KEY_BYTES]
        sample.usable.append(Seen(item.id, stream, message.partition(), key, clock_ms))
