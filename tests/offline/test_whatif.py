"""Several configurations, or several values of α, from one pass."""

import json
import os
import random
import threading

import pytest

from onlinesci.cli.whatif import variants
from tests.offline.conftest import Page

PLAIN = 'task.kind = "regression"\n'


@pytest.fixture
def table(write):
    """Two forecasts, of which the second is sometimes missing, and a question of yes or no."""
    rng = random.Random(0)
    rows = []
    for n in range(1500):
        y, p = rng.gauss(0, 10), rng.random()
        rough = "" if n % 50 == 7 else y + rng.gauss(0, 5)
        rows.append(f"{y + rng.gauss(0, 1)},{rough},{y},{p},{int(rng.random() < p)}")
    return write("t.csv", "prediction,rough,label,probability,spike", *rows)


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_each_variant_equals_its_run_alone(backtest, write, table):
    configs = {
        "good": write("good.toml", PLAIN),
        "rough": write("rough.toml", PLAIN, "fields.prediction = 'rough'"),
        "learnt": write("learnt.toml", PLAIN, "model.kind = 'autoregressive'"),
        "spikes": write("spikes.toml", "task.kind = 'testing'", "fields.label = 'spike'"),
    }
    also = [word for path in list(configs.values())[1:] for word in ("--also", path)]
    run = backtest(configs["good"], table, *also, "--label-delay", 5)
    totals = json.loads((run.out / "summary.json").read_text())["variants"]
    assert {name: s["rejected"] for name, s in totals.items() if s["rejected"]} == {"rough": 30}
    for name, config in configs.items():
        alone = backtest(config, table, "--label-delay", 5)
        assert files(run.out / name) == files(alone.out)
        assert totals[name] | {"streams": alone.summary["streams"]} == alone.summary
    assert [line.split()[0] for line in run.printed.splitlines()[1:]] == list(configs)
    links = [found["href"] for tag, found in run.page.elements if tag == "a"]
    assert links == [f"{name}/report.html" for name in configs]
    assert "fields.prediction" in run.page.texts("th")


def test_values_of_alpha(backtest, table):
    out = backtest(PLAIN, table).out
    backtest(PLAIN, table, "--alpha", "0.05, 0.2", "--alpha", "0.20", out=out)
    assert {path.name for path in out.iterdir()} == {
        "alpha-0.05", "alpha-0.2", "summary.json", "report.html",
    }  # fmt: skip
    strict, lax = json.loads((out / "summary.json").read_text())["variants"].values()
    assert (strict["fcp"], lax["fcp"]) == pytest.approx((0.05, 0.2), abs=0.015)
    assert strict["mean_width"] > lax["mean_width"]
    assert "2 of 2 variants" in Page(out / "report.html").texts("h1")[0]
    alone = backtest(PLAIN + "task.alpha = 0.2", table).out
    assert files(out / "alpha-0.2") == files(alone)
    assert files(backtest(PLAIN, table, "--alpha", "0.2").out) == files(alone)


def test_a_pipe_is_enough(backtest, write, table, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[table.read_bytes()], daemon=True).start()
    other = write("rough.toml", PLAIN, "fields.prediction = 'rough'")
    run = backtest(PLAIN, pipe, "--also", other)
    totals = json.loads((run.out / "summary.json").read_text())["variants"]
    assert [summary["events"] for summary in totals.values()] == [1500, 1470]


@pytest.mark.parametrize("text", ["0,05", "1", "nan", "5%", ""])
def test_a_bad_alpha(backtest, table, text):
    assert "between 0 and 1" in backtest(PLAIN, table, "--alpha", text, status=2).error


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("table.delimiter = ';'", "give table.delimiter as ',' and ';'"),
        ("fields.prediction = 'fine'", "there is no column 'fine'"),
    ],
)
def test_a_variant_that_cannot_read_the_table(backtest, write, table, line, message):
    other = write("other.toml", PLAIN, line)
    run = backtest(PLAIN + "table.delimiter = ','", table, "--also", other, status=2)
    assert message in run.error
    assert not run.out.exists()


def test_names_are_distinct_and_safe(write):
    names = ("a/run.toml", "b/Run.toml", "a-run.toml", "...toml", "x <y>.toml", "report.html.toml")
    first, *others = (write(name, PLAIN) for name in names)
    found = variants(first, [*others, first], None)
    assert list(found) == ["a-run", "b-run", "a-run-2", "config", "x-y", "report-html"]
    assert list(variants(first, others[1:2], ["0.1"])) == ["run-alpha-0.1", "a-run-alpha-0.1"]
