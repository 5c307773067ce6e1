"""A worker's process, from the inside."""

import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, Final

from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board, PartitionView

STOP_SIGNALS: Final = (signal.SIGTERM, signal.SIGINT)
STOP_GRACE_S: Final = 30
LOGGING: Final = "logging"
PREPARED: Final = "prepared"


@dataclass(frozen=True)
class Ending:
    """A worker's last word. One that crashes has none."""

    views: dict[int, PartitionView]
    caught_up: bool
    failure: OnlineSCIError | None


class Host:
    """What a worker needs of the process that it runs in."""

    def __init__(self, config: Config, on_logging: Callable[[], None] = lambda: None) -> None:
        self.config = config
        self.board = Board(waiting_for="the broker")
        self.stop = threading.Event()
        self.on_logging = on_logging

    def begin_log(self) -> None:
        """Not before it is needed: a failure to start is one plain message."""
        if not logs.is_configured():
            logs.configure(self.config)
            self.on_logging()

    def await_others(self) -> None:
        """Called last before the worker joins the group."""


Job = Callable[[Host], None]


class _Child(Host):
    def __init__(self, config: Config, news: Connection) -> None:
        super().__init__(config, lambda: self.tell(LOGGING))
        self._news = news

    def tell(self, word: str | Ending) -> None:
        with suppress(OSError):  # the parent is gone, which `answer` acts on
            self._news.send(word)

    def await_others(self) -> None:
        """Or the first to join would restore every partition, only to give most of them up."""
        self.tell(PREPARED)
        while not (self.stop.is_set() or self._news.poll(0.1)):
            self.board.heartbeat_s = time.monotonic()

    def answer(self, questions: Connection) -> None:
        """Send the board when asked, and stop the worker when there is nobody left to ask."""
        with suppress(EOFError, OSError):
            while True:
                with_views = questions.recv()
                questions.send(self.board.copy(with_views))
        signal.alarm(STOP_GRACE_S)
        self.stop.set()


def main(
    job: Job,
    config: Config,
    number: int,
    pipes: tuple[Connection, Connection],
    inherited: list[Connection],
) -> None:
    """It starts with the stop signals blocked. `inherited` are the parent's ends of pipes."""
    for end in inherited:
        end.close()
    news, questions = pipes
    child = _Child(_with_own_identity(config, number), news)

    def handle(*_: Any) -> None:
        # From another thread: this one may have been interrupted while it held the event's lock.
        threading.Thread(target=child.stop.set).start()

    # A signal to the process group comes twice, as the parent passes it on. So only it counts them.
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, handle)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    logs.remember_secrets(config)
    logs.add_to_every_line(worker=number)
    if config.log.format == "json":
        logs.configure(config)
    threading.Thread(target=child.answer, args=(questions,), daemon=True).start()
    failure = None
    try:
        job(child)
    except (OnlineSCIError, OSError) as error:
        failure = (InputError if isinstance(error, InputError) else OnlineSCIError)(str(error))
    except Exception:
        if not logs.is_json():
            raise
        logs.error("a worker crashed", detail=traceback.format_exc())
        sys.exit(1)
    child.tell(Ending(child.board.last_views, not child.stop.is_set(), failure))


def _with_own_identity(config: Config, number: int) -> Config:
    """Two members with one static id would fence each other."""
    client = config.kafka.client
    if number == 1 or "group.instance.id" not in client:
        return config
    own = {"group.instance.id": f"{client['group.instance.id']}.{number}"}
    return replace(config, kafka=replace(config.kafka, client=client | own))
