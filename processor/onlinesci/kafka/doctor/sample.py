"""The latest records of an input, decoded and given to an engine as the worker would."""

import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.setup import Setup
from onlinesci.errors import UnusableError
from onlinesci.formats.decode import Decoder
from onlinesci.formats.documents import Documents, Registry
from onlinesci.formats.paths import headers_of
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import SIDES
from onlinesci.records import Batch, Covariate, Item, Label, LabelValue, Rejected, join_key
from onlinesci.times import NO_TIME

_MOST_S = 30.0
_DOCUMENTS = 100  # from each end of a sample
_KEY_BYTES = 4096


class Seen(NamedTuple):
    """A usable covariate or label. Ids are spelled as the join knows them."""

    id: str
    joins: str  # the id of the label
    stream: str | None
    value: LabelValue | None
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


class _Engines:
    """New ones, a partition each. They get no times, so a sample's edges expire nothing."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._engines: dict[int, Engine] = {}

    def refusals(self, messages: list[Any], parts: list[list[Item]]) -> dict[int, Rejected]:
        """By the `id` of each covariate or label that is refused."""
        lanes: dict[int, Lane] = defaultdict(Lane)
        for message, own in zip(messages, parts, strict=True):
            usable: list[Item] = [part for part in own if isinstance(part, Covariate | Label)]
            lanes[message.partition()].extend(usable, [NO_TIME] * len(usable), usable)
        found = {}
        for number, lane in lanes.items():
            if number not in self._engines:
                self._engines[number] = Engine(self._setup, number)
            self._engines[number].feed(lane, 0)
            for refusal, part in self._engines[number].take_effects().rejected:
                found[id(part)] = refusal
        return found


def take_samples(
    cluster: Cluster, setup: Setup, registry: Registry | None, counts: tuple[int, int], records: int
) -> list[Sample]:
    """Of the covariates and of the labels."""
    config = cluster.clients.config
    topics = config.topics.covariates, config.topics.labels
    samples = [Sample(*one, whole=True) for one in zip(SIDES, topics, counts, strict=True)]
    engines = _Engines(setup)
    if config.one_topic:
        _read(cluster, engines, registry, None, samples, records)
    else:  # labels first, so that the covariates that they follow have been written
        _read(cluster, engines, registry, True, samples[1:], max(records // 20, 1))
        _read(cluster, engines, registry, False, samples[:1], records)
    return samples


def _read(
    cluster: Cluster,
    engines: _Engines,
    registry: Registry | None,
    labels: bool | None,
    samples: list[Sample],
    records: int,
) -> None:
    """Fill the samples of one topic."""
    config = cluster.clients.config
    places = [(samples[0].topic, number) for number in range(samples[0].partitions)]
    starts, ends = cluster.starts(places), cluster.ends(places)
    # The same share of each partition covers about the same time in each.
    share = min(records / max(sum(ends.values()) - sum(starts.values()), 1), 1.0)
    ranges = {p: (starts[p] + int((end - starts[p]) * (1 - share)), end) for p, end in ends.items()}
    decoder, documents = Decoder(config, labels, registry), Documents(config, registry)
    kept: dict[str, tuple[list[Any], deque[Any]]] = {
        sample.side: ([], deque(maxlen=_DOCUMENTS)) for sample in samples
    }
    rows: set[str] = set()
    deadline_s = time.monotonic() + _MOST_S
    with closing(Scan(cluster.clients, ranges)) as scan:
        while not scan.done and time.monotonic() < deadline_s:
            messages: list[Any] = scan.poll(0.1)
            items = decoder.decode([message.value() for message in messages], messages)
            if config.join.clock == "field":
                clocks = decoder.field_clocks(items)
            else:
                clocks = [ms if ms >= 0 else NO_TIME for _, ms in (m.timestamp() for m in messages)]
            parts = [list(_parts(item, rows)) for item in items]
            refusals = engines.refusals(messages, parts)
            for message, own, clock_ms in zip(messages, parts, clocks, strict=True):
                sides = {_add(samples, message, p, clock_ms, refusals.get(id(p))) for p in own}
                for side in sides:
                    if side is not None:
                        first, last = kept[side]
                        (first if len(first) < _DOCUMENTS else last).append(message)
        finished = scan.done
    for sample in samples:
        sample.finished, sample.whole = finished, finished and share == 1
        for message in chain(*kept[sample.side]):
            sample.headers.update(name for name, _ in headers_of(message))
            with suppress(UnusableError):
                sample.documents += filter(None, [documents.value(message.value() or b"", message)])


def _parts(item: Item, rows: set[str]) -> Iterator[Item]:
    """A row that is sent again is no new covariate."""
    is_row = isinstance(item, Batch) and item.is_row
    for part in item.items if isinstance(item, Batch) else (item,):
        if isinstance(part, Covariate):
            if is_row and join_key(part.id) in rows:
                continue
            rows.add(join_key(part.id))
        yield part


def _add(
    samples: list[Sample], message: Any, item: Item, clock_ms: int, refusal: Rejected | None
) -> str | None:
    """Returns the side that the item is of, if it is of any."""
    is_label = isinstance(item, Label) or (
        isinstance(item, Rejected) and item.reason == "bad_label"
    )
    sample = samples[-1 if is_label else 0]
    where = message.partition(), message.key() and message.key()[:_KEY_BYTES], clock_ms
    if refusal := item if isinstance(item, Rejected) else refusal:
        sample.reasons[refusal.reason] += 1
        place = f"partition {message.partition()}, offset {message.offset()}"
        sample.examples.setdefault(refusal.reason, f"{refusal.detail} ({place})")
        if refusal.reason != "corrected_label":  # which still shows what the ids are like
            return sample.side
    if isinstance(item, Covariate):
        keys = join_key(item.id), join_key(item.group or item.id)
        sample.usable.append(Seen(*keys, item.stream, None, *where))
    elif isinstance(item, Label):
        sample.usable.append(Seen(key := join_key(item.id), key, None, item.value, *where))
    else:
        sample.skipped += 1
        return None
    return sample.side
