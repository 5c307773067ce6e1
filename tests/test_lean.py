"""An install without the packages of deploy/lean.txt."""

import subprocess
import sys
from importlib.metadata import packages_distributions

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support.deployment import Deployment, write_config
from tests.support.prometheus import ROOT
from tests.support.tables import write_prices

LINES = (ROOT / "deploy" / "lean.txt").read_text().splitlines()
REMOVED = {line for line in LINES if line and not line.startswith("#")}
DEFAULT = {"task": {"kind": "regression"}}


@pytest.fixture(scope="module")
def lean():
    owners = {module: names[0].lower() for module, names in packages_distributions().items()}
    assert set(owners.values()) >= REMOVED
    gone = dict.fromkeys(module for module, name in owners.items() if name in REMOVED)
    code = f"import sys; sys.modules.update({gone}); from onlinesci.cli import main; main()"

    def run(*arguments, status=0):
        command = [sys.executable, "-c", code, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120)
        assert done.returncode == status, done.stderr
        return done

    return run


def test_a_worker_the_alerts_and_a_backtest_run(lean, broker, tmp_path):
    table = write_prices(tmp_path / "prices.csv", 400)
    with Deployment(broker, tmp_path, DEFAULT) as d:
        d.command("publish", table)
        assert "400 events" in lean("run", d.path, "--until-caught-up").stderr
        assert len(lean("alerts", d.path, "--until-caught-up").stdout.splitlines()) == len(d.sets())
        assert d.sets()
        assert "400 events" in lean("backtest", d.path, table, "--out", tmp_path / "out").stdout


def test_what_is_missing_is_named(lean, tmp_path):
    model = {"model": {"kind": "sklearn", "estimator": "sklearn.linear_model.SGDRegressor"}}
    plain = write_config(tmp_path / "plain.toml", DEFAULT)
    learning = write_config(tmp_path / "learning.toml", DEFAULT | model)
    pq.write_table(pa.table({"prediction": [1], "label": [2]}), table := tmp_path / "table")
    for command, cure in [
        (("backtest", plain, table, "--out", tmp_path), "pyarrow"),
        (("backtest", learning, table, "--out", tmp_path), "scikit-learn skops"),
        (("experiments", "--out", tmp_path), "matplotlib scikit-learn"),
    ]:
        assert lean(*command, status=2).stderr.endswith(f"is not installed: pip install {cure}\n")
