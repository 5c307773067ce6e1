"""A worker's process, from the outside."""

import multiprocessing
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from typing import Any

from onlinesci.cli.workers import child
from onlinesci.config import Config
from onlinesci.monitoring.board import Board


class Process:
    def __init__(
        self, job: child.Job, config: Config, number: int, siblings: list["Process"]
    ) -> None:
        self.number = number
        self.started_s = time.monotonic()
        self.logging = self.prepared = self._released = False
        self.ending: child.Ending | None = None
        self.board = Board(waiting_for="the broker")  # its last answer
        self.asked_s: float | None = None  # when it was put a question that is still open
        self._wanted = False  # whether that question was for the views too
        self.news, own_news = multiprocessing.Pipe()
        self._questions, own_questions = multiprocessing.Pipe()

        # A fork saves importing everything again, and is safe until the server's threads run.
        forks = sys.platform == "linux" and threading.active_count() == 1
        inherited: list[Connection] = []
        if forks:
            inherited = [end for one in (*siblings, self) for end in (one.news, one._questions)]
        else:
            resource_tracker.ensure_running()  # starting it unblocks the signals
        context: Any = multiprocessing.get_context("fork" if forks else "spawn")
        self.os: multiprocessing.Process = context.Process(
            target=child.main,
            args=(job, config, number, (own_news, own_questions), inherited),
            name=f"worker {number}",
        )
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, child.STOP_SIGNALS)
        try:
            self.os.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            own_news.close()
            own_questions.close()

    def read_news(self) -> None:
        with suppress(EOFError, OSError):
            while self.news.poll():
                word = self.news.recv()
                self.logging |= word == child.LOGGING
                self.prepared |= word == child.PREPARED
                if isinstance(word, child.Ending):
                    self.ending = word

    def release(self) -> None:
        """Let it join the group."""
        if not self._released:
            self._released = True
            with suppress(OSError):
                self.news.send(None)

    def ask(self, with_views: bool) -> None:
        """Unless an earlier question is still open."""
        self.listen(0)
        if self.asked_s is None:
            self.asked_s, self._wanted = time.monotonic(), with_views
            with suppress(OSError):
                self._questions.send(with_views)

    def listen(self, timeout_s: float) -> None:
        with suppress(EOFError, OSError):
            if self.asked_s is not None and self._questions.poll(max(timeout_s, 0)):
                board = self._questions.recv()
                if not self._wanted:
                    board.views = self.board.views
                self.board, self.asked_s = board, None

    def cause_of_death(self) -> str:
        code = self.os.exitcode or 0
        return f"signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exit status {code}"
