"""One partition in a Faust app: its engine, and what each batch of records gives to write."""

from collections import Counter
from typing import Any

from msgspec.structs import replace

from onlinesci import limits
from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects, Lane
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError
from onlinesci.faust.store import Entry, Outgoing, Store, Write
from onlinesci.formats.encode import Encoders
from onlinesci.kafka.partition import now_ms
from onlinesci.kafka.reader import decoders_of
from onlinesci.kafka.topics import topics_of
from onlinesci.kafka.writer import dead_letter
from onlinesci.monitoring import logs
from onlinesci.times import NO_TIME

_REMEDY = "Change them back, or attach under another name to start the streams again"


class Source:
    """A Faust message, with the methods that the decoder and the dead letters call."""

    __slots__ = ("_message",)

    def __init__(self, message: Any) -> None:
        self._message = message

    def topic(self) -> Any:
        return self._message.topic

    def partition(self) -> Any:
        return self._message.partition

    def offset(self) -> Any:
        return self._message.offset

    def key(self) -> Any:
        return self._message.key

    def value(self) -> Any:
        return self._message.value

    def headers(self) -> Any:
        return self._message.headers


class Translator:
    """Messages to the engine's records, and its effects to messages. All partitions share one."""

    def __init__(self, setup: Setup) -> None:
        config = setup.config
        self.setup = setup
        self.topics = topics = topics_of(config)
        self._decoders = decoders_of(config)
        self._encoders = Encoders(config, topics.output, topics.outcomes)

    def lane(self, messages: list[Any]) -> Lane:
        """In the order of arrival. Each input is decoded in one call, which is much faster."""
        by_side = []
        for topic, decoder in zip(self.topics.read, self._decoders, strict=True):
            own = [message for message in messages if message.topic == topic]
            sources = list(map(Source, own))
            items = decoder.decode([message.value for message in own], sources)
            if self.setup.config.join.clock == "field":
                clocks = decoder.field_clocks(items)
            else:
                clocks = [_clock_ms(message.timestamp) for message in own]
            by_side.append(zip(items, clocks, sources, strict=True))
        lane = Lane()
        rows = [next(by_side[self.topics.inputs.index(m.topic)]) for m in messages]
        lane.extend(*map(list, zip(*rows, strict=True)))
        return lane

    def outbox(self, effects: Effects, dead_letter_bytes: int) -> list[Outgoing]:
        outbox, own_key = [], self._encoders.set_key
        for emitted, source in zip(effects.sets, effects.sources, strict=True):
            key = source.key() if own_key is None else own_key(emitted)
            fits = key is None or len(key) <= limits.CHUNK_BYTES
            outbox.append(Outgoing("output", key if fits else None, self._encoders.sets(emitted)))
        for outcome in effects.outcomes:
            value = self._encoders.outcomes(outcome)
            outbox.append(Outgoing("outcomes", self._encoders.outcome_key(outcome), value))
        for rejected, source in effects.rejected:
            original, key, headers = dead_letter(source, rejected, dead_letter_bytes)
            encoded = [(name, v.encode() if isinstance(v, str) else v) for name, v in headers]
            outbox.append(Outgoing("dead_letters", key, original, encoded))
        for reason, times in Counter(rejected.reason for rejected, _ in effects.rejected).items():
            text = f"records sent to {self.topics.dead_letters} as {reason}"
            logs.throttled(f"dead letter {reason}", text, times)
        return outbox


class Partition:
    def __init__(
        self, translator: Translator, start: Position, store: Store, entries: list[Entry]
    ) -> None:
        """Restored from the entries, or new at `start` if there are none."""
        self.store = store
        self._translator = translator
        self._inputs = translator.topics.inputs
        if not entries:
            self.engine, self.position = Engine(translator.setup, start.partition), start
            return
        frames = [entry.frame for entry in entries]
        restored = checkpoint.restore(translator.setup, frames, remedy=_REMEDY, follow=True)
        self.engine, self.position = restored.engine, restored.position
        if restored.notice:
            logs.throttled("inherited", restored.notice)
        if self.position.partitions != start.partitions:
            raise InputError(
                f"the checkpoint was made when the inputs had {self.position.partitions} "
                f"partitions, and they have {start.partitions}: attach under another name"
            )

    def step(
        self, messages: list[Any], dead_letter_bytes: int, held_back: bool = False
    ) -> tuple[list[Write], list[Outgoing]]:
        """Apply what the checkpoint does not cover yet. If a write then fails, drop this object."""
        offsets = dict(zip(self._inputs, self.position.offsets, strict=True))
        fresh = []
        for message in messages:
            if message.offset >= offsets[message.topic]:
                offsets[message.topic] = message.offset + 1
                fresh.append(message)
        if not fresh:
            return [], []
        lane = self._translator.lane(fresh)
        lane.held_back = held_back
        self.engine.feed(lane, now_ms())
        outbox = self._translator.outbox(self.engine.take_effects(), dead_letter_bytes)
        reached = offsets[self._inputs[0]], offsets[self._inputs[1]]
        self.position = replace(self.position, offsets=reached, sequence=self.position.sequence + 1)
        full = self.store.snapshot_due
        frame = checkpoint.save(self.engine, self.position, full)
        return self.store.append(Entry(frame, outbox), full), outbox


def _clock_ms(timestamp_s: float | None) -> int:
    return NO_TIME if timestamp_s is None or timestamp_s < 0 else round(1000 * timestamp_s)
