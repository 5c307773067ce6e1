import logging

import pytest

from onlinesci.config import make_config
from onlinesci.monitoring import logs


@pytest.fixture
def start_logs(monkeypatch, capsys):
    """Configures the logs from sections, and gives a function that takes the lines so far."""
    logger = logging.getLogger("onlinesci")
    for name in ("handlers", "level", "propagate"):
        monkeypatch.setattr(logger, name, getattr(logger, name))
    monkeypatch.setattr(logs, "_secrets", set())
    monkeypatch.setattr(logs, "_throttled", {})

    def start(**sections):
        logs.configure(make_config({"task": {"kind": "regression"}, **sections}))
        return lambda: capsys.readouterr().err.splitlines()

    return start
