import threading
import time
from collections.abc import Callable
from typing import Annotated

import typer

from onlinesci.cli.common import (
    ConfigFile,
    connect,
    describe_causes,
    describe_selections,
    quiet_collector,
    read_config,
    stop_on_signals,
)
from onlinesci.engine.setup import Setup
from onlinesci.formats.registry import open_client
from onlinesci.formats.rows import make_setup
from onlinesci.kafka import retry
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.doctor.access import naming_denials
from onlinesci.kafka.repartition import Repartitioner
from onlinesci.kafka.restore import Accepting
from onlinesci.kafka.worker import Worker
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board
from onlinesci.offline.summary import summarise

_SERVING = "serving /metrics, /healthz and /readyz"


def run(
    config_file: ConfigFile,
    until_caught_up: Annotated[
        bool,
        typer.Option(
            "--until-caught-up", help="Exit once all that the inputs hold now is committed."
        ),
    ] = False,
    accept_gap: Annotated[
        bool,
        typer.Option("--accept-gap", help="Go on although unread input records have been deleted."),
    ] = False,
    accept_partitions: Annotated[
        bool,
        typer.Option("--accept-partitions", help="Go on although the partition count has changed."),
    ] = False,
) -> None:
    """Run a worker. Start more, with the same configuration, to share the partitions."""
    from onlinesci.monitoring.server import serve

    config = read_config(config_file)
    if config.log.format == "json":  # a failure to start is then JSON too
        logs.configure(config)
    setup = make_setup(config)
    open_client(config)  # a mistake under [registry] shows before anything is created
    cluster = connect(config)
    board, stop = Board(waiting_for="the broker"), threading.Event()
    stop_on_signals(stop)
    with naming_denials(cluster), serve(config, board) as port:

        def begin_log() -> None:
            """Not before it is needed: a failure to start is one plain message."""
            if not logs.is_configured():
                logs.configure(config)
                logs.info(_SERVING, host=config.metrics.host, port=port)

        accepting = Accepting(accept_gap, accept_partitions)
        if started := _start(setup, cluster, accepting, board, stop, begin_log):
            worker, repartitioner = started
            worker.stop = stop
            quiet_collector()
            if repartitioner is None:
                worker.run(until_caught_up)
            else:
                with repartitioner.beside(worker, until_caught_up):
                    worker.run()
    if until_caught_up:
        _log_result(board)
    logs.info("stopped")


def _log_result(board: Board) -> None:
    """Of this worker's partitions, since their start."""
    if views := list(board.last_views.values()):
        summary = summarise(views)
        for line in describe_causes(summary):
            logs.warning(line)
        for line in describe_selections(summary):
            logs.info(line)


def _start(
    setup: Setup,
    cluster: Cluster,
    accepting: Accepting,
    board: Board,
    stop: threading.Event,
    begin_log: Callable[[], None],
) -> tuple[Worker, Repartitioner | None] | None:
    """Waits out an outage of the cluster or the registry. `None` if stopped meanwhile."""
    config = setup.config
    while not stop.is_set():
        board.heartbeat_s = time.monotonic()
        try:
            copier = Repartitioner(config, accepting.gap) if config.join.repartition else None
            worker = Worker(setup, cluster, accepting, board)
        except retry.OUTAGES as error:
            if retry.is_refusal(error):
                raise
            begin_log()
            board.waiting_for = retry.awaited(error)
            retry.report(error)
            stop.wait(retry.PAUSE_S)
        else:
            begin_log()
            board.waiting_for = "the group"
            return worker, copier
    return None
