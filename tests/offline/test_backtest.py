"""The command on files as people have them."""

import json
import re
import tracemalloc
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

from onlinesci.offline.results import Results
from tests.support.tables import write_prices

PLAIN = 'task.kind = "regression"\n'
PAPER = PLAIN + (
    "task.scale = 1\nselect = {rule = 'previous_label', at_most = 20}\n"
    "threshold = {initial = 0.8, step = 10}\n"
)


def export(time, label):
    return f"{PLAIN}fields = {{time = '{time}', label = '{label}'}}\nmodel.kind = 'autoregressive'"


def test_the_papers_experiment(backtest, data_dir):
    run = backtest(PAPER, data_dir / "france_spot_2019.csv")
    assert run.printed == "8,760 events, 615 selected, 615 settled, 48 errors: FCP 0.0780\n"
    assert (run.summary["verdict"], run.summary["aci_fcp"]) == ("at", 253 / 615)
    assert "FCP so far, ending at 7.8%" in run.page.text
    assert "ACI so far, ending at 41.1%" in run.page.text
    assert "2019-01-01 to 2019-12-31" in run.page.text


@pytest.mark.parametrize(
    ("name", "time", "label", "rows", "prices"),
    [
        ("entsoe_finland_2022", "MTU (CET/CEST)", "Day-ahead Price [EUR/MWh]", 8761, 6455),
        (
            "smard_2024",
            "Datum von",
            "Deutschland/Luxemburg [€/MWh] Originalauflösungen",
            8784,
            8784,
        ),
    ],
)
def test_a_bare_price_export(backtest, data_dir, name, time, label, rows, prices):
    summary = backtest(export(time, label), data_dir / f"exports/{name}.csv").summary
    assert (summary["events"], summary["labelled"], summary["rejected"]) == (rows, prices, 0)
    assert summary["settled"] > 0.95 * prices
    assert summary["fcp"] == pytest.approx(0.1, abs=0.01)


def test_an_export_without_prices(backtest, data_dir):
    config = export("MTU (CET)", "Day-ahead Price [Currency/MWh]")
    run = backtest(config, data_dir / "exports/entsoe_no_prices_2018.csv", status=2)
    assert "holds no value: it is 'n/e' in all 8,761 rows" in run.error


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["high,1", "low,2"], "no row can be used (2 rejected as bad_prediction); line 2: predic"),
        (["1,", "1,cat"], "no label can be used (1 rejected as bad_label); line 3: label is 'cat'"),
    ],
)
def test_a_table_with_nothing_usable(backtest, write, rows, message):
    run = backtest(PLAIN, write("t.csv", "prediction,label", *rows), status=2)
    assert message in run.error
    assert not run.out.exists()


def test_a_failure_keeps_the_last_results(backtest, write, tmp_path):
    out = backtest(PLAIN, write_prices(tmp_path / "t.csv", 200)).out
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    assert set(before) == {"sets.jsonl", "rejected.jsonl", "summary.json", "report.html"}
    backtest(PLAIN, write("bad.csv", "prediction,label", "x,1"), out=out, status=2)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


def test_the_output_folder_is_a_file(backtest, tmp_path):
    table = write_prices(tmp_path / "t.csv", 10)
    assert "it is a file" in backtest(PLAIN, table, out=table, status=2).error


@pytest.mark.parametrize("towns", [("Lyon", "Évry", "Nice"), ("01000", "1000", "75001")])
def test_a_pipeline_with_a_column_of_categories(backtest, write, tmp_path, towns):
    from sklearn.compose import make_column_transformer
    from sklearn.linear_model import LinearRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder

    rows = [(n % 7 + 0.5, towns[n % 3], n % 7 + 100.0 * (n % 3)) for n in range(60)]
    frame = pd.DataFrame(rows, columns=["size", "town", "label"])
    columns = make_column_transformer((OneHotEncoder(), ["town"]), remainder="passthrough")
    pipeline = make_pipeline(columns, LinearRegression()).fit(frame[["size", "town"]], frame.label)
    joblib.dump(pipeline, tmp_path / "model.joblib")
    table = write("t.csv", frame.to_csv(index=False, sep=";", decimal=","))
    config = PLAIN + "threshold.initial = 1\nmodel = {kind = 'sklearn', file = 'model.joblib'}\n"
    run = backtest(config + "fields.features = ['town', 'size']", table)
    assert [made["prediction"] for made in run.sets] == pytest.approx(list(frame.label), abs=1e-6)
    if towns[0] == "Lyon":
        assert (
            "List the model's columns in fields.features" in backtest(config, table, status=2).error
        )


def test_ten_times_the_rows_take_no_more_memory(backtest, tmp_path, monkeypatch):
    monkeypatch.setattr("onlinesci.formats.tables.source._BLOCK_CHARACTERS", 16 * 1024)

    collect, held = Results.collect, []

    def watched(results, engine):
        held.append(tracemalloc.get_traced_memory()[0])
        return collect(results, engine)

    monkeypatch.setattr(Results, "collect", watched)

    def traced_bytes(rows):
        """The peak, and the most held from batch to batch, which a brief peak can hide."""
        table = write_prices(tmp_path / "t.csv", rows, streams="ab")
        held.clear()
        tracemalloc.start()
        try:
            run = backtest(PLAIN + "limits.duplicate_window = 500", table, "--label-delay", 50)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert run.printed.startswith(f"{rows:,} events")
        assert (run.out / "report.html").stat().st_size < 150_000
        return np.array([peak, max(held)])

    traced_bytes(100)  # what is imported on first use is not counted below
    small = traced_bytes(5000)
    growth = traced_bytes(50_000) - small
    assert max(growth) < 4 * 45_000  # half a pointer for each added row


def test_every_key_of_the_summary_is_documented(backtest, tmp_path):
    summary = backtest(PLAIN, write_prices(tmp_path / "t.csv", 100)).summary
    manual = (Path(__file__).parents[2] / "docs" / "backtest.md").read_text("utf-8")
    rows = "".join(re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE))
    assert [key for key in (*summary, *summary["streams"][0]) if f"`{key}`" not in rows] == []


def test_rejected_rows_are_listed(backtest, write):
    run = backtest(PLAIN, write("t.csv", "prediction,label", "1,2", "x,2", "1,y"))
    listed = map(json.loads, (run.out / "rejected.jsonl").read_text().splitlines())
    assert [(row["where"], row["reason"]) for row in listed] == [
        ("line 3", "bad_prediction"),
        ("line 4", "bad_label"),
    ]
    assert "line 3 : prediction is 'x', not a number" in run.page.text
