from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from onlinesci.cli.common import ConfigFile, connect, describe_summary, print_table, read_config
from onlinesci.engine.checkpoint import Restored
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError
from onlinesci.formats.rows import make_setup
from onlinesci.formats.statefile import read_state, write_state
from onlinesci.kafka.state import State
from onlinesci.monitoring.board import view_of
from onlinesci.monitoring.logs import printable
from onlinesci.offline.summary import summarise

app = typer.Typer(no_args_is_help=True, help="Look at, copy, replace or restart the checkpoints.")

StateFile = Annotated[Path, typer.Argument(metavar="FILE", help="A file of state.")]


def _open(config_file: Path) -> tuple[Setup, State]:
    setup = make_setup(read_config(config_file))
    return setup, State(setup, connect(setup.config))


@app.command()
def show(
    config_file: ConfigFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print everything, as JSON.")] = False,
) -> None:
    """Print the last committed state. Workers may be running."""
    found = _open(config_file)[1].inspect()
    summary = summarise([view_of(restored.engine) for restored in found])
    partitions = [_partition(restored) for restored in found]
    if as_json:
        print(
            msgspec.json.format(msgspec.json.encode(summary | {"partitions": partitions})).decode()
        )
        return
    print(describe_summary(summary), end="\n\n")
    columns = ["partition", "checkpoint", "covariates_offset", "labels_offset", "pending", "parked"]
    print_table([columns, *([str(row[key]) for key in columns] for row in partitions)])
    print()
    columns = ["partition", "events", "selected", "settled", "fcp", "threshold", "epoch"]
    if any(row.get("selection") for row in summary["streams"]):
        columns.insert(0, "selection")
    if summary["budget_spent"] is not None:
        columns += ["fcp_bound", "budget_spent"]
    rows = [
        [printable(row["stream"]), *(_cell(row[key]) for key in columns), _condition(row)]
        for row in summary["streams"]
    ]
    print_table([["stream", *columns, "condition"], *rows])
    for changes in {row.changes.describe(row.changes.keys): row.changes for row in found}.values():
        if changes.keys:
            fate = "A worker will refuse" if changes.refused else "A worker will apply"
            print(f"\n{fate}: {printable(changes.describe(changes.refused or changes.keys))}")


@app.command()
def export(config_file: ConfigFile, file: StateFile) -> None:
    """Copy the last committed state to a file. Workers may be running."""
    found = _open(config_file)[1].export()
    write_state(file, [frames for _, frames in found])
    print(f"Exported {_extent([restored for restored, _ in found])} to {file}.")


@app.command("import")
def import_(
    config_file: ConfigFile,
    file: StateFile,
    overwrite: Annotated[
        bool, typer.Option("--replace", help="Replace the state that the group has.")
    ] = False,
) -> None:
    """Have the next workers go on from a file's state and offsets. Stop the workers first."""
    setup, state = _open(config_file)
    given = read_state(file, setup)
    state.put(given, overwrite)
    print(f"Imported {_extent(given)}.")


@app.command()
def restart(
    config_file: ConfigFile,
    streams: Annotated[
        list[str] | None,
        typer.Option("--stream", metavar="NAME", help="Only this stream. Repeatable."),
    ] = None,
    selections: Annotated[
        list[str] | None,
        typer.Option("--selection", metavar="NAME", help="Only this selection. Repeatable."),
    ] = None,
    threshold: Annotated[
        float | None, typer.Option(help="Start here. Default: as configured, or a new warm-up.")
    ] = None,
    reset: Annotated[
        bool,
        typer.Option(
            "--reset",
            help="Also forget the models and expire what waits, so any setting can change.",
        ),
    ] = False,
) -> None:
    """Open a new epoch. Counts and offsets are kept. Stop the workers first."""
    if reset and (streams or threshold is not None):
        raise InputError("--reset starts all streams as configured: drop --stream and --threshold")
    if reset and selections:
        raise InputError("--reset starts all selections as configured: drop --selection")
    state = _open(config_file)[1]
    count = state.reset() if reset else state.restart(streams or [], threshold, selections or [])
    print(f"Restarted {_counted(count, 'threshold')}.")


def _partition(restored: Restored) -> dict[str, Any]:
    position, join = restored.position, restored.engine.join
    return {
        "partition": position.partition,
        "checkpoint": position.sequence,
        "covariates_offset": position.offsets[0],
        "labels_offset": position.offsets[1],
        "pending": len(join.pending),
        "parked": len(join.parked),
        "settings": restored.changes.before,
        "changed_settings": restored.changes.keys,
        "refused_settings": restored.changes.refused,
    }


def _cell(value: float | str | None) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _condition(stream: dict[str, Any]) -> str:
    if dropped := stream.get("dropped_streams"):
        return f"the totals of {_counted(dropped, 'idle stream')}"
    flags = [k for k in ("warming_up", "silent", "frozen", "below_critical_level") if stream[k]]
    return ", ".join(flags).replace("_", " ") or "running"


def _extent(found: list[Restored]) -> str:
    thresholds = sum(len(stream.tracks) for one in found for stream in one.engine.streams)
    return f"{_counted(thresholds, 'threshold')} in {_counted(len(found), 'partition')}"


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
