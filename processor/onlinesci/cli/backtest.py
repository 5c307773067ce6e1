from pathlib import Path
from typing import Annotated

import typer

from onlinesci.cli.common import (
    ConfigFile,
    LabelBatch,
    LabelDelay,
    TableFile,
    progress_bar,
    quiet_collector,
    warn,
)
from onlinesci.cli.whatif import Alphas, Also, print_summaries, variants
from onlinesci.formats.schedule import Schedule
from onlinesci.offline import backtest as backtesting


def backtest(
    config_file: ConfigFile,
    table: TableFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    label_delay: LabelDelay = "0",
    label_batch: LabelBatch = None,
    also: Also = None,
    alphas: Alphas = None,
) -> None:
    """Run the engine over a table, with no broker.

    The table is one partition, taken in row order. With both label options, a
    batch's labels come the delay after the batch ends. Batches follow
    table.timezone: days start at midnight, and weeks on Monday. A run that
    fails leaves the last run's files as they were.
    """
    schedule = Schedule.parse(label_delay, label_batch)
    configs = variants(config_file, also, alphas)
    quiet_collector()
    with progress_bar("Backtesting") as progress:
        summaries = backtesting.backtest(configs, table, out, schedule, progress, warn)
    print_summaries(summaries)
