"""The worker: join the group, restore, then process and commit until told to stop.

State in memory is only ever ahead of the last commit. Whatever goes wrong, the cure is the same:
drop it, and restore the checkpoint.
"""

import threading
import time

from onlinesci.engine.setup import Setup
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.formats.encode import Encoders
from onlinesci.kafka import holdups
from onlinesci.kafka.cluster import Cluster, Place, UnreachableError
from onlinesci.kafka.membership import Membership
from onlinesci.kafka.partition import Partition
from onlinesci.kafka.reader import Reader
from onlinesci.kafka.restore import Accepting, OvertakenError, Restorer, group_offsets
from onlinesci.kafka.scan import OffsetGoneError
from onlinesci.kafka.topics import SIDES, ensure_own_topics, input_partitions, topics_of
from onlinesci.kafka.transactions import AbortedError, Transactions
from onlinesci.kafka.writer import Writer
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board

_IDLE_S = 0.1
_LEAST_INTERVAL_S = 0.02  # between the starts of two commits
_STOP_GRACE_S = 10.0  # for the last commit, when the broker does not answer
_SETTLE_S = 2.0  # after a failure: two heartbeats, to learn whether the partitions are still ours
_MOST_FAILURES = 20  # with no input committed between them
_OUTAGES = UnreachableError, RegistryUnavailableError  # waited out, however long they last
_SETBACKS = AbortedError, OffsetGoneError, OvertakenError


class Worker:
    def __init__(self, setup: Setup, cluster: Cluster, accepting: Accepting | None = None) -> None:
        """Checks the topics, and creates the worker's own."""
        self.board = Board()
        self.stop = threading.Event()
        self.finish = threading.Event()  # stop at the ends that the inputs have when it is set
        self._setup = setup
        self._cluster = cluster
        self._accepting = accepting or Accepting()
        self._topics = topics_of(setup.config)
        self._count = 0
        self._fit_topics()
        self._encoders = Encoders(setup.config, self._topics.output, self._topics.outcomes)
        self._interval_s = setup.config.kafka.commit_interval_ms / 1000

        self._writer: Writer | None = None
        self._transactions: Transactions | None = None
        self._restorer: Restorer | None = None
        self._reader: Reader | None = None
        self._partitions: list[Partition] = []
        self._last_commit_s = self._restore_began_s = self._resume_s = self._lag_s = 0.0
        self._stopping_since_s: float | None = None
        self._failures = 0

    def run(self, until_caught_up: bool = False) -> None:
        """Commit and return once `stop` is set, or the inputs' present ends are reached."""
        goal = self._unread() if until_caught_up else None
        self._group = Membership(self._cluster.clients, list(self._topics.read), self._leaving)
        try:
            while not self.stop.is_set():
                self.board.heartbeat_s = time.monotonic()
                try:
                    if goal is None and self.finish.is_set():
                        goal = self._unread(committed=False)  # a commit's markers come after it
                    self._turn(goal)
                    if goal is not None and self._has_reached(goal):
                        break
                except (*_OUTAGES, *_SETBACKS) as error:
                    self._recover(error)
            self._leaving(can_commit=True)
        finally:
            self._drop("the worker to stop")
            self._group.close()

    def _fit_topics(self) -> None:
        """Give the worker's own topics as many partitions as the inputs have."""
        cluster, topics = self._cluster, self._topics
        count = input_partitions(cluster, topics)
        if count == self._count:
            return
        # A worker that is given only new partitions has no checkpoint to tell it of the change.
        before = cluster.partitions([topics.state]).get(topics.state, count)
        if before < count and cluster.ends([(topics.state, 0)])[topics.state, 0]:
            self._accepting.check_partitions(before, count)
        ensure_own_topics(cluster, topics, count)
        self._count = count

    def _turn(self, goal: dict[Place, int] | None) -> None:
        running = self._reader is not None
        waiting = self._group.assigned is None or time.monotonic() < self._resume_s
        self._group.poll(_IDLE_S if waiting or (running and not self._partitions) else 0)
        if self._group.assigned is None or time.monotonic() < self._resume_s:
            return
        if self._reader is None:
            self._restore(self._group.assigned)
        elif self._partitions:
            self._process(self._reader, goal)

    def _restore(self, numbers: list[int]) -> None:
        """One slice of the restore."""
        cluster, topics = self._cluster, self._topics
        if self._restorer is None:
            self.board.waiting_for = "the restore"
            self._restore_began_s = time.monotonic()
            self._fit_topics()
            self._writer = Writer(cluster, topics, self._encoders)
            if numbers:
                self._transactions = self._writer.open(numbers, self._waiting)
            self._restorer = Restorer(cluster, self._group.consumer, topics, numbers)
        if not self._restorer.read_some():
            return
        if len(self._partitions) < len(numbers):
            number = numbers[len(self._partitions)]
            restored = self._restorer.partition(self._setup, number, self._count, self._accepting)
            self._partitions.append(restored)
            return
        self._restorer.close()
        self._restorer = None
        # A first commit records changed settings, and puts back the group's offsets.
        self._commit(self._partitions)
        self._reader = Reader(cluster.clients, self._setup.config, topics.inputs)
        for partition in self._partitions:
            partition.inputs = self._reader.add(partition.number, partition.position.offsets)
        self.board.restore_seconds = time.monotonic() - self._restore_began_s
        self.board.waiting_for = None
        logs.info(
            "processing",
            partitions=",".join(map(str, numbers)) or "none",
            pending=sum(len(partition.engine.join.pending) for partition in self._partitions),
            restore_s=round(self.board.restore_seconds, 3),
        )

    def _process(self, reader: Reader, goal: dict[Place, int] | None) -> None:
        """Commit soon when a set is waiting and the inputs are quiet; under load, in batches."""
        partitions = self._partitions
        urgent = any(partition.engine.has_output() for partition in partitions)
        due_s = self._last_commit_s + _LEAST_INTERVAL_S - time.monotonic()
        try:
            reader.poll(min(max(due_s, 0.0), _IDLE_S) if urgent else _IDLE_S)
            self.board.waiting_for = None
        except RegistryUnavailableError as error:
            self.board.waiting_for = "the Schema Registry"
            logs.throttled("registry", "waiting for the Schema Registry", detail=str(error))
            self.stop.wait(1.0)
        for partition in partitions:
            partition.step()
        now = time.monotonic()
        since_s = now - self._last_commit_s
        due = since_s >= self._interval_s
        if not due and since_s >= _LEAST_INTERVAL_S and reader.caught_up:
            due = goal is not None or any(partition.engine.has_output() for partition in partitions)
        if due:
            self._commit([partition for partition in partitions if partition.dirty])
        if due or now - self._lag_s > 1:
            self._lag_s = now
            sides = self._topics.read
            self.board.lag = {
                (partition.number, side): records
                for partition in partitions
                for side, records in zip(sides.values(), partition.lag(), strict=False)
            }
            held = {(n, sides[name]): seconds for (name, n), seconds in reader.holdups().items()}
            holdups.post(self.board, SIDES, held)

    def _commit(self, partitions: list[Partition]) -> None:
        if not partitions or self._writer is None or self._transactions is None:
            return
        began_s = self._last_commit_s = time.monotonic()
        batches = [partition.prepare() for partition in partitions]
        self._writer.commit(self._transactions, batches, self._group.generation)
        if self._reader is not None:  # the commit that ends a restore proves nothing
            self._failures = 0
        board = self.board
        board.commit_seconds.observe([time.monotonic() - began_s])
        for partition, batch in zip(partitions, batches, strict=True):
            board.latency_seconds.observe(batch.latencies_s())
            view = partition.committed()
            board.views[partition.number] = board.last_views[partition.number] = view

    def _leaving(self, can_commit: bool) -> None:
        try:
            if can_commit and self._reader is not None:
                self._commit([partition for partition in self._partitions if partition.dirty])
        except (AbortedError, RegistryUnavailableError) as error:
            self.board.aborts += 1
            logs.warning("the last work is left to the next owner", detail=str(error))
        finally:
            self._resume_s = 0.0
            self._drop("the group")

    def _recover(self, error: OnlineSCIError) -> None:
        if isinstance(error, _SETBACKS):
            self._failures += 1
            self.board.aborts += isinstance(error, AbortedError)
        if self._failures >= _MOST_FAILURES:
            raise OnlineSCIError(f"giving up after {self._failures} failures in a row: {error}")
        logs.warning("going back to the last checkpoint", detail=str(error))
        registry = isinstance(error, RegistryUnavailableError)
        self._drop("the Schema Registry" if registry else "the broker")
        self._resume_s = time.monotonic() + _SETTLE_S

    def _drop(self, waiting_for: str) -> None:
        self.board.waiting_for = waiting_for
        self.board.views, self.board.lag = {}, {}
        holdups.post(self.board, SIDES, {})
        for client in (self._reader, self._restorer):
            if client is not None:
                client.close()
        self._reader = self._restorer = self._transactions = None
        self._partitions = []

    def _waiting(self) -> None:
        """The broker is not answering. Keep trying, unless a stop has waited long enough."""
        now = self.board.heartbeat_s = time.monotonic()
        self.board.waiting_for = "the broker"
        if self.stop.is_set():
            self._stopping_since_s = self._stopping_since_s or now
            if now - self._stopping_since_s > _STOP_GRACE_S:
                raise OnlineSCIError(
                    "stopped while the broker was not answering; "
                    "the next run goes on from the last commit"
                )

    def _unread(self, committed: bool = True) -> dict[Place, int]:
        """The present end of each input partition that holds records."""
        places = [(name, number) for name in self._topics.read for number in range(self._count)]
        starts, ends = self._cluster.starts(places), self._cluster.ends(places, committed)
        return {place: end for place, end in ends.items() if end > starts[place]}

    def _has_reached(self, goal: dict[Place, int]) -> bool:
        """Whether the group, this worker or others, has committed up to the goal."""
        if self._reader is None:
            return False

        def reached(number: int, offsets: tuple[int, ...]) -> bool:
            pairs = zip(self._topics.inputs, offsets, strict=True)
            return all(offset >= goal.get((name, number), offset) for name, offset in pairs)

        if not all(reached(own.number, own.position.offsets) for own in self._partitions):
            return False
        others = {number for _, number in goal} - {own.number for own in self._partitions}
        found = group_offsets(self._cluster, self._group.consumer, self._topics, sorted(others))
        return all(reached(n, tuple(at.offset for at in pair)) for n, pair in found.items())
