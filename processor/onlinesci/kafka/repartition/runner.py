"""The thread beside a worker that copies when it is the group's copier, and otherwise stands by."""

import contextlib
import threading
import time
from collections.abc import Iterator

from onlinesci.config import Config
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.kafka import holdups, retry
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.membership import Membership
from onlinesci.kafka.repartition import progress
from onlinesci.kafka.repartition.copier import Copier
from onlinesci.kafka.repartition.layout import copier_config, ensure_internal_topics
from onlinesci.kafka.topics import SIDES, topics_of
from onlinesci.kafka.worker import Worker
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board

_IDLE_S = 0.1
_SIDES = tuple(f"source_{side}" for side in SIDES)


class _StoppedError(Exception):
    """The worker is stopping, and the broker is not worth waiting for: nothing is lost."""


class Repartitioner:
    def __init__(self, config: Config, accept_gap: bool) -> None:
        """Creates the internal topics, which the worker needs before it is made."""
        self._topics = topics_of(config)
        self._cluster = Cluster(Clients(copier_config(config)))
        self._accept_gap = accept_gap
        self._stop = threading.Event()
        self._copier: Copier | None = None
        self._failure: BaseException | None = None
        self._retries = retry.Retries("repartitioning goes back to its last commit")
        self._lag_s = 0.0
        ensure_internal_topics(self._cluster, self._topics)

    @contextlib.contextmanager
    def beside(self, worker: Worker, until_caught_up: bool) -> Iterator[None]:
        """Copy while the worker runs. A failure stops the worker, and is raised at the end."""
        thread = threading.Thread(
            target=self._main, args=(worker, until_caught_up), name="repartition"
        )
        thread.start()
        try:
            yield
        finally:
            self._stop.set()
            thread.join()
        if self._failure is not None:
            raise self._failure

    def _main(self, worker: Worker, until_caught_up: bool) -> None:
        try:
            # Copies cannot be taken back, so the checkpoints must first accept the settings.
            while not worker.board.ready:
                if self._stop.wait(0.01):
                    return
            sources = list(dict.fromkeys(self._topics.sources))
            group = Membership(self._cluster.clients, sources, lambda _: self._drop())
            with contextlib.closing(group):
                self._run(group, worker.board, until_caught_up)
            worker.finish.set()
        except _StoppedError:
            pass
        except BaseException as error:
            self._failure = error
            worker.stop.set()
        finally:
            self._drop()

    def _run(self, group: Membership, board: Board, until_caught_up: bool) -> None:
        goal = None
        while not self._stop.is_set():
            try:
                if goal is None and until_caught_up:
                    goal = self._unread()
                self._post_lag(board)
                self._turn(group)
                if goal is not None and self._has_reached(group, goal):
                    return
            except RegistryUnavailableError as error:
                retry.report(error)
                self._stop.wait(retry.PAUSE_S)
            except retry.PASSING as error:
                self._retries.failed(error)
                self._drop()

    def _turn(self, group: Membership) -> None:
        group.poll(0 if self._copier else _IDLE_S)
        if self._copier is not None:
            before = self._copier.offsets
            self._copier.turn()
            if self._copier.offsets != before:
                self._retries.progressed()
        elif 0 in (group.assigned or ()) and not self._retries.settling:
            self._copier = Copier(
                self._cluster,
                group,
                self._topics,
                self._accept_gap,
                self._waiting,
                self._retries.failures,
            )
            logs.info("repartitioning", partitions=len(self._copier.offsets))

    def _post_lag(self, board: Board) -> None:
        """The worker's own lag is that of the copies, and stays low while the copier is stuck."""
        if self._copier is None:
            board.source_lag = {}
            holdups.post(board, _SIDES, {})
        elif time.monotonic() - self._lag_s > 1:
            self._lag_s = time.monotonic()
            offsets = self._copier.offsets
            sides = dict(zip(dict.fromkeys(self._topics.sources), _SIDES, strict=False))
            board.source_lag = {
                (number, sides[name]): max(end - offsets[name, number], 0)
                for (name, number), end in self._cluster.ends(list(offsets)).items()
            }
            held = self._copier.holdups().items()
            holdups.post(board, _SIDES, {(n, sides[name]): seconds for (name, n), seconds in held})

    def _drop(self) -> None:
        if self._copier is not None:
            self._copier.close()
            self._copier = None

    def _waiting(self) -> None:
        if self._stop.is_set():
            raise _StoppedError

    def _unread(self) -> progress.Offsets:
        places = progress.source_places(self._cluster, self._topics)
        starts = self._cluster.starts(places)
        return {p: end for p, end in self._cluster.ends(places).items() if end > starts[p]}

    def _has_reached(self, group: Membership, goal: progress.Offsets) -> bool:
        if self._copier is not None:
            offsets = self._copier.offsets
        elif group.assigned is None or 0 in group.assigned:
            return False
        else:
            offsets = progress.committed(self._cluster, group.consumer, list(goal))
        return all(offsets.get(place, -1) >= end for place, end in goal.items())
