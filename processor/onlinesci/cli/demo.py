from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from onlinesci.cli.common import read_config
from onlinesci.errors import InputError


def demo(
    data: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A real table, with `prediction` and `label` columns."),
    ] = None,
    config_file: Annotated[
        Path | None,
        typer.Option("--config", metavar="CONFIG", help="For a table with other columns or rules."),
    ] = None,
) -> None:
    """Watch the real worker on an embedded broker and a simulated electricity market."""
    from onlinesci.demo import scenario
    from onlinesci.demo.show import Demo

    if data is None and config_file is not None:
        raise InputError("--config describes a table: give one with --data")
    config = None if config_file is None else read_config(config_file)
    Demo(scenario.simulated() if data is None else scenario.from_table(data, config)).run(Console())
