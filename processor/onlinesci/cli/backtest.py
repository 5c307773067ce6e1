from pathlib import Path
from typing import Annotated

import typer

from onlinesci.cli.common import (
    ConfigFile,
    LabelDelay,
    TableFile,
    describe_summary,
    progress_bar,
    quiet_collector,
    read_config,
)
from onlinesci.offline import backtest as backtesting


def backtest(
    config_file: ConfigFile,
    table: TableFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    label_delay: LabelDelay = 0,
) -> None:
    """Run the engine over a table, with no broker."""
    config = read_config(config_file)
    quiet_collector()
    with progress_bar("Backtesting") as progress:
        summary = backtesting.backtest(config, table, out, label_delay, progress)
    print(describe_summary(summary))
