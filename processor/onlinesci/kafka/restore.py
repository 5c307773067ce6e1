"""Reading partitions' checkpoints from the state topic, and checking them against the inputs."""

import contextlib
import threading
from dataclasses import dataclass
from typing import Any, Literal

from confluent_kafka import KafkaException, TopicPartition
from msgspec.structs import replace

from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position, Restored, Stock
from onlinesci.engine.core import Engine
from onlinesci.engine.packs import Pack, Shelf, lost
from onlinesci.engine.settings import settings_of
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError, InputError, OnlineSCIError
from onlinesci.kafka import cache, claims
from onlinesci.kafka.chain import Chain, ChainReader, read_note
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.packs import fetch
from onlinesci.kafka.partition import Partition
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import Topics
from onlinesci.kafka.watch import is_recreated
from onlinesci.monitoring import logs


class OvertakenError(OnlineSCIError):
    """Another writer went on during the restore, and compaction may have taken what was unread."""


@dataclass(frozen=True)
class Accepting:
    """The losses that the operator has agreed to."""

    gap: bool = False
    partitions: bool = False

    def check_partitions(self, before: int, now: int) -> None:
        if before != now and not self.partitions:
            raise OnlineSCIError(
                f"the inputs have {now} partitions, and had {before} at the checkpoint. "
                "Keys now go to other partitions, so waiting events may miss their labels, "
                "and a stream that moves starts a new threshold. "
                "Run with --accept-partitions to go on"
            )


@dataclass(frozen=True)
class Terms:
    """On which a worker takes a partition."""

    setup: Setup
    accepting: Accepting
    claim_ms: int  # when it started
    count: int  # of the inputs' partitions
    topic_ids: tuple[str, str]


def group_offsets(
    cluster: Cluster, member: Any, topics: Topics, partitions: list[int]
) -> dict[int, list[TopicPartition]]:
    """What the group has committed, for the two inputs of each partition."""
    asked = [TopicPartition(name, number) for number in partitions for name in topics.read]

    def ask() -> list[TopicPartition]:
        found: list[TopicPartition] = member.committed(asked, timeout=5) if asked else []
        for answer in found:
            if answer.error:
                raise KafkaException(answer.error)
        return found

    answers = {(at.topic, at.partition): at for at in cluster.ask("read the group's offsets", ask)}
    return {number: [answers[name, number] for name in topics.inputs] for number in partitions}


def is_current(partition: Partition, committed: list[TopicPartition], terms: Terms) -> bool:
    """Whether state in memory, as its worker last committed it, is still the last checkpoint.

    Every commit raises the sequence in the group's note, and the group's offsets are not given out
    while a transaction that holds some is undecided.
    """
    position = partition.position
    return (
        not partition.dirty
        and (position.partitions, position.topic_ids) == (terms.count, terms.topic_ids)
        and tuple(at.offset for at in committed) == position.offsets
        and read_note(committed[0].metadata) == (position.sequence, partition.chain.start)
    )


class Restorer:
    """Reads in slices, so that the caller can give up meanwhile."""

    def __init__(
        self,
        cluster: Cluster,
        member: Any,
        topics: Topics,
        partitions: list[int],
        cancelled: threading.Event | None = None,
    ) -> None:
        self._cancelled = cancelled or threading.Event()
        self._cluster = cluster
        self._topics = topics
        self._group = group_offsets(cluster, member, topics, partitions)
        self._notes = {n: read_note(found[0].metadata) for n, found in self._group.items()}
        self._readers = {number: ChainReader(number) for number in partitions}
        places = [(topics.state, number) for number in partitions]
        starts, ends = cluster.starts(places), cluster.ends(places, committed=False)
        self._starts, self._ends = starts, ends
        ranges = {}
        for place in places:
            shortcut = (self._notes[place[1]] or (0, 0))[1]
            start = shortcut if starts[place] <= shortcut < ends[place] else starts[place]
            ranges[place] = start, ends[place]
        self._scan = Scan(cluster.clients, ranges)

    def read_some(self) -> bool:
        """Whether all has been read."""
        for message in self._scan.poll(0.1):
            self._readers[message.partition() or 0].add(message)
        return self._scan.done

    def read_all(self) -> None:
        for message in self._scan:
            self._readers[message.partition() or 0].add(message)

    def close(self) -> None:
        self._scan.close()

    def frames(self, number: int) -> list[bytes]:
        return self._readers[number].frames()

    def chain(self, number: int) -> Chain:
        return self._readers[number].chain

    def last_sequence(self, number: int) -> int:
        return (self._notes[number] or (0, 0))[0]

    def stock(self, number: int, folder: cache.Folder) -> Stock:
        """Has the folder hold the partition's packs, and no others."""

        def fill(named: list[Pack]) -> Shelf:
            if not self._cancelled.is_set():
                folder.keep_only({pack.name for pack in named})
            lacking = folder.lacking(named)
            if lacking and logs.is_configured():
                logs.info("filling the cache", partition=number, packs=len(lacking))
            place = self._topics.state, number
            if absent := fetch(self._cluster, place, lacking, folder, self._cancelled.is_set):
                raise lost(absent[0].name)
            folder.mended()
            return folder

        return fill

    def restored(
        self,
        setup: Setup,
        number: int,
        on_conflict: Literal["refuse", "reset", "inspect"],
        stock: Stock | None = None,
    ) -> Restored | None:
        """`None` only for a partition that has never had a checkpoint."""
        stock = stock or self.stock(number, cache.temporary(setup.config))
        place = self._topics.state, number
        where = f"partition {number} of {self._topics.state!r}"
        try:
            found = None
            if frames := self.frames(number):
                found = checkpoint.restore(setup, frames, on_conflict, follow=True, stock=stock)
            if self.last_sequence(number) > (found.position.sequence if found else 0):
                lost = "its last frames are" if found else "it is"
                raise CheckpointError(
                    f"the group has committed checkpoint {self.last_sequence(number)}, "
                    f"but {lost} missing: the checkpoint is incomplete"
                )
            if found is None and self._starts[place]:
                raise CheckpointError("its records were deleted: the checkpoint is missing")
        except CheckpointError as error:
            if self._cluster.ends([place], committed=False)[place] != self._ends[place]:
                raise OvertakenError(f"{where} changed while it was read: try again") from None
            raise CheckpointError(
                f"{where}: {error}. Nothing was changed. Bring back a copy with "
                "`onlinesci state import`, or start afresh under a new kafka.group_id"
            ) from None
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        return found

    def partition(self, number: int, terms: Terms) -> Partition:
        """A partition ready to run: from its checkpoint, or new."""
        count, accepting, ids = terms.count, terms.accepting, terms.topic_ids
        setup, head = self._settings(number, terms)
        folder = cache.folder_of(setup.config, ids, number)
        found = self.restored(setup, number, "refuse", self.stock(number, folder))
        chain = self._readers.pop(number).chain
        places = [(name, number) for name in self._topics.inputs]
        lows, highs = self._cluster.starts(places), self._cluster.ends(places, committed=False)
        starts, ends = [lows[place] for place in places], [highs[place] for place in places]
        if found is None:
            reset = str(setup.config.kafka.client.get("auto.offset.reset", "earliest"))
            # Under join.repartition it is the copier that passes over what came before.
            skips = reset in ("latest", "largest", "end") and not setup.config.join.repartition
            default = ends if skips else starts
            # Offsets set by hand before the first run say where to begin.
            first, second = (
                at.offset if start <= at.offset <= end else otherwise
                for at, start, end, otherwise in zip(
                    self._group[number], starts, ends, default, strict=True
                )
            )
            for at, used in zip(self._group[number], (first, second), strict=True):
                if 0 <= at.offset != used:
                    logs.warning(
                        f"the group's offset {at.offset} is not in {at.topic!r}: taking {used}",
                        partition=number,
                    )
            new = Position(number, count, (first, second), topic_ids=ids)
            engine = Engine(setup, number)
            engine.join.pending.packed.open(folder)
            return Partition(engine, new, chain, replaced=True)
        position = found.position
        accepting.check_partitions(position.partitions, count)
        if tuple(at.offset for at in self._group[number]) != position.offsets:
            logs.warning(
                "the group's offsets were moved or deleted: going on from the checkpoint's",
                partition=number,
            )
        recreated = list(map(is_recreated, position.topic_ids, ids))
        first, second = (
            check_offset(*details, accept=accepting.gap)
            for details in zip(places, position.offsets, starts, ends, recreated, strict=True)
        )
        if setup is not terms.setup:  # it spells out what was off by default
            found.engine.held_off = head.held_off
        claim_ms = head.position.claim_ms
        if found.changes.keys:
            claim_ms = max(claim_ms, terms.claim_ms)
            changes = found.changes
            effect = "in a new epoch" if changes.new_epochs else "from now on"
            logs.info(
                f"settings apply {effect}", partition=number, changes=changes.describe(changes.keys)
            )
        if found.notice:
            logs.throttled("inherited", found.notice)
        moved = replace(position, partitions=count, offsets=(first, second))
        replaced = bool(found.changes.keys) or found.version < checkpoint.VERSION
        replaced |= moved != position or any(recreated)
        moved = replace(moved, topic_ids=ids, claim_ms=claim_ms)
        return Partition(found.engine, moved, chain, replaced)

    def _settings(self, number: int, terms: Terms) -> tuple[Setup, claims.Head]:
        """The worker's own, unless a worker that started later has changed them."""
        snapshot, setup = self._readers[number].snapshot, terms.setup
        head = claims.Head(Position(), None)
        with contextlib.suppress(CheckpointError):  # the restore reports it, with advice
            head = claims.head_of(snapshot or b"")
            newer = head.position.claim_ms > terms.claim_ms
            if snapshot and newer and head.settings != settings_of(setup):
                changes = claims.changes_since(setup, snapshot)
                if changes.keys and not changes.refused:
                    setup = claims.setup_under(setup, changes)
                    logs.warning(
                        "keeping the settings of a worker that started later: "
                        "restart this one to apply its own",
                        partition=number,
                        unapplied=changes.describe(changes.keys),
                    )
        return setup, head


def check_offset(
    place: tuple[str, int], offset: int, start: int, end: int, recreated: bool, *, accept: bool
) -> int:
    if start <= offset <= end and not recreated:
        return offset
    where = f"partition {place[1]} of {place[0]!r}"
    if recreated:
        problem = f"{where} has another topic id than the checkpoint: was it recreated?"
    elif offset < start:
        problem = f"offsets {offset} to {start - 1} of {where} were deleted before they were read"
    else:
        problem = (
            f"{where} ends at offset {end}, before the checkpoint's {offset}: was it recreated?"
        )
    if not accept:
        raise OnlineSCIError(f"{problem}. Run with --accept-gap to go on from offset {start}")
    logs.warning("accepting a gap", detail=problem, resuming_at=start)
    return start
