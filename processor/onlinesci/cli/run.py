import threading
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
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.formats.registry import open_client
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.doctor.access import naming_denials
from onlinesci.kafka.repartition import Repartitioner
from onlinesci.kafka.restore import Accepting
from onlinesci.kafka.worker import Worker
from onlinesci.monitoring import logs
from onlinesci.monitoring.board import Board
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
) -> None:
    """Run a worker. Start more, with the same configuration, to share the partitions."""
    from onlinesci.monitoring.server import serve

    config = read_config(config_file)
    if config.log.format == "json":  # a failure to start is then JSON too
        logs.configure(config)
    setup = make_setup(config)
    open_client(config)  # a mistake under [registry] shows before anything is created
    cluster = connect(config)
    with naming_denials(cluster):
        repartitioner = Repartitioner(config, accept_gap) if config.join.repartition else None
        worker = _make_worker(setup, cluster, Accepting(accept_gap, accept_partitions))
        if worker is not None:
            logs.configure(config)
            stop_on_signals(worker.stop)
            with serve(config, worker.board):
                quiet_collector()
                if repartitioner is None:
                    worker.run(until_caught_up)
                else:
                    with repartitioner.beside(worker, until_caught_up):
                        worker.run()
            if until_caught_up:
                _log_result(worker.board)
    logs.info("stopped")


def _log_result(board: Board) -> None:
    """Of this worker's partitions, since their start."""
    if views := list(board.last_views.values()):
        summary = summarise(views)
        for line in describe_causes(summary):
            logs.warning(line)
        for line in describe_selections(summary):
            logs.info(line)


def _make_worker(setup: Setup, cluster: Cluster, accepting: Accepting) -> Worker | None:
    """Waits for the registry to take the output's schemas. `None` if stopped meanwhile."""
    stop = threading.Event()
    while not stop.is_set():
        try:
            return Worker(setup, cluster, accepting)
        except RegistryUnavailableError as error:
            logs.configure(setup.config)
            stop_on_signals(stop)
            logs.throttled("registry", "waiting for the Schema Registry", detail=str(error))
            stop.wait(1.0)
    return None
