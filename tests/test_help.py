"""What `--help` shows."""

import sys

import pytest
import typer

from onlinesci.cli import app, main


def commands(command, above=()):
    yield above
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, (*above, name))


@pytest.mark.parametrize("words", list(commands(typer.main.get_command(app))), ids=" ".join)
def test_a_flag_is_shown_without_a_type(words, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["onlinesci", *words, "--help"])
    with pytest.raises(SystemExit, match="0"):
        main()
    shown = capsys.readouterr().out
    assert "Show this message" in shown and "bool" not in shown.lower()
