"""What the servers beside Kafka have in common: a folder, a port, a process and its log."""

import contextlib
import json
import subprocess
import tempfile
import urllib.error
import urllib.request
from abc import ABC, abstractmethod
from pathlib import Path

from tests.support import unavailable
from tests.support.broker import KafkaUnavailable, _require_java, tied_to_this_process
from tests.support.waiting import free_port, wait_until

PATIENCE_S = 240


class Server(ABC):
    """Entering starts it on loopback; leaving ends it and removes its data."""

    name: str

    def __init__(self):
        self.port = free_port()
        self._process = None

    @abstractmethod
    def command(self):
        """Fill `self.directory`, and give the command that runs the server."""

    @abstractmethod
    def is_ready(self):
        """Whether it serves yet."""

    def account(self):
        """Whom it runs as, in the arguments of `subprocess.Popen`."""
        return {}

    def end(self):
        self._process.kill()

    @property
    def log(self):
        return (self.directory / "server.log").read_text(errors="replace")

    def wait_for(self, condition, what):
        def holds():
            assert self._process.poll() is None, f"{self.name} ended:\n{self.log[-4000:]}"
            return condition()

        try:
            return wait_until(holds, what, PATIENCE_S)
        except TimeoutError as error:
            raise TimeoutError(f"{error}\n{self.log[-4000:]}") from None

    def __enter__(self):
        self._folder = tempfile.TemporaryDirectory(prefix="onlinesci-server-")
        self.directory = Path(self._folder.name)
        try:
            command = tied_to_this_process(list(map(str, self.command())))
            with (self.directory / "server.log").open("w") as log:
                self._process = subprocess.Popen(
                    command,
                    cwd=self.directory,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                    **self.account(),
                )
            self.wait_for(self.is_ready, f"{self.name} to start")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self._process is not None:
            self.end()
            self._process.wait()
        self._folder.cleanup()


@contextlib.contextmanager
def on_java(name):
    """Around the fetching of a Java server: without Java, Maven or an artifact, skip the test."""
    try:
        _require_java()
        yield
    except KafkaUnavailable as error:
        unavailable(f"there is no {name}: {error}")


def ask(url, method="GET", body=None):
    """The JSON that a REST API answers; `None` if it is not listening, or has no such thing yet."""
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(url, data, {"Content-Type": "application/json"}, method=method)
    try:
        with urllib.request.urlopen(request, timeout=PATIENCE_S) as reply:
            return json.loads(reply.read() or "null")
    except urllib.error.HTTPError as error:
        if method == "GET" and error.code in (404, 503):
            return None
        raise AssertionError(f"{method} {url}: {error.read().decode()}") from None
    except OSError:
        if method == "GET":
            return None
        raise
