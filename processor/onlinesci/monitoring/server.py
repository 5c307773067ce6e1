"""`/metrics`, `/healthz` and `/readyz`, on one port."""

import contextlib
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from socketserver import TCPServer
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, make_server

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.exposition import ThreadingWSGIServer

from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board
from onlinesci.monitoring.exporter import Exporter

_STUCK_S = 300.0  # the main loop turns even while the broker is down
_HELD_S = 5.0  # any transactional producer holds its records back for a moment


class _QuietHandler(WSGIRequestHandler):
    timeout = 30

    def log_message(self, format: str, *args: Any) -> None:
        """Probes and scrapes are not news."""


class _Server(ThreadingWSGIServer):
    def server_bind(self) -> None:
        """Without the reverse look-up of the base class, which can hang on a slow resolver."""
        TCPServer.server_bind(self)
        self.server_name, self.server_port = self.socket.getsockname()[:2]
        self.setup_environ()

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up or stays silent is not news either."""
        if not isinstance(sys.exception(), OSError):
            logs.throttled("request", "a request failed", detail=repr(sys.exception()))


class _Server6(_Server):
    address_family = socket.AF_INET6


def serve(config: Config, board: Board) -> contextlib.AbstractContextManager[int]:
    """Serve in the background, and give the port."""
    return serve_from(config, [Exporter(board), ProcessCollector(registry=None)], lambda: board)


@contextlib.contextmanager
def serve_from(config: Config, collectors: list[Any], board: Callable[[], Board]) -> Iterator[int]:
    """`board` is called for each probe."""
    registry = CollectorRegistry(auto_describe=True)
    for collector in collectors:
        registry.register(collector)
    metrics = make_wsgi_app(registry)

    def application(environ: dict[str, Any], start_response: Any) -> Iterable[bytes]:
        path = environ["PATH_INFO"].rstrip("/")
        if path == "/metrics":
            return metrics(environ, start_response)  # type: ignore[no-any-return]
        status, text = _probe(path, board())
        start_response(status, [("Content-Type", "text/plain; charset=utf-8")])
        return [f"{text}\n".encode()]

    host, port = config.metrics.host, config.metrics.port
    kind = _Server6 if ":" in host else _Server
    try:
        server = make_server(host, port, application, kind, _QuietHandler)
    except OSError as error:
        raise OnlineSCIError(
            f"cannot serve metrics on {host}:{port}: {error.strerror}. "
            "Set another metrics.port, or 0 for any free one"
        ) from None
    threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
    announce(config, server.server_port)
    try:
        yield server.server_port
    finally:
        server.shutdown()
        server.server_close()


def announce(config: Config, port: int) -> None:
    logs.info("serving /metrics, /healthz and /readyz", host=config.metrics.host, port=port)


def _probe(path: str, board: Board) -> tuple[str, str]:
    if path == "/healthz":
        stuck = time.monotonic() - board.heartbeat_s > _STUCK_S
        return ("503 Service Unavailable", "stuck") if stuck else ("200 OK", "ok")
    if path == "/readyz":
        if reason := board.waiting_for:
            return "503 Service Unavailable", f"waiting for {reason}"
        held = (
            f"the {side} of partition {number} wait behind an open transaction: {seconds:.0f} s"
            for (number, side), seconds in sorted(board.held_back.copy().items())
            if seconds >= _HELD_S
        )
        return "200 OK", "\n".join(["ok", *held])
    return "404 Not Found", "try /metrics, /healthz or /readyz"
