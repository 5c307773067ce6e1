"""The demo's configuration, and the demo on a table. test_newcomer.py runs the simulated market."""

import re
from pathlib import Path

from onlinesci.config import load_config, make_config
from onlinesci.demo.scenario import STORY
from tests.support.deployment import onlinesci, write_config
from tests.support.tables import write_prices


def test_the_demo_has_the_selections_of_the_tutorial_and_of_compose():
    deployed = load_config(Path(__file__).parents[1] / "deploy" / "market.toml", {})
    assert make_config(STORY).specs() == deployed.specs()


def test_the_demo_runs_on_a_table(tmp_path):
    """A live worker takes labels as they arrive, so here no selection or error depends on them."""
    table = write_prices(tmp_path / "prices.csv", 600)
    sections = {
        "task": {"kind": "regression", "scale": 1.0},
        "select": {"rule": "prediction", "at_most": 20},
        "threshold": {"initial": 5.005, "step": 1e-9},
    }
    config = write_config(tmp_path / "config.toml", sections)
    shown = onlinesci("demo", "--data", table, "--config", config).stdout
    counted = onlinesci("backtest", config, table, "--out", tmp_path / "out").stdout
    assert "simulated" not in shown
    ours = float(re.search(r"OnlineSCI was wrong on ([\d.]+)%", shown)[1])
    assert ours == round(100 * float(counted.split("FCP ")[1].split()[0]), 1)
