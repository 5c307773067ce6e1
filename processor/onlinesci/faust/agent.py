"""The engine as an agent. Each step of a batch waits until Kafka has stored the one before:

1. write the engine's changes, the input offsets and the batch's messages to the table;
2. send the messages;
3. note in the table that they were sent;
4. acknowledge the records, which lets Faust commit their offsets.

After a crash in 1 the batch never happened. After one in 2 or 3 the next owner sends the same
messages again. After one in 4 it is given the records again, and knows them by their offsets.
"""

import asyncio
import os
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path
from typing import Any

import faust
from aiokafka.errors import KafkaError
from faust.exceptions import ProducerSendError
from faust.types import TP, EventT, ProcessingGuarantee

from onlinesci.config import Config, load_config
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.status import StreamStatus
from onlinesci.errors import CheckpointError, InputError, OnlineSCIError
from onlinesci.faust.consumer import holdup, mend
from onlinesci.faust.intake import Gate, Inputs, gather
from onlinesci.faust.partition import Partition, Translator
from onlinesci.faust.store import Outgoing, Store, Write, by_partition
from onlinesci.faust.topics import CHANGELOG, Layout, prepare
from onlinesci.formats.rows import make_setup
from onlinesci.kafka import holdups
from onlinesci.monitoring import logs

_Send = tuple[str, bytes | None, bytes | None, int | None, Any]
"""A topic, a key, a value, a partition and headers."""


def attach(
    app: faust.App, config: Config | str | os.PathLike[str], *, name: str = "onlinesci"
) -> "Attachment":
    """Add an agent and a table, both called `name`, that run a configuration inside `app`.

    The broker, the credentials and the consumer group are the app's, not those under `[kafka]`.
    Of that section, `commit_interval_ms`, `replication_factor` and `group_id` (in the name of the
    dead-letter topic) apply. Call this before the app starts. Both inputs must exist, with equal
    partition counts; the outputs and the table's topic are created.

    An instance that stalls past `broker_session_timeout` and then wakes cannot change the state,
    but can emit sets that differ from the new owner's, which alone count in the FCP. After a
    failure Faust retries unsent messages for `producer_request_timeout`, 20 minutes by default,
    before it exits. To make a change of settings that is refused, attach under another `name`.
    """
    if not isinstance(config, Config):
        config = load_config(Path(config))
    mend(app)
    if ProcessingGuarantee(app.conf.processing_guarantee) is ProcessingGuarantee.EXACTLY_ONCE:
        raise InputError(
            "Faust's exactly_once can commit a table without its output: "
            "use at_least_once, or `onlinesci run` for exactly-once"
        )
    if app.conf.producer_acks != -1:
        raise InputError("a checkpoint must be on every replica: set the app's producer_acks to -1")
    if config.join.repartition:
        raise InputError("join.repartition needs `onlinesci run`: in Faust, key both inputs alike")
    if name in app.tables or name in app.agents:
        raise InputError(f"the app already has a table or an agent {name!r}: give another name")
    return Attachment(app, config, name)


class Attachment:
    """What `attach` added to an app."""

    def __init__(self, app: faust.App, config: Config, name: str) -> None:
        self._app = app
        self._config = config
        self._translator = Translator(make_setup(config))
        self._topics = self._translator.topics
        self._layout: Layout
        self._partitions: dict[int, Partition] = {}
        self._gate = Gate(app)
        self._busy = asyncio.Lock()  # held through a batch, and through a restore
        # In memory whatever the app's store: the table is only read to restore the engines.
        self._table: Any = app.Table(
            name,
            store="memory://",
            key_type=bytes,
            value_type=bytes,
            extra_topic_configs=CHANGELOG,
            on_recover=self._restore,
            help="OnlineSCI's checkpoints",
        )
        self._changelog: str = self._table.changelog_topic.get_topic_name()
        raw: Any = faust.Schema(
            key_type=bytes, value_type=bytes, key_serializer="raw", value_serializer="raw"
        )
        app.agent(Inputs(app, topics=list(self._topics.read), schema=raw), name=name)(self._run)
        app.on_partitions_revoked.connect(self._forget)
        app.add_dependency(_First(self._prepare))

    def status(self) -> list[StreamStatus]:
        """The streams of the partitions that this instance holds."""
        return [row for _, held in sorted(self._partitions.items()) for row in held.engine.status()]

    async def _prepare(self) -> None:
        if self._app.client_only or self._app.producer_only:
            return
        try:
            self._layout = await prepare(self._app, self._config, self._changelog)
        except OnlineSCIError as error:
            logs.error(f"OnlineSCI stops the app: {error}")
            raise

    async def _run(self, stream: Any) -> None:
        within_s = self._config.kafka.commit_interval_ms / 1000
        try:
            while True:
                # No name keeps the batch: a rebalance waits until the records left out are freed.
                await self._process(stream, await gather(stream.channel, within_s))
        except StopAsyncIteration:  # the app is stopping
            pass
        except Exception as error:
            await self._fail(error)

    async def _process(self, stream: Any, events: list[EventT[Any]]) -> None:
        async with self._busy:
            batches = defaultdict(list)
            for event in events:
                message = event.message
                if self._gate.admits(message, message.partition in self._partitions):
                    batches[message.partition].append(event)
            chunks: list[_Send] = []
            outboxes = {}
            for number, batch in batches.items():
                messages = [event.message for event in batch]
                room, held = self._layout.dead_letter_bytes, self._is_held_back(number)
                step = self._partitions[number].step(messages, room, held)
                chunks += self._to_table(number, step[0])
                outboxes[number] = step[1]
            await self._send(chunks)
            await self._deliver(outboxes)
            for batch in batches.values():
                for event in batch:
                    await stream.ack(event)

    def _is_held_back(self, number: int) -> bool:
        """Whether the engine has yet to be given records that an open transaction held back."""
        if self._config.one_topic:  # nothing can pass them
            return False
        offsets, found = self._partitions[number].position.offsets, False
        for topic, offset in zip(self._topics.inputs, offsets, strict=True):
            if (held := holdup(self._app, TP(topic, number))) is not None:
                found |= bool(held.high) or offset < held.fetched
                seconds = time.monotonic() - held.since_s
                if held.high and holdups.is_long(self._config, seconds):
                    holdups.warn((topic, number), seconds)
        return found

    async def _deliver(self, outboxes: dict[int, list[Outgoing]]) -> None:
        await self._send(
            (topic, m.key, m.value, self._partition_of(m, number), m.headers)
            for number, outbox in outboxes.items()
            for m in outbox
            if (topic := getattr(self._topics, m.topic))
        )
        await self._send(
            send
            for number, outbox in outboxes.items()
            for send in self._to_table(number, self._partitions[number].store.finish(bool(outbox)))
        )

    def _partition_of(self, message: Outgoing, number: int) -> int | None:
        """Unkeyed sets stay together, and so in order. The rest go by their keys."""
        unkeyed = message.topic == "output" and message.key is None
        return number % self._layout.output_partitions if unkeyed else None

    def _to_table(self, number: int, writes: list[Write]) -> list[_Send]:
        """Straight to the changelog: `table[key] = value` never tells whether Kafka took it."""
        return [(self._changelog, key, value, number, None) for key, value in writes]

    async def _send(self, sends: Iterable[_Send]) -> None:
        producer, timeout_s = self._app.producer, self._app.conf.broker_request_timeout
        receipts, topic = [], ""
        try:
            async with asyncio.timeout(timeout_s):
                for topic, key, value, partition, headers in sends:
                    receipt = await producer.send(topic, key, value, partition, None, headers)
                    receipts.append((topic, receipt))
                for topic, receipt in receipts:  # noqa: B007
                    await receipt
        except (KafkaError, ProducerSendError, TimeoutError) as error:
            cause = str(error) or f"no answer in {timeout_s:g} s (is the topic or the broker gone?)"
            raise OnlineSCIError(
                f"cannot write to {topic!r}: {cause}. Nothing is lost: start the app again"
            ) from None

    async def _forget(self, *_: Any, **__: Any) -> None:
        async with self._busy:
            self._partitions = {}

    async def _restore(self) -> None:
        """After each rebalance, once Faust has read the changelog and before it gives records."""
        app, inputs = self._app, self._topics.inputs
        try:
            async with self._busy:
                self._partitions = {}
                generation = app.consumer_generation_id
                found = by_partition(self._table.data.items())
                outboxes = {}
                for topic, number in app.assignor.assigned_actives():
                    if topic == inputs[0]:
                        store = Store(number, generation, self._layout.chunk_bytes)
                        entries, outboxes[number] = store.open(found[number])
                        start = Position(number, self._layout.partitions)
                        self._partitions[number] = Partition(
                            self._translator, start, store, entries
                        )
                await self._check_offsets()
                await self._deliver(outboxes)
        except Exception as error:  # Faust would swallow it, and carry on without the state
            await self._fail(error)

    async def _check_offsets(self) -> None:
        """A new topic under an old name would be skipped in silence, as if already applied."""
        offsets = {
            TP(topic, number): offset
            for number, held in self._partitions.items()
            for topic, offset in zip(self._topics.inputs, held.position.offsets, strict=True)
        }
        if not offsets:
            return
        starts = await self._app.consumer.earliest_offsets(*offsets)
        ends = await self._app.consumer.highwaters(*offsets)
        for place, offset in offsets.items():
            if 0 < offset < starts[place]:
                logs.warning(
                    f"retention removed offsets {offset} to {starts[place] - 1} of "
                    f"{place.topic!r}, partition {place.partition}, before they were applied"
                )
            if offset > ends[place]:
                raise CheckpointError(
                    f"the checkpoint is at offset {offset} of {place.topic!r}, partition "
                    f"{place.partition}, which ends at {ends[place]}. If the topic was created "
                    "again, attach under another name to start again"
                )

    async def _fail(self, error: Exception) -> None:
        """Stop the app. Faust would restart the agent alone, past the records it had taken."""
        self._partitions = {}
        logs.error(f"OnlineSCI stops the app: {error}")
        await self._app.crash(error)


class _First(faust.Service):
    """Runs before the app's producer and consumer start."""

    def __init__(self, action: Callable[[], Awaitable[None]]) -> None:
        self._action = action
        super().__init__()

    async def on_start(self) -> None:
        await self._action()
