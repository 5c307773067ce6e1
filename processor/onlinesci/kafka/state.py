"""A deployment's checkpoints, for an operator to look at, copy out, replace or restart."""

import contextlib
from collections.abc import Iterator
from itertools import islice
from typing import Any, Literal

from msgspec.structs import replace

from onlinesci.engine.checkpoint import Restored, Stock, unopened, with_packs
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError, OnlineSCIError, shown
from onlinesci.formats.encode import Encoders
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.packs import records_of, strays
from onlinesci.kafka.partition import Partition
from onlinesci.kafka.restore import Restorer
from onlinesci.kafka.topics import SIDES, ensure_own_topics, input_partitions, topics_of
from onlinesci.kafka.transactions import Transactions
from onlinesci.kafka.writer import Writer

_PACKS_AT_ONCE = 8
_Record = tuple[str, bytes | None, bytes, int]  # topic, value, key and partition


class State:
    def __init__(self, setup: Setup, cluster: Cluster) -> None:
        self._setup = setup
        self._cluster = cluster
        self._topics = topics_of(setup.config)
        self._group = setup.config.kafka.group_id

    def inspect(self) -> list[Restored]:
        """Each partition's last committed checkpoint, less its packs. Workers may be running."""
        numbers = self._numbers()
        return self._restore(self._read(numbers), numbers, "inspect", unopened)

    def export(self) -> list[tuple[Restored, list[bytes]]]:
        """The same, whole, each with its frames and packs."""
        numbers = self._numbers()
        restorer = self._read(numbers)
        return [
            (one, with_packs(one.engine, restorer.frames(one.position.partition)))
            for one in self._restore(restorer, numbers, "inspect")
        ]

    def put(self, given: list[Restored], overwrite: bool) -> None:
        """Make these the checkpoints that the next workers start from."""
        count = input_partitions(self._cluster, self._topics)
        for restored in given:
            if restored.position.partitions != count:
                raise InputError(
                    f"the state was made on {restored.position.partitions} partitions, and the "
                    f"inputs have {count}: its keys would now go to other partitions"
                )
        numbers = [restored.position.partition for restored in given]
        name = self._topics.state
        places = [(name, n) for n in range(self._cluster.partitions([name]).get(name, 0))]
        if not overwrite and any(self._cluster.ends(places, committed=False).values()):
            raise InputError(
                f"the group {self._group!r} already has state: "
                "keep a copy with `onlinesci state export`, then add --replace"
            )
        with self._rewriting(numbers, imports=True) as (restorer, changed):
            for restored in given:
                # The group's offsets name the last checkpoint, and the next must not look older.
                position = restored.position
                sequence = max(position.sequence, restorer.last_sequence(position.partition))
                restored.position = replace(position, sequence=sequence)
            changed += given

    def restart(self, streams: list[str], threshold: float | None, selections: list[str]) -> int:
        """Open a new epoch in these streams and selections, or in all. Counts the thresholds."""
        methods = self._setup.methods
        for name in set(selections) - self._setup.config.selections.keys():
            some = ", ".join(map(shown, self._setup.config.selections)) or "no [selections]"
            raise InputError(f"there is no selection {shown(name)}; the configuration has {some}")
        selections = selections or list(methods)
        bound = min(methods[name].score.bound for name in selections)
        if threshold is not None and not 0 <= threshold < bound:
            raise InputError(f"--threshold is {threshold:g}: give 0 or more, and below {bound:g}")
        numbers = self._numbers()
        with self._rewriting(numbers) as (restorer, changed):
            changed += self._restore(restorer, numbers, "refuse", unopened)
            known = [stream for restored in changed for stream in restored.engine.streams]
            names = {stream.name for stream in known}
            for name in set(streams) - names:
                some = ", ".join(map(shown, sorted(names)[:10])) or "none yet"
                raise InputError(f"there is no stream {shown(name)}; the state has {some}")
            chosen = [stream for stream in known if not streams or stream.name in streams]
            tracks = [track for one in chosen for track in one.tracks if track.name in selections]
            for track in tracks:
                track.calibrator.restart(threshold)
        return len(tracks)

    def reset(self) -> int:
        """Start every stream again under the present settings, keeping counts and offsets."""
        numbers = self._numbers()
        with self._rewriting(numbers) as (restorer, changed):
            changed += self._restore(restorer, numbers, "reset")
            for restored in changed:
                self._follow_renamed_inputs(restored)
        return len(self._setup.methods) * sum(len(one.engine.streams) for one in changed)

    def _follow_renamed_inputs(self, restored: Restored) -> None:
        """An offset means nothing in another topic, which is read from its start."""
        position, keys = restored.position, restored.changes.keys
        places = [(name, position.partition) for name in self._topics.inputs]
        rerouted = "join.repartition" in keys or "kafka.group_id" in keys
        own_names = not self._setup.config.join.repartition
        first, second = (
            self._cluster.starts([place])[place]
            if rerouted or (own_names and f"topics.{side}" in keys)
            else offset
            for side, place, offset in zip(SIDES, places, position.offsets, strict=True)
        )
        if self._setup.config.one_topic:  # if it was one of two, it goes on from where it was
            first = second = max(first, second)
        ids = ("", "") if restored.changes.other_inputs else position.topic_ids
        restored.position = replace(position, offsets=(first, second), topic_ids=ids)

    def _numbers(self) -> list[int]:
        name = self._topics.state
        count = self._cluster.partitions([name]).get(name)
        if count is None:
            raise InputError(f"the group {self._group!r} has no state: there is no topic {name!r}")
        return list(range(count))

    def _restore(
        self,
        restorer: Restorer,
        numbers: list[int],
        on_conflict: Literal["refuse", "reset", "inspect"],
        stock: Stock | None = None,
    ) -> list[Restored]:
        found = [restorer.restored(self._setup, number, on_conflict, stock) for number in numbers]
        if not any(found):
            raise InputError(f"the group {self._group!r} has no checkpoint yet")
        return [restored for restored in found if restored]

    def _read(self, numbers: list[int]) -> Restorer:
        with contextlib.closing(self._cluster.clients.reader()) as consumer:
            restorer = Restorer(self._cluster, consumer, self._topics, numbers)
        restorer.read_all()
        return restorer

    @contextlib.contextmanager
    def _rewriting(
        self, numbers: list[int], imports: bool = False
    ) -> Iterator[tuple[Restorer, list[Restored]]]:
        """Commit, in one transaction, the engines that the block puts in the list.

        Writers are fenced before anything is read. A worker that starts meanwhile fences this
        command in turn, so only one of the two can commit.
        """
        cluster, topics = self._cluster, self._topics
        if members := cluster.members():
            raise OnlineSCIError(
                f"the group {self._group!r} has {members} running worker{'s' * (members > 1)}: "
                "stop them first. One that was killed counts until its session times out"
            )

        # Only as many partitions as are rewritten: a worker must still notice added ones.
        input_partitions(cluster, topics)
        ensure_own_topics(cluster, topics, max(numbers) + 1)

        def give_up() -> None:
            cluster.partitions([topics.state])  # raises once the broker is out of reach

        writer = Writer(
            cluster, topics, Encoders(self._setup.config, topics.output, topics.outcomes)
        )
        transactions = writer.open(numbers, give_up)
        changed: list[Restored] = []
        restorer = self._read(numbers)
        yield restorer, changed
        with contextlib.closing(cluster.clients.reader()) as outsider:
            group = outsider.consumer_group_metadata()
            # Packs may be too many for one transaction, and mean nothing until they are named.
            for one in changed if imports else ():
                _send(transactions, group, self._packs_in(one, writer.chunk_bytes))
            batches = [
                Partition(
                    one.engine, one.position, restorer.chain(one.position.partition), True
                ).prepare(writer.chunk_bytes)
                for one in changed
            ]
            writer.commit(transactions, batches, group)
            for one in changed if imports else ():
                _send(transactions, group, self._packs_out(one))

    def _packs_in(self, imported: Restored, chunk_bytes: int) -> Iterator[list[_Record]]:
        packed, number = imported.engine.join.pending.packed, imported.position.partition
        for pack in packed.spent:
            packed.drop(pack)
        for pack in packed.packs:
            records = records_of(packed.shelf, pack, chunk_bytes)
            pack.records, pack.in_base = len(records), True  # a base here may name it
            yield [(self._topics.state, value, key, number) for key, value in records]

    def _packs_out(self, imported: Restored) -> Iterator[list[_Record]]:
        """Those of the state that was replaced go to the journal, where its audit finds them."""
        topics, number = self._topics, imported.position.partition
        kept = {pack.name for pack in imported.engine.join.pending.packed.packs}
        for records in strays(self._cluster, (topics.state, number), kept):
            yield [
                *((topics.journal, value, key, number) for key, value in records),
                *((topics.state, None, key, number) for key, _ in records),
            ]


def _send(transactions: Transactions, group: Any, packs: Iterator[list[_Record]]) -> None:
    while records := [record for pack in islice(packs, _PACKS_AT_ONCE) for record in pack]:

        def write() -> None:
            for record in records:
                transactions.send(*record)

        transactions.commit(write, list, group)
