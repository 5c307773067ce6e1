"""The first release's commands and flags are all still there."""

import re

import pytest
from typer.testing import CliRunner

from onlinesci.cli import app

FLAGS = {
    "": "--version",
    "demo": "--data --config",
    "run": "--until-caught-up --accept-gap --accept-partitions",
    "doctor": "--records",
    "publish": "--label-delay --rate",
    "simulate": "--rate --hours",
    "backtest": "--out --label-delay --also --alpha",
    "replay": "--out --from --to --output-topic --save-state --verify --also --alpha",
    "tune": "--stream",
    "experiments": "--out --quick --france --cifar",
    "state": "",
    "state show": "--json",
    "state export": "",
    "state import": "--replace",
    "state restart": "--stream --threshold --reset",
}


@pytest.mark.parametrize("command", FLAGS)
def test_help_lists_the_released_flags(command):
    done = CliRunner().invoke(app, [*command.split(), "--help"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    plain = re.sub(r"\x1b\[[\d;]*m", "", done.output)
    assert set(re.findall(r"--[\w-]+", plain)) >= {"--help", *FLAGS[command].split()}
