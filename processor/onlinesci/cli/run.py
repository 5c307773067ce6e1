from typing import Annotated

import typer

from onlinesci.cli.common import ConfigFile, connect, quiet_collector, read_config, stop_on_signals
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.restore import Accepting
from onlinesci.kafka.worker import Worker
from onlinesci.monitoring import logs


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
    worker = Worker(setup, connect(config), Accepting(accept_gap, accept_partitions))
    logs.configure(config)
    stop_on_signals(worker.stop)
    with serve(config, worker.board):
        quiet_collector()
        worker.run(until_caught_up)
    logs.info("stopped")
