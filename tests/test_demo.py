"""The demo, as a new user gets it: installed in a clean environment, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.deployment import onlinesci, write_config
from tests.support.tables import write_prices

ROOT = Path(__file__).parents[1]


def run(*command, cwd):
    """With no `PYTHONPATH`, so that only what was installed can be imported."""
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def error_rates(output):
    """OnlineSCI's and ACI's, in per cent."""
    return [float(rate) for rate in re.findall(r"wrong on ([\d.]+)%", output)]


@pytest.mark.timeout(600)
def test_a_wheel_installs_in_a_clean_environment_and_runs_the_demo(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "processor", source / "processor", ignore=shutil.ignore_patterns("*.egg-info")
    )
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, source)
    run(sys.executable, "-m", "build", "--outdir", tmp_path, cwd=source)
    shutil.rmtree(source)
    [wheel] = tmp_path.glob("*-py3-none-any.whl")
    run(sys.executable, "-m", "venv", "clean", cwd=tmp_path)
    run("clean/bin/pip", "install", "--quiet", "--no-compile", wheel, cwd=tmp_path)

    output = run("clean/bin/onlinesci", "demo", cwd=tmp_path)
    ours, aci = error_rates(output)
    assert "simulated" in output and 8 <= ours <= 11 and aci > 15

    # The report's template and the schemas are data files, which a wheel can leave out.
    table = write_prices(tmp_path / "prices.csv", 300)
    config = ROOT / "examples" / "electricity" / "paper.toml"
    run("clean/bin/onlinesci", "backtest", config, table, "--out", "out", cwd=tmp_path)
    assert (tmp_path / "out" / "report.html").stat().st_size > 5000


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
    assert error_rates(shown)[0] == round(100 * float(counted.split("FCP ")[1].split()[0]), 1)
