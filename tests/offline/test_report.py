"""What `report.html` says and draws."""

import random
import re

import numpy as np
import pytest

from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.formats.rows import make_setup
from onlinesci.offline.comparison import Comparison
from onlinesci.records import Covariate, Label
from onlinesci.report import ticks
from onlinesci.report.timeline import Course, Sum
from tests.offline.conftest import Page
from tests.support.tables import write_prices

PLAIN = 'task.kind = "regression"\n'
GIVEN = PLAIN + "task.scale = 1\nthreshold = {initial = 6, step = 1}\n"
START_S = 1_700_000_000


def sound(page):
    """Nothing is loaded or run, and every coordinate is a number."""
    assert not {tag for tag, _ in page.elements} & {"script", "link", "img", "iframe", "object"}
    assert not re.search(r"https?:|url\(|@import", page.source)
    values = " ".join(value for _, found in page.elements for value in found.values())
    assert not re.search(r"nan|inf\b", values)
    assert "None" not in page.text.replace("None: every", "")
    return page


def chances(write, rows, right):
    """A classifier whose top class has a chance p, and is the label with the chance right(n, p)."""
    rng = random.Random(0)
    draws = [rng.uniform(0.5, 1) for _ in range(rows)]
    lines = [
        f"{p},{1 - p},{'cat' if rng.random() < right(n, p) else 'dog'}" for n, p in enumerate(draws)
    ]
    return write("t.csv", "probabilities.cat,probabilities.dog,label", *lines)


def test_regression(backtest, tmp_path):
    table = write_prices(tmp_path / "t.csv")
    run = backtest(GIVEN, table, "--label-delay", 24)
    page, summary = sound(run.page), run.summary
    assert page.texts("h1")[0].startswith("The FCP is near α")
    assert page.having("section", "card wide verdict good")
    assert f"{summary['errors']} errors in 2,000 settled selections" in page.text
    assert page.texts("h2") == [
        "FCP over time", "Intervals and labels", "Threshold", "Selection rate", "Widths",
        "Label delays", "Streams", "Rejected records", "Settings",
    ]  # fmt: skip
    labels = [float(line.split(",")[3]) for line in table.read_text().splitlines()[-120:]]
    sets = [made["set"] for made in run.sets]
    misses = [not s["lower"] <= y <= s["upper"] for s, y in zip(sets[-120:], labels, strict=True)]
    dots = [found for tag, found in page.elements if tag == "circle"]
    assert [dot["class"] == "miss" for dot in dots] == misses
    bars = [found for tag, found in page.elements if tag == "rect"]
    for dot, bar, missed in zip(dots, bars, misses, strict=False):
        inside = min(depth := float(dot["cy"]) - float(bar["y"]), float(bar["height"]) - depth)
        assert inside < 0.2 if missed else inside > -0.2
    assert f"{np.mean([s['upper'] - s['lower'] for s in sets]):.4g} over the whole" in page.text
    assert "longest: 24 rows" in page.text


@pytest.mark.parametrize("rule", ["prediction", "by_prediction"])
def test_aci_is_shown_only_where_its_sets_are_like_ours(backtest, tmp_path, rule):
    config = PLAIN + f"select = {{rule = '{rule}', at_least = 15}}"
    run = backtest(config, write_prices(tmp_path / "t.csv", 800))
    assert run.summary["settled"] > 50 and run.summary["aci_fcp"] > 0
    before, shown, _ = run.page.text.partition("ACI")
    assert bool(shown) == bool(run.page.having("path", "line aci")) == (rule == "prediction")
    assert not shown or before.endswith("adaptive conformal inference (")


def test_too_few_selections(backtest, tmp_path):
    page = sound(backtest(GIVEN, write_prices(tmp_path / "t.csv", 20)).page)
    assert page.texts("h1")[0].startswith("Too few selections to tell")
    assert "About 900 settled selections would be enough" in page.text


@pytest.mark.parametrize(
    ("config", "rows", "cause"),
    [
        (PLAIN, 1, "still in warm-up"),
        (GIVEN + "select = {rule = 'prediction', at_least = 1e6}", 100, "No event passed the rule"),
    ],
)
def test_no_selections(backtest, tmp_path, config, rows, cause):
    page = sound(backtest(config, write_prices(tmp_path / "t.csv", rows)).page)
    assert page.texts("h1") == ["Nothing was selected, so there is no FCP to judge."]
    assert cause in page.text


def test_selections_without_labels_qualify_the_verdict(backtest, tmp_path):
    table = write_prices(tmp_path / "t.csv")
    table.write_text(re.sub(r"(?m)^(e\d*[01],.*,).*$", r"\1", table.read_text()))
    run = backtest(GIVEN, table)
    assert "near α among the selections that have a label" in sound(run.page).texts("h1")[0]
    assert run.page.having("section", "card wide verdict unsure")
    worst = (run.summary["errors"] + 400) / 2000
    assert "400 selections got no label" in run.page.text
    assert f"the FCP would be {100 * worst:.3g}%" in run.page.text


def test_classification_with_restarts(backtest, write):
    table = chances(write, 3000, lambda n, p: p)
    run = backtest("task.kind = 'classification'\nthreshold = {initial = 0.8, step = 2}", table)
    page, summary = sound(run.page), run.summary
    [marks] = page.having("path", "line restart")
    assert 0 < marks["d"].count("M") <= summary["restarts"]
    assert f"span {summary['restarts']} restart" in page.text
    assert f"dog ({summary['errors']})" in page.texts("td")
    assert "Widths" not in page.texts("h2")


@pytest.mark.parametrize(
    ("config", "right", "words"),
    [
        ("", lambda n, p: 0.5, "α is below the critical level"),
        (
            "restart.on_freeze = false\nthreshold = {initial = 0.8, step = 0.5}",
            lambda n, p: 0 if n < 50 else p,
            "frozen at the end",
        ),
    ],
)
def test_a_silent_stream(backtest, write, config, right, words):
    page = sound(
        backtest(f"task.kind = 'classification'\n{config}", chances(write, 1500, right)).page
    )
    assert words in page.text
    assert not page.having("section", "card wide verdict good")


def test_a_model_that_goes_bad_ends_silent_within_its_bound(backtest, write):
    table = chances(write, 6000, lambda n, p: p if n < 3000 else 0.5)
    run = backtest("task.kind = 'classification'", table)
    page, summary = sound(run.page), run.summary
    assert summary["silent"] == 1
    assert summary["verdict"] not in ("at", "below")
    assert summary["fcp"] <= summary["fcp_bound"] < 0.15
    assert page.texts("h1")[0].startswith("The stream is silent: its model cannot reach α.")
    assert f"ends with {int(100 * summary['budget_spent'])}% of it spent" in page.text
    assert "1 silent, as the model cannot reach alpha" in run.printed


def test_a_set_of_several_classes_is_one_row_in_any_order(backtest, write):
    config = "task = {kind = 'classification', max_classes = 2}\nthreshold.initial = 0.8\n"
    rows = ["0.5,0.49,0.01,cat", "0.49,0.5,0.01,cat"] * 2 + ["0.5,0.49,0.01,fox"]
    table = write("t.csv", "probabilities.cat,probabilities.dog,probabilities.fox,label", *rows)
    cells = sound(backtest(config + "threshold.step = 0.01", table).page).texts("td")
    assert cells[:5] == ["cat, dog", "5", "1", "20%", "fox (1)"]


def test_a_one_sided_set_is_measured_from_its_corrected_centre(backtest, tmp_path):
    config = PLAIN + "task.side = 'upper'\ntask.label_at_least = -1000"
    run = backtest(config, write_prices(tmp_path / "t.csv", 800))
    assert any("centre" in made for made in run.sets)
    ends = [(made["set"]["upper"], made.get("centre", made["prediction"])) for made in run.sets]
    mean = np.mean([upper - centre for upper, centre in ends if upper is not None])
    assert "distance from centre to bound" in sound(run.page).text
    assert f"{mean:.4g} over the whole run" in run.page.text


def test_alerts_are_drawn_with_their_forecast_and_its_correction(backtest, tmp_path):
    table = write_prices(tmp_path / "t.csv", 800)
    run = backtest(PLAIN + "select = {rule = 'by_prediction', at_least = 15}", table)
    rows = (line.split(",") for line in table.read_text().splitlines()[1:])
    labels, sets = {row[0]: float(row[3]) for row in rows}, run.sets[-120:]
    text = sound(run.page).text
    for key, name in (("prediction", "forecast"), ("centre", "corrected")):
        off = np.mean([abs(made[key] - labels[made["event_id"]]) for made in sets])
        assert f"{name}, off by {off:.4g} on average" in text
    assert f"false: {sum(labels[made['event_id']] <= 15 for made in sets)}" in text


def test_the_budget_is_drawn_at_its_worst_though_it_was_paid_back(backtest, write):
    config = 'task.kind = "classification"'
    run = backtest(config, chances(write, 6000, lambda n, p: 0 if 1000 < n < 1200 else p))
    most, last = map(int, re.search(r"at most (\d+)%, ending at (\d+)%", run.page.text).groups())
    assert most > 50 and most > last == int(100 * run.summary["budget_spent"])


@pytest.mark.parametrize(
    "config",
    [
        GIVEN + "task.side = 'upper'",
        GIVEN + "task.distance = 3",
        GIVEN + "select = {rule = 'beyond', at_least = 10}",
        PLAIN + "select = {rule = 'by_prediction', at_least = 15}",
        PLAIN + "task.score = 'gaussian'\ntask.scale = 0.1\nthreshold = {initial = 0.9, step = 1}",
    ],
)
def test_every_kind_of_interval(backtest, tmp_path, config):
    run = backtest(config, write_prices(tmp_path / "t.csv", 800))
    assert len(sound(run.page).having("circle", "hit")) > 60
    assert ("covered the whole line" in run.page.text) == ("gaussian" in config)


@pytest.mark.parametrize("size", [0, 1e-300, 1, 1e100])
@pytest.mark.parametrize("time", ["", "2024-Q1", "9999-12-31T00:00:00Z", "2024-01-01T00:00:00Z"])
def test_flat_and_extreme_values(backtest, write, size, time):
    rows = [f"{time},{size},{size if n % 9 else -size}" for n in range(60)]
    page = sound(backtest(PLAIN, write("t.csv", "time,prediction,label", *rows)).page)
    assert "the figures count events instead" in page.text


@pytest.mark.parametrize(
    ("times", "dated"),
    [
        ([f"{year}-01-01" for year in range(1900, 1960)], True),
        ([START_S + n / 100 for n in range(60)], True),
        (range(60), False),
        ([START_S + n % 30 for n in range(60)], False),  # one stream after another
    ],
)
def test_the_axis_is_time_only_if_the_events_follow_it(backtest, write, times, dated):
    table = write("t.csv", "time,prediction,label", *(f"{time},1,2" for time in times))
    assert ("Times are in UTC" in sound(backtest(GIVEN, table).page).text) == dated


def test_ten_thousand_streams(backtest, write):
    rows = [f"s{n},0,0" for n in range(10_000)] + ["s9000,0,999"] * 50
    run = backtest(GIVEN, write("t.csv", "stream,prediction,label", *rows))
    page = sound(run.page)
    assert len(page.source) < 150_000
    assert len(run.summary["streams"]) == 10_000
    assert page.texts("td")[0] == "s9000"
    assert "1 of the 10,000 streams is above α" in page.text
    assert run.summary["verdict"] == "below"
    assert page.having("section", "card wide verdict unsure")


def test_users_text_stays_text_and_secrets_stay_out(backtest, write):
    text = "</title></svg><script>alert(1)</script>"
    rows = [f"{text}{n},{text},1,2" for n in range(30)] + [f"a,b,{text},2", "c,hunter2,1,hunter2"]
    config = GIVEN + "kafka.client = {'sasl.password' = 'hunter2'}"
    page = sound(
        backtest(config, write("<img>.csv", "event_id,stream,prediction,label", *rows)).page
    )
    assert text in page.texts("td")
    assert f"prediction is '{text}'" in page.text
    assert "<img>.csv" in page.text
    assert "hunter2" not in page.source


def run_partitions(out, partitions, batch, timed=True):
    """Each partition covers the same 3,000 hours. Every label of the last 1,000 is far off."""
    config = make_config({"task": {"kind": "regression", "scale": 1}, "threshold": {"step": 1e-6}})
    setup = make_setup(config, outcomes=True, compare=True)
    with Comparison(out, {"only": setup}, str) as comparison:
        [results] = comparison.results.values()
        for partition in range(partitions):
            engine, items = results.watch(Engine(setup, partition)), []
            for hour in range(0, 3000, partition + 1):
                items.append(Covariate(str(hour), "s", START_S + 3600 * hour if timed else None, 0))
                items.append(Label(str(hour), 0.0 if hour < 2000 else 50.0))
            for start in range(0, len(items), batch):
                lane, some = Lane(), items[start : start + batch]
                lane.extend(some, [0] * len(some), [None] * len(some))
                engine.feed(lane, 0)
                results.collect(engine)
            results.end_partition(engine)
        comparison.finish()
    return results.digest


@pytest.mark.parametrize("timed", [True, False])
def test_partitions_share_one_axis(tmp_path, timed):
    course = Course(run_partitions(tmp_path, 3, 500, timed).tracks)
    assert course.span == ((1000 * START_S, 1000 * (START_S + 3600 * 2999)) if timed else (0, 5500))
    x, fcp, settled = course.running(Sum.ERRORS, Sum.SETTLED)
    first_error = (x[fcp > 0][0] - course.span[0]) / np.ptp(course.span)
    assert (first_error, fcp[-1], settled[-1]) == pytest.approx((2 / 3, 1 / 3, 5500), rel=0.01)
    assert "Threshold of “s” (partition 2)" in sound(Page(tmp_path / "report.html")).texts("h2")


def test_the_page_does_not_depend_on_the_batches(tmp_path):
    for batch in (3, 511, 10_000):
        run_partitions(tmp_path / str(batch), 1, batch)
    assert len({path.read_bytes() for path in tmp_path.glob("*/report.html")}) == 1


def test_no_events(tmp_path):
    run_partitions(tmp_path, 0, 1)
    assert "There were no events" in sound(Page(tmp_path / "report.html")).texts("h1")[0]


@pytest.mark.parametrize(
    ("span_s", "first"),
    [(20, "22:13:20"), (7200, "22:30"), (6e5, "15 Nov"), (3e7, "Jan 2024"), (6e8, "2025")],
)
def test_times_on_the_axis(span_s, first):
    found = ticks.times(1000 * START_S, 1000 * (START_S + span_s), 6)
    assert found[0][1] == first
    assert 3 <= len(found) <= 7
