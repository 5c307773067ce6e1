"""Filling each partition's two lanes from the input topics, for the worker and for replay."""

import time
from bisect import bisect_left
from collections import deque
from itertools import groupby
from operator import itemgetter
from typing import Any

from confluent_kafka import Message, TopicPartition

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.engine.effects import Lane
from onlinesci.formats.decode import Decoder
from onlinesci.formats.paths import header
from onlinesci.formats.registry import open_registry
from onlinesci.kafka import holdups
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.scan import check_read
from onlinesci.kafka.shares import ShareDecoder
from onlinesci.times import NEVER, NO_TIME

_second = itemgetter(1)
_offset: Any = Message.offset
_RECORD_BYTES = 8  # the least that Kafka adds to a record
_STRIDES = 10  # the ends are asked for whenever the clock has run this part of the timeout


def decoders_of(config: Config) -> list[Decoder]:
    """One for each input topic."""
    registry = open_registry(config)
    kinds = (None,) if config.one_topic else (False, True)
    decoder = ShareDecoder if config.join.repartition else Decoder
    return [decoder(config, labels, registry) for labels in kinds]


class Input:
    """One partition of one input topic."""

    def __init__(self, place: Place, decoder: Decoder, start: int, end: int) -> None:
        self.place = place
        self.decoder = decoder
        self.lane = Lane()
        self.lane.more_to_come = start < end
        self.next_offset = start  # to fetch
        self.end = end  # where reading stops for good
        self.high = -1  # the broker's end, as last heard
        self.at_eof = False  # the broker had nothing more that could be read
        self.fetching = False
        self.capacity = limits.BUFFERED_RECORDS
        self.held_until = 0  # records below this offset have been behind an open transaction
        self.stuck: tuple[int, float] | None = None  # the offset at which one stands, since when
        self.marked_until = 0  # records below this offset were copied ahead of held labels
        self.asked_ms = NO_TIME  # its clock, when the partner's end was last asked for
        self.partner = self

    @property
    def offset(self) -> int:
        """Of the next record to process. The merge holds records back, so it trails the fetch."""
        sources = self.lane.sources
        return int(sources[0].offset()) if sources else self.next_offset


def lanes_of(inputs: tuple[Input, Input]) -> tuple[Lane, Lane]:
    """On one topic, the first lane has both kinds of record and the second stays empty."""
    return inputs[0].lane, Lane() if inputs[1] is inputs[0] else inputs[1].lane


class Reader:
    """An input that runs far ahead of its partner is not fetched until the merge catches up."""

    def __init__(
        self,
        clients: Clients,
        config: Config,
        names: tuple[str, str],
        batch: int = limits.BATCH_RECORDS,
    ) -> None:
        self._config = config
        self._decoders = decoders_of(config)
        self._by_field = config.join.clock == "field"
        self._names = names
        self._batch = batch
        self._consumer = clients.reader()
        # One transaction writes both repartitioned inputs, and may show on one of them first.
        self._reads_copies = names[0] != config.topics.covariates
        self._clients = clients
        self._cluster: Cluster | None = None
        self._unsure: set[Place] = set()  # their ends, as last heard, may be too old
        self._inputs: dict[Place, Input] = {}
        self._runs: deque[list[Any]] = deque()  # fetched, and not yet decoded
        self.fetched_bytes = 0  # since the caller last set it to 0
        self.drained = True  # the last poll left nothing in the client's queue

    def add(
        self,
        partition: int,
        starts: tuple[int, int],
        ends: tuple[int, int] = (NEVER, NEVER),
        config: Config | None = None,
    ) -> tuple[Input, Input]:
        """The covariates and the labels, which on one topic are the same input.

        `config` is for a partition that runs under other settings than the reader's.
        """
        config = config or self._config
        decoders = self._decoders if config is self._config else decoders_of(config)
        added = [
            Input((self._names[side], partition), decoder, starts[side], ends[side])
            for side, decoder in enumerate(decoders)
        ]
        covariates, labels = added[0], added[-1]
        covariates.partner, labels.partner = labels, covariates
        self._inputs |= {covariates.place: covariates, labels.place: labels}
        return covariates, labels

    def remove(self, partition: int) -> None:
        gone = [self._inputs.pop(place) for place in list(self._inputs) if place[1] == partition]
        self._unsure -= {source.place for source in gone}
        if fetching := [TopicPartition(*source.place) for source in gone if source.fetching]:
            self._consumer.incremental_unassign(fetching)
        for source in gone:
            source.partner = source
            source.lane = Lane()  # an input refers to itself, so only the collector frees it

    def poll(self, timeout_s: float) -> None:
        """Fetch and decode a batch. After a registry outage, call again: nothing is dropped."""
        if not self._runs:
            self._steer()
            messages = self._consumer.consume(self._batch, 0)
            if not messages and (first := self._consumer.poll(timeout_s)) is not None:
                messages = [first, *self._consumer.consume(self._batch, 0)]
            self.drained = len(messages) < self._batch
            self._split(messages)
        fetched = bool(self._runs)
        for source in self._inputs.values():
            source.lane.more_to_come = True  # for as long as an outage holds the runs up
        while self._runs:
            self._take(self._runs[0])
            self._runs.popleft()
        if fetched and self._reads_copies:
            self._unsure.update(self._inputs)
        self._ask_for_ends()
        self._mark_caught_up()

    def holdups(self) -> dict[Place, float]:
        """For how many seconds an open transaction has stopped each input. Warns of the long."""
        now = time.monotonic()
        found = {s.place: now - s.stuck[1] for s in self._inputs.values() if s.stuck is not None}
        for place, seconds in found.items():
            if holdups.is_long(self._config, seconds):
                holdups.warn(place, seconds)
        return found

    @property
    def caught_up(self) -> bool:
        """Whether less than a batch is left on the brokers."""
        behind = (s.high - s.next_offset for s in self._inputs.values() if not s.at_eof)
        return self.drained and sum(behind) < self._batch

    def close(self) -> None:
        self._consumer.close()

    def _split(self, messages: list[Any]) -> None:
        """Into runs of one partition. Each step is one C call a message."""
        parts = [messages]
        if any(map(Message.error, messages)):
            parts = [list(part) for _, part in groupby(messages, lambda m: m.error() and id(m))]
        for part in parts:
            for _, of_partition in groupby(part, Message.partition):
                self._runs.extend(list(run) for _, run in groupby(of_partition, Message.topic))

    def _take(self, run: list[Any]) -> None:
        first = run[0]
        if first.error() and not check_read(first):
            return
        source = self._inputs.get((first.topic(), first.partition()))
        if source is None or not source.fetching:
            return
        if first.error():
            source.next_offset = max(source.next_offset, min(first.offset(), source.end))
            source.at_eof = True
            return
        next_offset = min(run[-1].offset() + 1, source.end)
        if first.offset() < source.next_offset or next_offset == source.end:
            low = bisect_left(run, source.next_offset, key=_offset)
            run = run[low : bisect_left(run, source.end, key=_offset)]
        if run:
            values = list(map(Message.value, run))
            items = source.decoder.decode(values, run)
            if self._by_field:
                clocks = source.decoder.field_clocks(items)
            else:
                clocks = list(map(_second, map(Message.timestamp, run)))
                if min(clocks) < 0:
                    clocks = [NO_TIME if clock < 0 else clock for clock in clocks]
            source.lane.extend(items, clocks, run)
            if source.end == NEVER:
                self._watch(source, run, max(clocks))
            size = 1 + len(values[-1] or b"")
            self.fetched_bytes += len(run) * (size + len(run[-1].key() or b"") + _RECORD_BYTES)
            source.capacity = max(16, min(limits.BUFFERED_RECORDS, limits.BUFFERED_BYTES // size))
        source.next_offset = max(source.next_offset, next_offset)
        source.at_eof = False

    def _watch(self, source: Input, run: list[Any], latest_ms: int) -> None:
        """Note what these records say of a hold-up in their partner."""
        if self._reads_copies:
            marked = (one for one in reversed(run) if header(one, holdups.HELD_HEADER))
            if (last := next(marked, None)) is not None:
                source.marked_until = last.offset() + 1
        # An open transaction ends no fetch early, so the clock can outrun the news of one.
        elif abs(latest_ms - source.asked_ms) > self._config.join.label_timeout_ms // _STRIDES:
            source.asked_ms = latest_ms
            if source.partner is not source and source.partner.end == NEVER:
                self._unsure.add(source.partner.place)

    def _ask_for_ends(self) -> None:
        if self._unsure:
            self._cluster = self._cluster or Cluster(self._clients)
            for place, end in self._cluster.ends(list(self._unsure), committed=False).items():
                self._inputs[place].high = max(self._inputs[place].high, end)
            self._unsure.clear()

    def _steer(self) -> None:
        """Stop and start fetches, always from an offset of our own."""
        stop: list[TopicPartition] = []
        start: list[TopicPartition] = []
        for source in self._inputs.values():
            room = source.capacity if source.fetching else source.capacity // 2
            wanted = source.next_offset < source.end and len(source.lane.items) < room
            if wanted != source.fetching:
                source.fetching, source.at_eof = wanted, False
                (start if wanted else stop).append(
                    TopicPartition(*source.place, source.next_offset)
                )
        if stop:
            self._consumer.incremental_unassign(stop)
        if start:
            self._consumer.incremental_assign(start)

    def _mark_caught_up(self) -> None:
        """An empty lane is waited for only while the broker still holds records for it."""
        for source in self._inputs.values():
            at = TopicPartition(*source.place)
            if source.fetching:
                marks = self._consumer.get_watermark_offsets(at, cached=True)
                source.high = max(source.high, marks[1] if marks else -1)
                if source.next_offset < source.high:  # a transaction's marker may be all it lacks
                    position = self._consumer.position([at])[0].offset
                    source.next_offset = max(source.next_offset, min(position, source.end))
            if source.end < NEVER:
                caught_up = source.next_offset >= source.end
            else:
                # The end of what is readable can lie short of `high`, at an open transaction.
                read_all = 0 <= source.high <= source.next_offset
                stopped = source.at_eof and not (read_all or self._reads_copies)
                caught_up = read_all or (stopped and self.drained)
                _mark_held_back(source, stopped)
            source.lane.more_to_come = not caught_up


def _mark_held_back(source: Input, stopped: bool) -> None:
    """It lasts until the engine has had all that was held, however long after the commit."""
    if not stopped:
        source.stuck = None
    else:
        source.held_until = source.high
        if source.stuck is None or source.stuck[0] != source.next_offset:
            source.stuck = source.next_offset, time.monotonic()
    partner = source.partner
    source.lane.held_back = (
        source.offset < source.held_until or partner.offset < partner.marked_until
    )
