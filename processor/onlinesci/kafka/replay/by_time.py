"""The engine over topics, merged strictly by their clocks: the same sets on every run."""

from collections.abc import Callable, Iterator
from typing import Any

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects, Lane
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError
from onlinesci.formats.decode import Decoder
from onlinesci.kafka import cache, holdups
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.packs import pack_alone
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.reader import decoders_of
from onlinesci.kafka.replay.feed import Feed
from onlinesci.kafka.replay.span import Span, partitions_in
from onlinesci.kafka.topics import topics_of
from onlinesci.monitoring import logs
from onlinesci.offline.results import Results


def check_comparable(configs: dict[str, Config]) -> None:
    """One pass can serve only configurations that read the same records in the same order."""

    def reading(config: Config) -> dict[str, Any]:
        return {
            "kafka.bootstrap_servers": config.kafka.bootstrap_servers,
            "their input topics": topics_of(config).inputs,
            "join.clock": config.join.clock,
        }

    (leader, first), *others = configs.items()
    for name, config in others:
        for key, value in reading(config).items():
            if value != reading(first)[key]:
                raise InputError(f"{leader} and {name} differ in {key}: replay them separately")


def replay(
    cluster: Cluster,
    span: Span,
    runs: list[tuple[Setup, Results]],
    emit: Callable[[Effects], None] | None = None,
    progress: Callable[[float], None] | None = None,
    batch: int = limits.BATCH_RECORDS,
) -> Iterator[tuple[Engine, Position]]:
    """Go through the partitions in turn, and yield the first run's engine as each one ends."""
    config = runs[0][0].config
    names = topics_of(config).inputs
    count, began_ms = partitions_in(span), now_ms()
    held_back = _held_back(cluster, span)
    total, done = (
        sum(span[name, n][1] - span[name, n][0] for name in names for n in range(count)),
        0,
    )
    for number in range(count):
        (first, last), (label_first, label_last) = (span[name, number] for name in names)
        starts, ends = (first, label_first), (last, label_last)
        engines = [results.watch(Engine(setup, number)) for setup, results in runs]
        for engine in engines:
            engine.join.pending.packed.open(cache.temporary(config))
        with Feed(cluster.clients, config, number, starts, ends, batch) as feed:
            for source in feed.inputs:
                source.lane.held_back = source.place in held_back
            lanes = [feed.lanes, *((Lane(), Lane()) for _ in runs[1:])]
            copiers = [_Copier(config, setup.config) for setup, _ in runs[1:]]
            while not feed.exhausted:
                held = [len(lane.items) for lane in feed.lanes]
                feed.poll()
                for copier, own in zip(copiers, lanes[1:], strict=True):
                    copier.copy(feed.lanes, held, own)
                for engine, own, (_, results) in zip(engines, lanes, runs, strict=True):
                    for effects in _merged(engine, own, began_ms, results):
                        if emit is not None:
                            emit(effects)
                if progress is not None and total:
                    read = sum(source.offset for source in feed.inputs) - sum(starts)
                    progress((done + read) / total)
        done += sum(ends) - sum(starts)
        for engine, (_, results) in zip(engines, runs, strict=True):
            results.end_partition(engine)
        yield engines[0], Position(number, count, ends)


def _merged(
    engine: Engine, lanes: tuple[Lane, Lane], now_ms: int, results: Results
) -> Iterator[Effects]:
    while True:
        engine.merge(*lanes, now_ms)
        pack_alone(engine)
        yield results.collect(engine)
        if not engine.is_expiring:
            return


def _held_back(cluster: Cluster, span: Span) -> list[Place]:
    """Where the replay ends at an open transaction. What waits for the rest does not time out."""
    stuck = holdups.stuck(cluster, list(span))
    places = [place for place, (offset, _) in stuck.items() if offset == span[place][1]]
    for topic, number in places:
        logs.warning(
            f"the replay of {topic!r}, partition {number}, ends at a transaction that is still "
            "open, and events wait for what it holds back"
        )
    return places


class _Copier:
    """Gives another configuration the records just fetched, decoded again only if need be."""

    def __init__(self, leader: Config, config: Config) -> None:
        def decoding(c: Config) -> Any:
            return c.fields, c.format, c.task.kind, c.reads(), c.rule_features, c.model

        self._by_field = config.join.clock == "field"
        self._decoders: list[Decoder] = []
        if decoding(leader) != decoding(config) or leader.has_custom_rule != config.has_custom_rule:
            self._decoders = decoders_of(config)

    def copy(self, fetched: tuple[Lane, Lane], held: list[int], own: tuple[Lane, Lane]) -> None:
        for side, (lane, start) in enumerate(zip(fetched, held, strict=True)):
            items, clocks, records = (
                lane.items[start:],
                lane.clocks_ms[start:],
                lane.sources[start:],
            )
            if self._decoders and records:
                decoder = self._decoders[side]
                items = decoder.decode([record.value() for record in records], records)
                clocks = decoder.field_clocks(items) if self._by_field else clocks
            own[side].extend(items, clocks, records)
            own[side].more_to_come, own[side].held_back = lane.more_to_come, lane.held_back
