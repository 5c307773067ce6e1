import time
from functools import partial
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
from onlinesci.cli.workers.child import Host
from onlinesci.cli.workers.supervisor import Supervisor
from onlinesci.config import Config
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
from onlinesci.monitoring.board import PartitionView
from onlinesci.offline.summary import summarise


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
    workers: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=256,
            metavar="N",
            help="Run N workers, each a process, behind one port. One that dies is restarted.",
        ),
    ] = None,
) -> None:
    """Run a worker. Start more, with the same configuration, to share the partitions."""
    config = read_config(config_file)
    if config.log.format == "json":  # a failure to start is then JSON too
        logs.configure(config)
    accepting = Accepting(accept_gap, accept_partitions)
    if workers is None:
        views = _run_alone(config, accepting, until_caught_up)
    else:
        views = Supervisor(partial(_run_child, accepting, until_caught_up), config, workers).run()
    if until_caught_up and views:
        _log_result(list(views.values()))
    logs.info("stopped")


def _run_alone(
    config: Config, accepting: Accepting, until_caught_up: bool
) -> dict[int, PartitionView]:
    from onlinesci.monitoring.server import announce, serve

    setup, cluster = _prepare(config)
    host = Host(config)
    stop_on_signals(host.stop)
    with serve(config, host.board) as port:
        host.on_logging = partial(announce, config, port)
        _work(setup, cluster, accepting, until_caught_up, host)
    return host.board.last_views


def _run_child(accepting: Accepting, until_caught_up: bool, host: Host) -> None:
    """It loads its own model: the threads of OpenMP and of librdkafka do not survive a fork."""
    _work(*_prepare(host.config), accepting, until_caught_up, host)


def _prepare(config: Config) -> tuple[Setup, Cluster]:
    setup = make_setup(config)
    open_client(config)  # a mistake under [registry] shows before anything is created
    return setup, connect(config)


def _work(
    setup: Setup, cluster: Cluster, accepting: Accepting, until_caught_up: bool, host: Host
) -> None:
    with naming_denials(cluster):
        if started := _start(setup, cluster, accepting, host):
            worker, repartitioner = started
            worker.stop = host.stop
            quiet_collector()
            host.await_others()
            if repartitioner is None:
                worker.run(until_caught_up)
            else:
                with repartitioner.beside(worker, until_caught_up):
                    worker.run()


def _log_result(views: list[PartitionView]) -> None:
    """Of this command's partitions, since their start."""
    summary = summarise(views)
    for line in describe_causes(summary):
        logs.warning(line)
    for line in describe_selections(summary):
        logs.info(line)


def _start(
    setup: Setup, cluster: Cluster, accepting: Accepting, host: Host
) -> tuple[Worker, Repartitioner | None] | None:
    """Waits out an outage of the cluster or the registry. `None` if stopped meanwhile."""
    config, board, stop = setup.config, host.board, host.stop
    while not stop.is_set():
        board.heartbeat_s = time.monotonic()
        try:
            copier = Repartitioner(config, accepting.gap) if config.join.repartition else None
            worker = Worker(setup, cluster, accepting, board)
        except retry.OUTAGES as error:
            if retry.is_refusal(error):
                raise
            host.begin_log()
            board.waiting_for = retry.awaited(error)
            retry.report(error)
            stop.wait(retry.PAUSE_S)
        else:
            host.begin_log()
            board.waiting_for = "the group"
            return worker, copier
    return None
