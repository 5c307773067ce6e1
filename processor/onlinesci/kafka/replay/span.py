"""`--from` and `--to` as offsets: from the first record at a point, up to the first at another."""

import re
from itertools import islice

from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats.decode import Decoder
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.reader import decoders_of
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import Topics, input_partitions
from onlinesci.times import time_ms

Span = dict[Place, tuple[int, int]]
"""For each input partition, the first offset to read and the one to stop before."""

_LEAST_EPOCH = 10**9


def partitions_in(span: Span) -> int:
    return len({number for _, number in span})


def find_span(cluster: Cluster, topics: Topics, start: str | None, stop: str | None) -> Span:
    """Never past the end that the topics have now."""
    if topics.inputs != topics.sources and not cluster.partitions(list(topics.inputs)):
        raise InputError(
            "under join.repartition a replay reads the topics that a worker has copied, and "
            f"{topics.inputs[0]!r} does not exist: run a worker of this group first"
        )
    count = input_partitions(cluster, topics)
    places = [(name, number) for name in topics.read for number in range(count)]
    lows, highs = cluster.starts(places), cluster.ends(places)
    whole = {place: (lows[place], highs[place]) for place in places}
    firsts = lows if start is None else _offsets(cluster, topics, whole, start, "--from")
    lasts = highs if stop is None else _offsets(cluster, topics, whole, stop, "--to")
    span = {place: (firsts[place], max(firsts[place], lasts[place])) for place in places}
    if (start, stop) != (None, None) and all(first == last for first, last in span.values()):
        clock = cluster.clients.config.join.clock
        meaning = "the time field" if clock == "field" else "the records' Kafka timestamps"
        raise InputError(
            f"no record lies between --from and --to. Times refer to {meaning}, "
            f"and the highest offset is {max(highs.values()) - 1}"
        )
    return span


def _offsets(
    cluster: Cluster, topics: Topics, whole: Span, text: str, flag: str
) -> dict[Place, int]:
    """Whole numbers are offsets, unless one is large enough for an epoch time and past all ends."""
    text = text.strip()
    numbers = re.fullmatch(r"(\d{1,19})(?:\s*,\s*(\d{1,19}))?", text, flags=re.ASCII)
    furthest = max(_LEAST_EPOCH, *(high for _, high in whole.values()))
    if numbers and (numbers[2] or int(text) <= furthest):
        if len(topics.read) == 1 and int(numbers[2] or numbers[1]) != int(numbers[1]):
            raise InputError(f"{flag} gives two offsets, and there is one input topic: give one")
        by_topic = dict(zip(topics.inputs, (numbers[1], numbers[2] or numbers[1]), strict=True))
        found = {place: int(by_topic[place[0]]) for place in whole}
    else:
        at_ms = _time(text, flag)
        config = cluster.clients.config
        if config.join.clock == "field":
            decoders = dict(zip(topics.read, decoders_of(config), strict=True))
            found = {
                place: _first_at(cluster, decoders[place[0]], place, ends, at_ms)
                for place, ends in whole.items()
            }
        else:
            found = cluster.offsets_at(list(whole), at_ms)
    return {place: min(max(found[place], low), high) for place, (low, high) in whole.items()}


def _time(text: str, flag: str) -> int:
    try:
        if not text.startswith("-"):
            return time_ms(text, flag)
    except UnusableError:
        pass
    raise InputError(
        f"{flag} is {shown(text)}: give a time such as 2019-06-01T00:00:00Z, an offset, "
        "or two offsets as COVARIATES,LABELS"
    )


def _first_at(
    cluster: Cluster, decoder: Decoder, place: Place, ends: tuple[int, int], at_ms: int
) -> int:
    """Brokers index timestamps only, so the time field is searched by reading."""
    horizon_ms = max(now_ms(), at_ms) + cluster.clients.config.join.max_future_ms
    scan = Scan(cluster.clients, {place: ends})
    try:
        records = iter(scan)
        while batch := list(islice(records, 1000)):
            items = decoder.decode([record.value() for record in batch], batch)
            for record, clock_ms in zip(batch, decoder.field_clocks(items), strict=True):
                if at_ms <= clock_ms <= horizon_ms:
                    return record.offset() or 0
    finally:
        scan.close()
    return ends[1]
