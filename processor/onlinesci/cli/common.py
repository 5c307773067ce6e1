"""What several commands share."""

import contextlib
import gc
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.progress import Progress

from onlinesci.config import Config, load_config
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster
from onlinesci.monitoring import logs
from onlinesci.monitoring.budget import spent
from onlinesci.report.verdict import by_selection

ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML configuration.")]
TableFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A table: CSV, TSV, xlsx, JSON Lines or Parquet.")
]
LabelDelay = Annotated[
    str,
    typer.Option(
        metavar="ROWS|DURATION",
        help="Give each label this long after its event, or its batch: 1d, 90m, or a row count.",
    ),
]
LabelBatch = Annotated[
    str | None,
    typer.Option(
        metavar="ROWS|DURATION",
        help="Give labels together after each batch: 1d for day-ahead prices, or a row count.",
    ),
]


def read_config(path: Path) -> Config:
    config = load_config(path)
    logs.remember_secrets(config)
    return config


def warn(text: str) -> None:
    print(f"Warning: {text}.", file=sys.stderr)


def connect(config: Config) -> Cluster:
    return Cluster(Clients(config))


def quiet_collector() -> None:
    """The hot path makes no reference cycles, and looking for them costs a fifth of its time."""
    gc.freeze()
    gc.set_threshold(200_000, 50, 100)


def stop_on_signals(stop: threading.Event) -> None:
    """The first SIGTERM or Ctrl-C asks for a clean stop, and a second one ends the process."""

    def handle(number: int, _: Any) -> None:
        signal.signal(number, signal.SIG_DFL)
        # From another thread: this one may have been interrupted while it held the event's lock.
        threading.Thread(target=stop.set).start()

    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, handle)


@contextlib.contextmanager
def progress_bar(title: str, total: float = 1.0) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes how much is done. The bar shows on a terminal only."""
    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(title, total=total)
        yield lambda done: bar.update(task, completed=done)


def describe_summary(summary: dict[str, Any]) -> str:
    """Any cause for doubt first, and then a line for each selection."""
    return "\n".join([*describe_causes(summary), *describe_selections(summary)])


def describe_causes(summary: dict[str, Any], name: str = "") -> list[str]:
    whose = f"the FCP of {name}" if name else "this FCP"
    return [f"Do not trust {whose}. {text}" for text in summary["causes"].values()]


def describe_selections(summary: dict[str, Any]) -> list[str]:
    return [
        f"{name} (alpha {own['alpha']:g}): {_figures(own)}" if name else _figures(own)
        for name, own in by_selection(summary).items()
    ]


def _figures(summary: dict[str, Any]) -> str:
    streams = summary["streams"]
    if summary["fcp"] is None:
        fcp = "none yet"
    elif "unlabelled" in summary["causes"]:
        least = summary["errors"] / summary["selected"]
        fcp = f"between {least:.4f} and {summary['worst_case_fcp']:.4f}"
    else:
        fcp = f"{summary['fcp']:.4f}{' (in doubt)' if summary['causes'] else ''}"
    text = (
        f"{summary['events']:,} events, {summary['selected']:,} selected, "
        f"{summary['settled']:,} settled, {summary['errors']:,.10g} errors: FCP {fcp}"
    )
    if summary["budget_spent"] is not None:
        text += f"; {spent(summary['budget_spent'])} of the error budget spent"
        text += " in the worst stream" if len(streams) > 1 else ""
    notes = {
        "records rejected": summary["rejected"],
        "dropped as duplicates": summary["duplicate_covariates"],
        "labels assumed": summary["assumed_labels"],
        "still in warm-up": summary["warming_up"],
        "silent, as the model cannot reach alpha": summary["silent"],
        "frozen": sum(stream["frozen"] and not stream["silent"] for stream in streams),
    }
    return "; ".join([text, *(f"{count:,} {note}" for note, count in notes.items() if count)])


def print_table(rows: list[list[str]]) -> None:
    """The first column to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for name, *cells in rows:
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
