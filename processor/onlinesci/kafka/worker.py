"""The worker: join the group, restore, then process and commit until told to stop.

State in memory is only ever ahead of the last commit. Whatever goes wrong, the cure is the same:
drop it, and restore the checkpoint. A rebalance keeps what can be shown to equal the checkpoint.
"""

import threading
import time

from onlinesci.engine.setup import Setup
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.formats.encode import Encoders
from onlinesci.kafka import holdups, retry
from onlinesci.kafka.cache import CacheError
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.intake import Intake, check_settings
from onlinesci.kafka.membership import Membership
from onlinesci.kafka.pacing import Pacer
from onlinesci.kafka.partition import Partition, now_ms
from onlinesci.kafka.reader import Reader
from onlinesci.kafka.restore import Accepting, Terms, group_offsets, is_current
from onlinesci.kafka.scan import OffsetGoneError
from onlinesci.kafka.topics import (
    SIDES,
    ensure_own_topics,
    input_partitions,
    source_partitions,
    topics_of,
)
from onlinesci.kafka.transactions import AbortedError, Transactions
from onlinesci.kafka.watch import BrokerWatch, InputWatch, topic_ids
from onlinesci.kafka.writer import Writer
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board

_IDLE_S = 0.1
_LEAST_INTERVAL_S = 0.02  # between the starts of two commits
_BRIEF_S = 2.0  # after a rebalance, for which snapshots are put off
_RECOUNT_S = 30.0
_STOP_GRACE_S = 10.0  # for the last commit, when the broker does not answer


class Worker:
    def __init__(
        self,
        setup: Setup,
        cluster: Cluster,
        accepting: Accepting | None = None,
        board: Board | None = None,
    ) -> None:
        """Checks the topics and the settings, and creates the worker's own topics."""
        self.board = board or Board()
        self.stop = threading.Event()
        self.finish = threading.Event()  # stop at the ends that the inputs have when it is set
        self._setup = setup
        self._cluster = cluster
        self._accepting = accepting or Accepting()
        self._topics = topics_of(setup.config)
        self._count = 0
        self._fit_topics()
        # Later than every claim that it finds, whatever the other machines' clocks say.
        self._claim_ms = max(
            now_ms(), 1 + check_settings(setup, cluster, self._topics, self._count)
        )
        self._brokers = BrokerWatch(cluster, self._topics.state)
        self._encoders = Encoders(setup.config, self._topics.output, self._topics.outcomes)
        self._interval_s = setup.config.kafka.commit_interval_ms / 1000

        self._writer: Writer | None = None
        self._transactions: Transactions | None = None
        self._intake: Intake | None = None
        self._reader: Reader | None = None
        self._inputs: InputWatch | None = None
        self._partitions: list[Partition] = []
        self._discarded: list[Partition] = []  # freed one at a time, as that takes a while
        self._running = False  # on the group's present assignment
        self._retries = retry.Retries("going back to the last checkpoint")
        self._pacer = Pacer(time.monotonic())
        self._last_commit_s = self._restore_began_s = self._lag_s = 0.0
        self._stopping_since_s: float | None = None

    def run(self, until_caught_up: bool = False) -> None:
        """Commit and return once `stop` is set, or the inputs' present ends are reached."""
        goal = None
        self._group = Membership(self._cluster.clients, list(self._topics.read), self._leaving)
        try:
            while not self.stop.is_set():
                self.board.heartbeat_s = time.monotonic()
                try:
                    if goal is None and until_caught_up:
                        goal = self._unread()
                    elif goal is None and self.finish.is_set():
                        goal = self._unread(committed=False)  # a commit's markers come after it
                    self._turn(goal)
                    if goal is not None and self._has_reached(goal):
                        break
                except retry.PASSING as error:
                    self._recover(error)
            self._leaving(can_commit=True)
        finally:
            if self._intake is not None:
                self._intake.cancel(_STOP_GRACE_S / 10)
            self._drop("the worker to stop")
            self._group.close()

    def _fit_topics(self) -> None:
        """Give the worker's own topics as many partitions as the inputs have."""
        cluster, topics = self._cluster, self._topics
        sizes = source_partitions(cluster, topics.inputs)
        if min(sizes) >= self._count > 0 and sizes[0] != sizes[1]:
            logs.warning(
                f"the inputs have {sizes[0]} and {sizes[1]} partitions: "
                f"only the first {self._count} are read until they have as many"
            )
            return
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
        group = self._group
        if self._running:
            group.poll(0 if self._partitions or self._intake else _IDLE_S)
        else:
            group.poll(_LEAST_INTERVAL_S if self._partitions else _IDLE_S)
        if group.assigned is None or self._retries.settling:
            return
        if not self._running:
            self._take(group.assigned)
            return
        if self._intake and (restored := self._intake.poll(0 if self._partitions else _IDLE_S)):
            self._intake = None
            self._adopt(restored)
        elif self._reader is not None and self._partitions:
            self._process(self._reader, goal)
        if self._discarded:
            self._discarded.pop()
        unread = any(number >= self._count for number in group.assigned)
        if unread and not self._intake and time.monotonic() - self._restore_began_s > _RECOUNT_S:
            self._leaving(can_commit=True)  # the group may have heard of both inputs' growth first

    def _take(self, numbers: list[int]) -> None:
        """Fence the last writers, go on with what is still current, and restore the rest."""
        cluster, topics = self._cluster, self._topics
        self.board.waiting_for = "the restore"
        self._restore_began_s = time.monotonic()
        self._fit_topics()
        numbers = [number for number in numbers if number < self._count]
        ids = topic_ids(cluster, topics.inputs)
        terms = Terms(self._setup, self._accepting, self._claim_ms, self._count, ids)
        self._inputs = InputWatch(cluster, topics.inputs, ids)
        self._writer = Writer(cluster, topics, self._encoders)
        if not numbers:
            self._transactions = None
        elif self._transactions is None:
            self._transactions = self._writer.open(numbers, self._waiting)
        else:
            self._transactions.take(numbers)

        staying = [own.number for own in self._partitions if own.number in numbers]
        committed = group_offsets(cluster, self._group.consumer, topics, staying)
        for own in self._partitions.copy():
            if own.number not in committed or not is_current(own, committed[own.number], terms):
                self._discard(own)
        self._running = True
        if new := sorted(set(numbers) - {own.number for own in self._partitions}):
            self._intake = Intake(cluster, topics, new, terms)
        else:
            self._adopt([])

    def _discard(self, partition: Partition) -> None:
        board, number = self.board, partition.number
        self._partitions.remove(partition)
        self._discarded.append(partition)
        if self._reader is not None:
            self._reader.remove(number)
        board.views = {n: view for n, view in board.views.items() if n != number}
        board.lag = {key: lag for key, lag in board.lag.items() if key[0] != number}
        if not self._partitions:
            holdups.post(board, SIDES, {})

    def _adopt(self, restored: list[Partition]) -> None:
        # A first commit records changed settings, and puts back the group's offsets.
        self._commit(restored, brief=bool(self._partitions))
        for partition in restored:
            config, offsets = self._setup.config, partition.position.offsets
            self._reader = self._reader or Reader(
                self._cluster.clients, config, self._topics.inputs
            )
            own = partition.engine.setup.config
            partition.inputs = self._reader.add(partition.number, offsets, config=own)
        self._partitions = sorted([*self._partitions, *restored], key=lambda own: own.number)
        self.board.restore_seconds = time.monotonic() - self._restore_began_s
        self.board.waiting_for = None
        logs.info(
            "processing",
            partitions=",".join(str(own.number) for own in self._partitions) or "none",
            restored=",".join(str(own.number) for own in restored) or "none",
            pending=sum(len(own.engine.join.pending) for own in self._partitions),
            restore_s=round(self.board.restore_seconds, 3),
        )

    def _process(self, reader: Reader, goal: dict[Place, int] | None) -> None:
        """Commit soon when a set is waiting and the inputs are quiet; under load, in batches."""
        partitions = self._partitions
        urgent = self._is_urgent()
        due_s = self._last_commit_s + _LEAST_INTERVAL_S - time.monotonic()
        try:
            reader.poll(min(max(due_s, 0.0), _IDLE_S) if urgent else _IDLE_S)
            self.board.waiting_for = "the restore" if self._intake else None
        except RegistryUnavailableError as error:
            self.board.waiting_for = retry.awaited(error)
            retry.report(error)
            self.stop.wait(retry.PAUSE_S)
        for partition in partitions:
            partition.step()
        now = time.monotonic()
        self._pacer.earn(reader.fetched_bytes, now)
        reader.fetched_bytes = 0
        since_s = now - self._last_commit_s
        due, early = since_s >= self._interval_s, False
        if not due and since_s >= _LEAST_INTERVAL_S and reader.caught_up:
            due = early = goal is not None or self._is_urgent()
        if due and (dirty := [partition for partition in partitions if partition.dirty]):
            settling = self._intake is not None or now - self._restore_began_s < _BRIEF_S
            self._pacer.spend(self._commit(dirty, brief=settling and goal is None), early)
            self._retries.progressed()  # the commit that ends a restore proves nothing
        elif self._inputs is not None and since_s > 1:
            self._inputs.check()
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

    def _is_urgent(self) -> bool:
        """Whether a set is waiting, and an early commit can be paid for."""
        return self._pacer.allows and any(own.engine.has_output() for own in self._partitions)

    def _commit(self, partitions: list[Partition], brief: bool) -> int:
        """Returns its cost in bytes."""
        if not partitions or not (self._writer and self._transactions and self._inputs):
            return 0
        self._inputs.check()
        began_s = self._last_commit_s = time.monotonic()
        batches = [partition.prepare(self._writer.chunk_bytes, brief) for partition in partitions]
        self._writer.commit(self._transactions, batches, self._group.generation)
        board = self.board
        board.commit_seconds.observe([time.monotonic() - began_s])
        for partition, batch in zip(partitions, batches, strict=True):
            board.latency_seconds.observe(batch.latencies_s())
            view = partition.committed()
            board.views[partition.number] = board.last_views[partition.number] = view
        return sum(batch.cost for batch in batches)

    def _leaving(self, can_commit: bool) -> None:
        """What is committed here stays in memory, in case the group gives it back."""
        keep = False
        try:
            if can_commit:
                self._commit([own for own in self._partitions if own.dirty], brief=True)
                keep = True
        except (AbortedError, CacheError, OffsetGoneError, RegistryUnavailableError) as error:
            self.board.aborts += 1
            logs.warning("the last work is left to the next owner", detail=str(error))
        finally:
            self._retries.settled()
            (self._halt if keep else self._drop)("the group")

    def _recover(self, error: OnlineSCIError) -> None:
        self.board.aborts += isinstance(error, AbortedError)
        self._retries.failed(error)
        self._brokers.name_the_silent()
        self._drop(retry.awaited(error))

    def _halt(self, waiting_for: str) -> None:
        self.board.waiting_for = waiting_for
        if self._intake is not None:
            self._intake.cancel()
        self._running, self._intake = False, None

    def _drop(self, waiting_for: str) -> None:
        self._halt(waiting_for)
        self.board.views, self.board.lag = {}, {}
        holdups.post(self.board, SIDES, {})
        if self._reader is not None:
            self._reader.close()
        self._reader = self._transactions = None
        self._partitions, self._discarded = [], []

    def _waiting(self) -> None:
        """The broker is not answering. Keep trying, unless a stop has waited long enough."""
        now = self.board.heartbeat_s = time.monotonic()
        self.board.waiting_for = "the broker"
        self._brokers.name_the_silent()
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
        if not self._running or self._intake is not None:
            return False
        if any(own.engine.is_expiring for own in self._partitions):
            return False

        def reached(number: int, offsets: tuple[int, ...]) -> bool:
            pairs = zip(self._topics.inputs, offsets, strict=True)
            return all(offset >= goal.get((name, number), offset) for name, offset in pairs)

        if not all(reached(own.number, own.position.offsets) for own in self._partitions):
            return False
        others = {number for _, number in goal} - {own.number for own in self._partitions}
        found = group_offsets(self._cluster, self._group.consumer, self._topics, sorted(others))
        return all(reached(n, tuple(at.offset for at in pair)) for n, pair in found.items())
