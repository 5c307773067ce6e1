"""One partition in a worker: its engine, and all that it has to commit."""

import time
from typing import Any

from confluent_kafka import Message
from msgspec.structs import replace

from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Step
from onlinesci.kafka import journal
from onlinesci.kafka.cache import Folder
from onlinesci.kafka.chain import Chain, chunks
from onlinesci.kafka.packs import PackChanges
from onlinesci.kafka.reader import Input, lanes_of
from onlinesci.monitoring.board import PartitionView
from onlinesci.monitoring.notices import Notices
from onlinesci.monitoring.tally import Tally

_COMMIT_BYTES = 320  # a partition's two batches and two markers, in the state and the journal


def now_ms() -> int:
    return time.time_ns() // 1_000_000


class Batch:
    """A partition's share of one transaction."""

    def __init__(self, partition: "Partition") -> None:
        self.number = partition.number
        self.chain = partition.chain
        self.position = partition.position
        self.effects = partition.engine.take_effects()
        self.state: list[tuple[bytes, Any]] = []  # a tombstone's value is `None`
        self.journal: list[tuple[bytes, bytes]] = []
        self.is_snapshot = False
        self.cost = _COMMIT_BYTES  # what it adds to the state and the journal; no snapshot counts

    def latencies_s(self) -> list[float]:
        now = now_ms()
        return [max(now - ms, 0) / 1000 for _, ms in map(Message.timestamp, self.effects.sources)]


class Partition:
    def __init__(self, engine: Engine, position: Position, chain: Chain, replaced: bool) -> None:
        """`replaced` says that this state does not follow from the last checkpoint's."""
        self.number = position.partition
        self.engine = engine
        self.position = position
        self.chain = chain
        self.inputs: tuple[Input, Input] | None = None
        self.view: PartitionView | None = None  # as last committed
        self._replaced = replaced
        self._steps: list[Step] = []
        self._now_ms = 0
        self._changed: list[int] = []
        self._dropped: list[str] = []  # packs, by the last checkpoint
        self._tally: Tally | None = None
        self._notices = Notices(self.number)

    @property
    def offsets(self) -> tuple[int, int]:
        if self.inputs is None:
            return self.position.offsets
        return self.inputs[0].offset, self.inputs[1].offset

    @property
    def dirty(self) -> bool:
        return bool(self._steps) or self.offsets != self.position.offsets

    def step(self) -> int:
        """Process what the lanes allow, and return how many records that was."""
        if self.inputs is None:
            return 0
        covariates, labels = lanes_of(self.inputs)
        if not (covariates.items or labels.items or self.engine.is_expiring):
            return 0
        if not self._steps:
            self._now_ms = now_ms()
        steps = self.engine.merge(covariates, labels, self._now_ms)
        self._steps += steps
        return sum(step.covariates + step.labels for step in steps)

    def prepare(self, chunk_bytes: int, brief: bool = False) -> Batch:
        """Cut a checkpoint. If its transaction then fails, this object must be thrown away.

        A `brief` one puts off a snapshot that can wait.
        """
        now = now_ms()
        aged = now - self.position.journal_base_ms > journal.BASE_INTERVAL_MS
        base = self._replaced or (aged and not brief)
        position = self.position = replace(
            self.position,
            offsets=self.offsets,
            sequence=self.position.sequence + 1,
            journal_base_ms=now if base else self.position.journal_base_ms,
        )
        batch = Batch(self)
        batch.is_snapshot = base or (self.chain.snapshot_due and not brief)
        self._changed = sorted([*self.engine.streams.changed, *self.engine.streams.gone])
        join = self.engine.join
        join.pack(self.engine.setup.config.cache.in_memory)
        packs = PackChanges(join.pending.packed, chunk_bytes, base)
        frame = checkpoint.save(self.engine, position, batch.is_snapshot)
        batch.state = self.chain.append(frame, batch.is_snapshot, chunk_bytes)
        base_chunks = chunks(frame, chunk_bytes) if base else []
        entry = journal.encode(
            position.sequence,
            self._now_ms,
            self._steps,
            position.offsets,
            len(base_chunks),
            self._replaced,
        )
        batch.journal = [(journal.ENTRY_KEY, entry)]
        batch.journal += [(journal.BASE_KEY, chunk) for chunk in base_chunks]
        if not batch.is_snapshot:
            batch.cost += sum(len(value or b"") for _, value in (*batch.state, *batch.journal))
        batch.state += packs.state
        batch.journal += packs.journal
        self._steps, self._replaced, self._dropped = [], False, packs.dropped
        return batch

    def committed(self) -> PartitionView:
        """Call right after the commit, while the engine still equals its checkpoint."""
        shelf = self.engine.join.pending.packed.shelf
        while self._dropped:
            shelf.drop(self._dropped.pop())
        if isinstance(shelf, Folder) and self.engine.join.pending.packed.count:
            shelf.touch()
        if self._tally is None:
            self._tally, self._changed = Tally(self.engine), []
        before, changes = self.view, self._tally.update(self._changed)
        self.view = self._tally.view(self.chain.total_bytes, self.position.offsets)
        if before is not None:
            self._notices.compare(before, self.view, changes)
        return self.view

    def lag(self) -> list[int]:
        """For each input, the offsets between the last commit and the broker's end."""
        pairs = zip(self.inputs or (), self.position.offsets, strict=False)
        return [max(source.high - offset, 0) for source, offset in pairs]
