"""`onlinesci.backtest` on pandas and Polars frames."""

import subprocess
import sys
from datetime import datetime, timedelta
from html.parser import HTMLParser

import narwhals as nw
import numpy as np
import pandas as pd
import polars as pl
import pytest

import onlinesci

KINDS = pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
PLAIN = {"task": {"kind": "regression", "scale": 1}, "threshold": {"initial": 2, "step": 0.5}}
START = datetime(2024, 1, 1)


def prices(count=300):
    noise = np.random.default_rng(0).normal(size=count)
    times = [START + timedelta(hours=n) for n in range(count)]
    return {"time": times, "prediction": [10.0] * count, "label": list(10 + noise)}


def columns(frame):
    return nw.from_native(frame).to_dict(as_series=False)


@KINDS
@pytest.mark.parametrize(("delay", "batch"), [(0, None), (5, 24), ("2h", "1d")])
def test_a_frame_gives_what_the_command_gives(backtest, write, kind, delay, batch):
    data = prices()
    config = write("c.toml", 'task = {kind = "regression", scale = 1}', "threshold.initial = 2")
    options = ["--label-delay", delay, *(["--label-batch", batch] if batch else [])]
    run = backtest(config, write("t.csv", pd.DataFrame(data).to_csv(index=False)), *options)
    result = onlinesci.backtest(kind(data), config, label_delay=delay, label_batch=batch)
    assert type(result.sets) is kind
    sets = columns(result.sets)
    assert sets["lower"] == [made["set"]["lower"] for made in run.sets]
    assert (sets["time"], sets["label"]) == (data["time"], data["label"])
    assert result.summary == run.summary
    assert sum(sets["error"]) == run.summary["errors"] > 0


def cross_validation(step, days=1):
    """In StatsForecast's order: by series, cutoff and time."""
    noise = np.random.default_rng(0).normal(size=(2, 60))
    rows = [
        (name, START + timedelta(days * (c + h)), START + timedelta(days * c), noise[n, c + h])
        for n, name in enumerate("AB")
        for c in range(0, 40, step)
        for h in range(1, 5)
    ]
    data = dict(zip(("unique_id", "ds", "cutoff", "y"), map(list, zip(*rows)), strict=True))  # noqa: B905
    return data | {name: [at] * len(rows) for name, at in (("M", 0.0), ("lo", -1.0), ("hi", 1.0))}


@KINDS
@pytest.mark.filterwarnings("ignore:each forecast is decided at its cutoff")
@pytest.mark.parametrize("step", [1, 4])
@pytest.mark.parametrize(
    "named",
    [
        {},
        {"time": "ds", "stream": "unique_id"},
        {"time": "cutoff", "label_time": "ds", "id": ["unique_id", "cutoff", "ds"]},
        {"join_on": ["unique_id", "ds"]},
    ],
)
def test_each_label_of_a_cross_validation_comes_at_its_own_time(kind, step, named):
    fields = {"label": "y", "prediction": "M", "lower": "lo", "upper": "hi"} | named
    data, due = cross_validation(step), START + timedelta(20)

    def bounds(y):
        result = onlinesci.backtest(kind(data | {"y": y}), PLAIN | {"fields": fields})
        assert (result.summary["causes"], result.summary["settled"]) == ({}, len(y))
        return columns(result.sets)["upper"]

    spoiled = [99.0 if ds >= due else y for ds, y in zip(data["ds"], data["y"], strict=True)]
    moved = [a != b for a, b in zip(bounds(data["y"]), bounds(spoiled), strict=True)]
    assert moved == [cutoff >= due for cutoff in data["cutoff"]]


@pytest.mark.filterwarnings("ignore:Do not trust")
def test_a_label_later_than_the_timeout_is_not_given_early():
    config = PLAIN | {"fields": {"label": "y", "prediction": "M"}, "join": {"clock": "field"}}
    frame, due = pl.DataFrame(cross_validation(1, days=5)), START + timedelta(100)
    spoiled = frame.with_columns(y=pl.when(pl.col("ds") >= due).then(99.0).otherwise("y"))
    first, second = (onlinesci.backtest(one, config).sets for one in (frame, spoiled))
    assert (
        first.filter(pl.col("time") < due)
        .drop("label", "error")
        .equals(second.filter(pl.col("time") < due).drop("label", "error"))
    )
    assert not first["upper"].equals(second["upper"])


def test_naming_only_the_target_time_is_answered():
    fields = {"time": "ds", "label": "y", "prediction": "M"}
    with pytest.warns(UserWarning, match="decided at its cutoff"):
        onlinesci.backtest(pd.DataFrame(cross_validation(4)), PLAIN | {"fields": fields})


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_a_pandas_index_and_odd_columns_are_read(zone):
    frame = pd.DataFrame(prices(4)).set_index("time").rename_axis(None).tz_localize(zone)
    frame[0], frame["mixed"] = frame.index.tz_localize(None).to_period("D"), [1, "a", None, {}]
    frame["stream"] = pd.Categorical(["a", "b", "a", None])
    frame["label"] = pd.array([1, None, 2, 3], "Int64")
    before = frame.copy()
    sets = onlinesci.backtest(frame, PLAIN, label_delay=timedelta(hours=1)).sets
    assert list(sets.time) == list(frame.index)
    assert list(sets.stream) == ["a", "b", "a", "default"]
    assert list(sets.error.isna()) == [False, True, False, False]
    assert frame.equals(before)


@KINDS
def test_classes_are_lists_and_no_set_is_an_empty_frame(kind):
    config = {"task": {"kind": "classification"}, "threshold": {"initial": 0.8}}
    frame = kind({"probabilities": [{"cat": 0.9, "dog": 0.1}], "label": ["dog"]})
    sets = columns(onlinesci.backtest(frame, config).sets)
    assert (list(sets["labels"][0]), sets["error"]) == (["cat"], [1])
    never = PLAIN | {"select": {"rule": "prediction", "at_least": 99}}
    assert columns(onlinesci.backtest(kind(prices(3)), never).sets)["upper"] == []


def test_a_notebook_gets_the_report_in_a_frame_of_its_own():
    name = '"></iframe><script>alert(1)</script>'
    result = onlinesci.backtest(pl.LazyFrame(prices(4) | {"stream": [name, "b"] * 2}), PLAIN)
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(result._repr_html_())
    [(tag, attributes)] = tags
    assert (tag, attributes["sandbox"], attributes["srcdoc"]) == ("iframe", "", result.report)
    parser.feed(result.report)
    assert "&lt;script&gt;" in result.report and "script" not in dict(tags)
    assert repr(result).startswith("<Backtest of 4 events: 4 selected, too few to tell")


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        ([1, 2], "a pandas or Polars frame, not list"),
        (pd.DataFrame({"prediction": [1]}), "^the data frame: there is no column 'label'"),
        (pd.DataFrame([[1, 2]], columns=["label", "label"]), "label"),
        (pl.DataFrame(prices(1)).clear(), "no rows"),
    ],
)
def test_what_cannot_be_read_says_why(frame, cause):
    with pytest.raises(onlinesci.InputError, match=cause):
        onlinesci.backtest(frame, PLAIN)


def test_importing_the_package_loads_no_frame_library_and_no_client():
    heavy = {"confluent_kafka", "narwhals", "pandas", "polars", "pyarrow"}
    code = f"import sys, onlinesci; sys.exit(sorted({heavy} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)
