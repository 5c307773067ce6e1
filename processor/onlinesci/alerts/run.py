"""The application as a process of ours: our log, our probes, our exit status."""

import asyncio
import contextlib
import logging
import os
import tempfile
import threading
import time
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace
from prometheus_client import ProcessCollector

from onlinesci.alerts.app import Alerts
from onlinesci.alerts.backlog import watching
from onlinesci.alerts.topics import ends_of, is_read
from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.auth import without_tokens
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board
from onlinesci.monitoring.server import serve_from

_TICK_S = 0.1
_STOP_S = 30.0
_LONG_S = 30.0  # for a rebalance


def run_alerts(
    config: Config, show: Callable[[str], None], stop: threading.Event, until_caught_up: bool
) -> None:
    for name in ("faust", "mode", "aiokafka", "asyncio", "onlinesci.alerts", "onlinesci.faust"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [_Relay()], False
        logger.setLevel(logging.INFO if config.log.level == "debug" else logging.ERROR)
    deadline = threading.Timer(_STOP_S, _give_up)
    deadline.daemon, earlier = True, set(threading.enumerate())
    try:
        with tempfile.TemporaryDirectory() as folder:  # Faust wants one; the state is in Kafka
            asyncio.run(_main(config, show, stop, until_caught_up, folder, deadline.start))
    finally:
        for thread in set(threading.enumerate()) - earlier:
            if deadline.is_alive() and not thread.daemon:  # Faust's consumer would hold up the exit
                thread.join()
        deadline.cancel()


def _give_up() -> None:
    """Without a broker Faust's stop never ends, and cannot be cancelled."""
    logs.error(f"no clean stop in {_STOP_S:g} s. Nothing is lost, but the last alerts may repeat")
    os._exit(1)


async def _main(
    config: Config,
    show: Callable[[str], None],
    stop: threading.Event,
    finite: bool,
    folder: str,
    stopping: Callable[[], None],
) -> None:
    alerts = Alerts(
        config, show, datadir=folder, web_enabled=False, broker_commit_interval=0.5,
        stream_recovery_delay=0.0,
    )  # fmt: skip
    board = Board(waiting_for="the broker")
    served = replace(config, metrics=replace(config.metrics, port=config.alerts.metrics_port))
    collectors = [alerts.counts, ProcessCollector(registry=None)]
    with contextlib.ExitStack() as stack:
        try:
            port = stack.enter_context(serve_from(served, collectors, lambda: board))
        except OnlineSCIError as error:
            raise OnlineSCIError(
                str(error).replace("metrics.port", "alerts.metrics_port")
            ) from None
        while not stop.is_set() and (awaited := alerts.preparation.attempt()):
            if finite:
                raise OnlineSCIError(f"cannot start without {awaited}")
            logs.configure(config)
            logs.throttled("start", f"waiting for {awaited}")
            board.waiting_for, board.heartbeat_s = awaited, time.monotonic()
            stop.wait(1)
        if stop.is_set():
            return
        logs.configure(config)
        receivers = ",".join(alerts.names.queues) or "terminal"
        logs.info("raising alerts", to=receivers, group=alerts.names.app_id, metrics_port=port)
        if not config.topics.outcomes:
            logs.warning("alerts go without their record: set topics.outcomes, for the worker too")
        stack.enter_context(watching(alerts.cluster, alerts.names, alerts.counts))
        await _supervise(alerts, board, stop, finite, stopping)
    logs.info("stopped")


async def _supervise(
    alerts: Alerts, board: Board, stop: threading.Event, finite: bool, stopping: Callable[[], None]
) -> None:
    app: Any = alerts.app
    app.finalize()
    work, ready_s = asyncio.create_task(_start(alerts, finite)), time.monotonic()
    try:
        while not (stop.is_set() or app.crashed or work.done()):
            is_ready = app.tables.recovery.completed.is_set() and not app.rebalancing
            board.waiting_for, board.heartbeat_s = "" if is_ready else "the group", time.monotonic()
            if is_ready:
                ready_s = board.heartbeat_s
            elif board.heartbeat_s - ready_s > _LONG_S:
                logs.throttled("group", f"still waiting for the group {alerts.names.app_id!r}")
            await asyncio.sleep(_TICK_S)
        failure = app.crash_reason or (work.exception() if work.done() else None)
        if failure is not None:  # said now, in case the stop does not end
            logs.warning("stopping after a failure", detail=without_tokens(repr(failure)))
    finally:
        work.cancel()
        stopping()
        await app.stop()
    if isinstance(failure, OnlineSCIError):
        raise failure
    if failure is not None:
        cause = without_tokens(repr(failure))
        raise OnlineSCIError(f"the alerts stopped: {cause}. Nothing is lost: start them again")


async def _start(alerts: Alerts, finite: bool) -> None:
    """Returns once each stage in turn has committed all that it had, if `finite`."""
    app: Any = alerts.app
    cluster, names = alerts.cluster, alerts.names
    await app.start()
    if not finite:
        await asyncio.Event().wait()

    async def drain(*topics: str) -> None:
        ends = await asyncio.to_thread(ends_of, cluster, list(topics))
        while not await asyncio.to_thread(is_read, cluster, names.app_id, ends):
            await asyncio.sleep(0.25)

    await app.tables.recovery.completed.wait()
    await drain(names.sets)
    await drain(names.candidates)
    await alerts.keep_results()
    await drain(names.candidates, *names.queues.values())


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = without_tokens(logs.scrub(record.getMessage()))[:500]
        if record.levelno < logging.ERROR:
            logging.getLogger("onlinesci").debug("%s", text)
        elif logs.is_configured():
            logs.throttled(f"faust {record.name}", "Faust reports", detail=text)
