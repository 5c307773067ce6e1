"""A run whose FCP says little says so first: on the terminal, in the summary and in the report."""

import random
from types import SimpleNamespace

import pytest

from onlinesci.cli.common import describe_summary
from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.formats.rows import make_setup
from onlinesci.monitoring.doubts import IN_SHORT
from onlinesci.offline.comparison import Comparison
from onlinesci.records import Covariate, Label, Overdue, Rejected
from tests.monitoring.engines import SECTIONS, feed
from tests.offline.conftest import Page
from tests.support.tables import write_prices

FRAUD = "task.kind = 'testing'\nthreshold = {initial = 0.5, step = 0.1}\n"
RULES = {
    "high": ("rule = 'prediction'\nat_least = 12\n", 0.05),
    "low": ("rule = 'beyond'\nat_least = 10\n", 0.2),
    "all": ("", 0.1),
}


def doubted(run, cause, advice):
    summary, page = run.summary, run.page
    assert summary["verdict"] in ("unclear", "above")
    assert next(iter(summary["causes"])) == cause
    assert advice in summary["causes"][cause]
    assert run.printed.splitlines()[0] == f"Do not trust this FCP. {summary['causes'][cause]}"
    assert page.texts("h1")[0].startswith(IN_SHORT[cause].capitalize())
    assert page.texts("p")[0] == summary["causes"][cause]
    assert 'good"' not in page.source
    assert "cautious" not in page.text


def frauds(write, real):
    """Only confirmed frauds have a label."""
    rng = random.Random(0)
    rows = [f"{rng.uniform(0.6, 1)},{'1' if rng.random() < real else ''}" for _ in range(2000)]
    return write("t.csv", "probability,label", *rows)


@pytest.mark.parametrize("real", [0.19, 0.7])
def test_labels_for_confirmed_frauds_only_earn_no_good_verdict(backtest, write, real):
    run = backtest(FRAUD, frauds(write, real))
    doubted(run, "unlabelled", "join.missing_label")
    assert run.summary["fcp"] == 0
    assert run.summary["worst_case_fcp"] == pytest.approx(1 - real, abs=0.03)
    assert f"FCP between 0.0000 and {run.summary['worst_case_fcp']:.4f}" in run.printed
    assert "FCP 0.0000" not in run.printed


def test_with_the_missing_label_assumed_the_same_kind_of_table_is_at_alpha(backtest, write):
    rng = random.Random(0)
    chances = [rng.random() for _ in range(8000)]
    rows = [f"{p},{'1' if rng.random() < p else ''}" for p in chances]
    config = "task.kind = 'testing'\njoin.missing_label = 0"
    run = backtest(config, write("t.csv", "probability,label", *rows))
    assert (run.summary["verdict"], run.summary["causes"]) == ("at", {})
    assert run.summary["assumed_labels"] == sum(row.endswith(",") for row in rows)
    assert "settled with join.missing_label" in run.page.text


def test_a_what_if_names_the_doubt_first(backtest, write):
    run = backtest(FRAUD, frauds(write, 0.19), "--alpha", "0.05,0.1")
    assert run.printed.startswith("Do not trust the FCP of alpha-0.05.")
    assert run.page.texts("h1")[0].startswith("Too many selections got no label.")
    assert "below α" not in run.printed
    assert 'good"' not in run.page.source


def test_series_that_share_their_ids_are_told_to_use_a_composite_one(backtest, write):
    rng = random.Random(0)
    rows = [f"{day},{name},0,{rng.gauss(0, 1)}" for day in range(1500) for name in "ab"]
    table = write("t.csv", "ds,unique_id,prediction,label", *rows)
    config = "task.kind = 'regression'\nfields.stream = 'unique_id'\nfields.id = "
    doubted(backtest(config + "'ds'", table), "duplicates", "fields.id = [stream, id]")
    cured = backtest(config + "['unique_id', 'ds']", table)
    assert (cured.summary["verdict"], cured.summary["causes"]) == ("at", {})
    assert cured.printed.startswith("3,000 events")


def test_sets_that_are_mostly_the_whole_line_are_not_at_alpha(backtest, tmp_path):
    config = "task = {kind = 'regression', score = 'gaussian', scale = 0.1}\n"
    config += "threshold = {initial = 0.9, step = 1}"
    doubted(backtest(config, write_prices(tmp_path / "t.csv")), "whole_line", "says nothing")


def run_items(out, more, **sections):
    """1,000 events at α, each followed by `more(n)`."""
    setup = make_setup(make_config(SECTIONS | sections), outcomes=True, compare=True)
    items = []
    for n in range(1000):
        items += [Covariate(str(n), "s", prediction=0.0), Label(str(n), 0.0 if n % 10 else 1e9)]
        items += more(n)
    with Comparison(out, {"only": setup}, str) as comparison:
        [results] = comparison.results.values()
        results.collect(engine := feed(results.watch(Engine(setup)), items))
        results.end_partition(engine)
        [summary] = comparison.finish().values()
    page = Page(out / "report.html")
    return SimpleNamespace(summary=summary, page=page, printed=describe_summary(summary))


def test_labels_that_mostly_find_no_event(tmp_path):
    assert run_items(tmp_path, lambda n: []).summary["verdict"] == "at"
    run = run_items(tmp_path, lambda n: [Label(f"x{n}", 0.0), Label(f"y{n}", 0.0)])
    doubted(run, "unmatched", "2,000 of 3,000 labels")


def test_many_rejected_records(tmp_path):
    doubted(run_items(tmp_path, lambda n: [Rejected("bad_id", "none")]), "rejected", "bad_id")


def test_labels_that_come_after_one_was_assumed(tmp_path):
    def late(n):
        items = [Covariate(f"x{n}", "s", prediction=0.0), Overdue(f"x{n}"), Label(f"x{n}", 99.0)]
        return [] if n % 5 else items

    run = run_items(tmp_path, late, join={"missing_label": 0})
    doubted(run, "late", "join.label_timeout")
    assert (run.summary["assumed_labels"], list(run.summary["causes"])) == (200, ["late"])


def test_each_selection_has_the_summary_and_the_figures_that_it_has_alone(backtest, tmp_path):
    table, task = write_prices(tmp_path / "t.csv"), "[task]\nkind = 'regression'\n"
    sections = (f"[selections.{name}]\n{rule}alpha = {a}\n" for name, (rule, a) in RULES.items())
    run = backtest(task + "".join(sections), table, "--label-delay", 5)
    summary = run.summary
    assert (summary["events"], summary["labelled"], summary["alpha"]) == (2000, 2000, None)
    assert summary["selected"] == len(run.sets)
    assert [row["selection"] for row in summary["streams"]] == list(RULES)
    for name, (rule, alpha) in RULES.items():
        alone = backtest(f"{task}alpha = {alpha}\n[select]\n{rule}", table, "--label-delay", 5)
        own = summary["selections"][name]
        assert own["settled"] > 50
        assert own == {key: alone.summary[key] for key in own}
        assert f"{name} (alpha {alpha}): {alone.printed.splitlines()[-1]}" in run.printed
        assert alone.page.texts("h1")[0] in run.page.texts("h3")
        assert all(path in run.page.elements for path in alone.page.elements if path[0] == "path")
    what_if = backtest(
        task + "[selections.a]\n[selections.b]\nalpha = 0.3", table, "--alpha", "0.1,0.2"
    )
    assert what_if.page.texts("a") == [f"alpha-{a} / {name}" for a in (0.1, 0.2) for name in "ab"]


def test_one_selection_in_doubt_leaves_the_other_its_verdict(tmp_path):
    selections = {
        "near": {"rule": "prediction", "at_most": 1},
        "far": {"rule": "prediction", "at_least": 2},
    }
    run = run_items(
        tmp_path, lambda n: [Covariate(f"x{n}", "s", prediction=5.0)], selections=selections
    )
    verdicts = {name: own["verdict"] for name, own in run.summary["selections"].items()}
    assert (run.summary["verdict"], verdicts) == ("unclear", {"near": "at", "far": "none"})
    assert run.printed.startswith("Do not trust this FCP. Under far: 1,000 of 1,000 selections")
    sections = [found["class"] for tag, found in run.page.elements if tag == "section"]
    assert sections[:2] == ["card wide verdict unsure", "card wide verdict good"]


def test_dropped_streams_keep_their_totals(backtest, write):
    rng = random.Random(0)
    rows = [f"{1_700_000_000 + n},s{n // 20},0,{rng.gauss(0, 2)}" for n in range(2000)]
    table = write("t.csv", "time,stream,prediction,label", *rows)
    config = "task = {kind = 'regression', scale = 1}\nthreshold = {initial = 3, step = 1}\n"
    config += "join.clock = 'field'\n"
    kept, run = (
        backtest(config, table).summary,
        backtest(config + "limits.stream_idle = '1m'", table),
    )
    for key in ("verdict", "events", "labelled", "errors", "fcp_bound", "aci_fcp", "mean_width"):
        assert run.summary[key] == pytest.approx(kept[key])
    assert run.summary["dropped_streams"] == 96
    assert "96 idle streams" in run.page.texts("td")
    assert "Threshold of “s0”" not in run.page.texts("h2")
