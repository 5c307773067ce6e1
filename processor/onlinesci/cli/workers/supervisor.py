"""The parent: it starts the workers, answers for them on one port, and stops them.

A worker that crashes or is killed is started again. One that fails with a message, as it would
alone, has met something that a person must mend, and that ends the command.
"""

import os
import signal
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from multiprocessing.connection import wait
from typing import Any

from onlinesci.cli.workers.child import STOP_GRACE_S, STOP_SIGNALS, Host, Job
from onlinesci.cli.workers.process import Process
from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board, PartitionView
from onlinesci.monitoring.merge import furthest, merge, remains

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 30.0
_STEADY_S = 60.0  # a worker that has lived so long starts its count of deaths anew
_MOST_DEATHS = 10
_ANSWER_S = 2.0  # for which a scrape or a probe waits, before it takes a worker's last answer
_SILENT_S = 10.0


class Supervisor:
    def __init__(self, job: Job, config: Config, count: int) -> None:
        self._job, self._config, self._count = job, config, count
        self._host = Host(config)
        self._alive: list[Process] = []
        self._due: dict[int, float] = {}  # when each dead worker starts again
        self._deaths: Counter[int] = Counter()  # in a row
        self._restarts = 0
        self._retired = Board(waiting_for=None)  # so that no sum falls when a worker ends
        self._views: dict[int, PartitionView] = {}
        self._failure: OnlineSCIError | None = None
        self._signalled = False
        self._deadline_s: float | None = None  # of the stop
        self._lock = threading.Lock()  # the server's threads ask one at a time

    def run(self) -> dict[int, PartitionView]:
        """Returns the last view of each partition, once every worker has ended."""
        for number in STOP_SIGNALS:
            signal.signal(number, self._on_signal)
        try:
            for worker in range(1, self._count + 1):
                self._start(worker)
            self._serve()
        finally:
            self._kill()
        if self._failure is not None:
            raise self._failure
        self._host.begin_log()
        return self._views

    def collect(self) -> Iterator[Any]:
        from onlinesci.monitoring.exporter import Exporter, of_processes

        yield from Exporter(self._board(with_views=True)).collect()
        pids = {str(one.number): one.os.pid or 0 for one in self._alive}
        yield from of_processes(pids, self._restarts)

    def _serve(self) -> None:
        from onlinesci.monitoring.server import announce, serve_from  # while the workers start

        with serve_from(self._config, [self], lambda: self._board(with_views=False)) as port:
            self._host.on_logging = lambda: announce(self._config, port)
            while self._alive or self._due:
                self._turn()
                self._reap()

    def _turn(self) -> None:
        wait([end for one in self._alive for end in (one.news, one.os.sentinel)], 0.1)
        for one in self._alive:
            one.read_news()
            if one.logging:
                self._host.begin_log()
        now = time.monotonic()
        if self._signalled or self._failure is not None:
            self._stop(now)
            return
        if all(one.prepared for one in self._alive):
            for one in self._alive:
                one.release()
        for number in [number for number, due_s in self._due.items() if due_s <= now]:
            self._start(number)
            self._restarts += 1
            del self._due[number]

    def _start(self, number: int) -> None:
        self._alive = [*self._alive, Process(self._job, self._config, number, self._alive)]

    def _stop(self, now: float) -> None:
        self._due = {}
        if self._deadline_s is None:
            self._deadline_s = now + STOP_GRACE_S
            for one in self._alive:
                one.os.terminate()
        elif now > self._deadline_s:
            self._kill()

    def _reap(self) -> None:
        for one in [one for one in self._alive if one.os.exitcode is not None]:
            one.read_news()
            with self._lock:
                self._judge(one)
                self._retired = merge([self._retired, remains(one.board)])
                self._alive = [other for other in self._alive if other is not one]

    def _judge(self, one: Process) -> None:
        ending, number, cause = one.ending, one.number, one.cause_of_death()
        stopping = self._signalled or self._failure is not None
        if ending is not None:
            self._views = furthest([ending.views, self._views])
            self._failure = self._failure or ending.failure
            if stopping or ending.failure or ending.caught_up:
                return
        if stopping:
            self._failure = self._failure or OnlineSCIError(
                f"worker {number} did not stop cleanly, but with {cause}; "
                "the next run goes on from the last commit"
            )
            return
        if time.monotonic() - one.started_s > _STEADY_S:
            self._deaths[number] = 0
        self._deaths[number] += 1
        if (deaths := self._deaths[number]) >= _MOST_DEATHS:
            self._failure = OnlineSCIError(
                f"worker {number} died {deaths} times in a row, last with {cause}"
            )
            return
        pause_s = min(_FIRST_PAUSE_S * 2 ** (deaths - 1), _LONGEST_PAUSE_S)
        self._due[number] = time.monotonic() + pause_s
        self._host.begin_log()
        logs.warning("a worker died", worker=number, cause=cause, restart_in_s=pause_s)

    def _board(self, with_views: bool) -> Board:
        """All the workers as one. Those that have just answered come first."""
        with self._lock:
            alive, now = self._alive, time.monotonic()
            for one in alive:
                one.ask(with_views)
            for one in alive:
                one.listen((one.asked_s or now) + _ANSWER_S - time.monotonic())
            boards = [one.board for one in alive if one.asked_s is None]
            taken = {number for board in boards for number in board.views}
            for one in alive:
                if one.asked_s is not None:
                    views = one.board.views
                    one.board.views = {n: views[n] for n in views.keys() - taken}
                    boards.append(_while_silent(one.board, one.asked_s, now))
            waiting_for = "a worker to restart" if self._due else None
            if not alive or self._deadline_s is not None:
                waiting_for = waiting_for or "the workers to stop"
            return merge(
                [*boards, replace(self._retired, heartbeat_s=now, waiting_for=waiting_for)]
            )

    def _on_signal(self, number: int, _: Any) -> None:
        """The first asks for a clean stop, and a second ends every process."""
        if self._signalled:
            self._kill()
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
            os._exit(128 + number)  # a container's first process outlives that
        self._signalled = True

    def _kill(self) -> None:
        for one in self._alive:
            one.os.kill()
        for one in self._alive:
            one.os.join()


def _while_silent(last: Board, since_s: float, now: float) -> Board:
    """Frozen, or only busy. Its health runs out as a stuck worker's does."""
    if now - since_s < _SILENT_S:
        return replace(last, heartbeat_s=since_s)
    silent = remains(last)
    return replace(silent, heartbeat_s=since_s, waiting_for="a worker that does not answer")
