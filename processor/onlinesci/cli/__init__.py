"""The command line. Exit status: 0 done, 2 bad configuration or input, 1 any other failure."""

import sys
from importlib.metadata import version
from typing import Annotated, Any

import typer

from onlinesci.cli import (
    alerts,
    backtest,
    demo,
    doctor,
    experiments,
    publish,
    redrive,
    replay,
    run,
    simulate,
    state,
    tune,
)
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.monitoring import logs

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(demo.demo)
app.command()(run.run)
app.command()(alerts.alerts)
app.command()(doctor.doctor)
app.command()(publish.publish)
app.command()(simulate.simulate)
app.command()(backtest.backtest)
app.command()(replay.replay)
app.command()(redrive.redrive)
app.command()(tune.tune)
app.command()(experiments.experiments)
app.add_typer(state.app, name="state")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(version("onlinesci"))
        raise typer.Exit


@app.callback()
def _onlinesci(
    _: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Prediction sets on Kafka streams, with the error rate held among the selected events."""


def _without_flag_types(command: Any) -> Any:
    """A flag takes no value, yet Typer's help shows `<bool>` after it."""
    for parameter in command.get_params(typer.Context(command)):
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    for below in getattr(command, "commands", {}).values():
        _without_flag_types(below)
    return command


def main() -> None:
    try:
        _without_flag_types(typer.main.get_command(app))()
    except (OnlineSCIError, OSError) as error:
        if logs.is_json():
            logs.error(str(error))
        else:
            print(f"error: {logs.printable(logs.scrub(str(error)))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
