import itertools
import sys
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple

import pytest

from onlinesci.cli import main
from tests.support.tables import read_results


class Page(HTMLParser):
    """A report as a browser would take it: its elements, and its text outside the style."""

    def __init__(self, path):
        super().__init__()
        self.source, self.elements, self._texts = path.read_text("utf-8"), [], []
        self.feed(self.source)
        self.text = " ".join(text for tag, text in self._texts if tag != "style")

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, text):
        self._texts.append((self.lasttag, text))

    def texts(self, name):
        return [text for tag, text in self._texts if tag == name]

    def having(self, name, kind):
        return [a for tag, a in self.elements if tag == name and a.get("class") == kind]


class Run(NamedTuple):
    status: int
    printed: str
    error: str
    out: Path

    @property
    def sets(self):
        return read_results(self.out)[0]

    @property
    def summary(self):
        return read_results(self.out)[1]

    @property
    def page(self):
        return Page(self.out / "report.html")


@pytest.fixture
def write(tmp_path):
    def write(name, *lines):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_text("\n".join(lines) + "\n", "utf-8")
        return path

    return write


@pytest.fixture
def backtest(tmp_path, write, monkeypatch, capsys):
    """The command, in this process. The configuration is a path, or its text."""
    monkeypatch.setattr("onlinesci.cli.backtest.quiet_collector", lambda: None)
    monkeypatch.setattr("onlinesci.monitoring.logs._secrets", set())
    numbers = itertools.count()

    def backtest(config, table, *options, out=None, status=0):
        out = out or tmp_path / f"out-{next(numbers)}"
        config = write("config.toml", config) if isinstance(config, str) else config
        arguments = ["onlinesci", "backtest", config, table, "--out", out, *options]
        monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
        with pytest.raises(SystemExit) as ended:
            main()
        run = Run(ended.value.code, *capsys.readouterr(), out)
        assert run.status == status, run.error
        return run

    return backtest
