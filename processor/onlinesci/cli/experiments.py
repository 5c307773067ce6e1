from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.table import Table
from rich.text import Text

from onlinesci.cli.common import progress_bar, quiet_collector
from onlinesci.errors import require

NAMES = (
    "testing, classification, aci, lord, regression, france, cifar, tuning, freezing, delay, "
    "default, compare"
)  # as `experiments.suite` has them, which is too slow to import for the help alone


def experiments(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the plots and table.")],
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME", help=f"Any of {NAMES}. With none, all that can run."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Few seeds and short streams: seconds, not minutes.")
    ] = False,
    france: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="French prices: `prediction` and `label` columns."),
    ] = None,
    cifar: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="CIFAR-10: each class's probability, and `label`."),
    ] = None,
    germany: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="German prices: `time`, `prediction` and `label`."),
    ] = None,
) -> None:
    """Reproduce the paper's experiments, and compare with other methods, as plots and tables."""
    require("this command", "matplotlib", "sklearn")
    from onlinesci.experiments import suite
    from onlinesci.experiments.findings import Job

    options = {"france": france, "cifar": cifar, "germany": germany}
    files = {name: file for name, file in options.items() if file is not None}
    chosen, notes = suite.plan(names or [], files)
    notes += [suite.QUICK_NOTE] if quick else []
    folder = suite.Folder(out, notes)
    for note in notes:
        print(note)
    quiet_collector()
    for number, name in enumerate(chosen, 1):
        with progress_bar(f"{name} ({number} of {len(chosen)})") as progress:
            result = suite.EXPERIMENTS[name](Job(quick, files, progress))
        folder.add(name, result)
        for header, *rows in result.all_tables():
            table = Table(*header, title=f"{name}: {result.method}", show_lines=True)
            for row in rows:
                table.add_row(*map(Text, row))
            Console().print(table)
    print(f"The table and the plots are in {out / 'results.md'}")
