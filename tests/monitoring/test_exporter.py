"""What a scrape shows of an engine's state."""

import itertools
import math
import random
import re
import sys

import pytest
from msgspec.structs import replace
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from onlinesci.alerts.metrics import METRICS as OF_ALERTS
from onlinesci.monitoring.board import Board, Histogram
from onlinesci.monitoring.catalogue import (
    METRICS,
    OVERFLOW_STREAM,
    STREAM_METRICS,
    SUPERVISOR_METRICS,
)
from onlinesci.monitoring.exporter import Exporter
from onlinesci.monitoring.tally import Tally
from onlinesci.records import REASONS, Covariate, Label
from tests.monitoring import reference
from tests.monitoring.engines import busy_engine, engine_with, feed
from tests.support.prometheus import ROOT, check

OF_ONE_WORKER = [metric for metric in METRICS if metric not in SUPERVISOR_METRICS]


def capped(streams):
    return {"limits": {"metric_streams": streams}}


def exposition(shown):
    """Of an engine, or of a board."""
    registry = CollectorRegistry()
    registry.register(
        Exporter(shown if isinstance(shown, Board) else Board({0: Tally(shown).view()}))
    )
    return generate_latest(registry).decode()


def scrape(shown):
    families = text_string_to_metric_families(exposition(shown))
    return [sample for family in families for sample in family.samples]


def by_stream(samples, name):
    return {s.labels["stream"]: s.value for s in samples if s.name == f"onlinesci_{name}"}


def test_the_docs_list_the_catalogue():
    hint = "run: python -m tests.monitoring.reference"
    assert reference.PAGE.read_text() == reference.current_page(), hint


def test_docs_alerts_and_dashboard_name_only_metrics_that_exist():
    known = {metric.name for metric in (*METRICS, *OF_ALERTS)}
    known |= {f"{m.name}_bucket" for m in METRICS if m.kind == "histogram"}
    pages = [ROOT / "docs" / f"{name}.md" for name in ("monitoring", "deployment")]
    for path in [*pages, *ROOT.glob("deploy/**/*.yml"), *ROOT.glob("deploy/**/*.json")]:
        assert set(re.findall(r"(?<![:\w])onlinesci_\w+", path.read_text())) <= known, path


def test_the_exporter_gives_the_catalogue_and_nothing_else():
    declared = re.findall(r"^# TYPE (\S+) (\S+)$", exposition(engine_with([])), re.MULTILINE)
    assert declared == [(metric.name, metric.kind) for metric in OF_ONE_WORKER]


def test_series_start_at_zero_and_ratios_at_nan():
    samples = scrape(engine_with([Covariate("1", "a", prediction=0.0)]))
    counts = [s for s in samples if s.name.endswith(("_total", "_count", "_bucket"))]
    assert {s.name for s in counts} >= {m.name for m in OF_ONE_WORKER if m.kind == "counter"}
    risen = {s.name.removeprefix("onlinesci_") for s in counts if s.value != 0}
    assert risen == {"events_total", "selected_total", "bounded_sets_total", "interval_width_total"}
    assert {s.labels["reason"] for s in counts if "reason" in s.labels} == set(REASONS)
    assert math.isnan(by_stream(samples, "fcp")["a"])


@pytest.mark.parametrize("own_name", ["s1", OVERFLOW_STREAM])
def test_the_cap_loses_no_count(own_name):
    engine = busy_engine(["s0", own_name, *(f"s{n}" for n in range(2, 40))], **capped(5))
    statuses, samples = engine.status(), scrape(engine)
    assert set(by_stream(samples, "events_total")) == {
        "s0",
        own_name,
        "s2",
        "s3",
        "s4",
        "__other__",
    }
    for metric in STREAM_METRICS:
        if metric.kind == "counter":
            shown = sum(s.value for s in samples if s.name == metric.name)
            assert shown == pytest.approx(sum(getattr(s, metric.source) for s in statuses))
    assert sum(by_stream(samples, "events_total").values()) == 3000
    assert len(samples) == len(
        scrape(busy_engine(["s0", own_name, *map(str, range(400))], **capped(5)))
    )


def test_streams_past_the_cap_pool_their_counts_not_their_ratios():
    engine = busy_engine([f"s{n}" for n in range(40)], **capped(5))
    samples, rest = scrape(engine), engine.status()[5:]
    errors, settled = sum(s.errors for s in rest), sum(s.settled for s in rest)
    expired = sum(s.expired for s in rest)
    assert expired > 0
    expected = {
        "fcp": errors / settled,
        "recent_fcp": errors / settled,
        "worst_case_fcp": (errors + expired) / (settled + expired),
        "fcp_bound": sum(s.fcp_bound * s.settled for s in rest) / settled,
        "alpha": 0.1,
    }
    assert {n: by_stream(samples, n)[OVERFLOW_STREAM] for n in expected} == pytest.approx(expected)
    assert OVERFLOW_STREAM not in by_stream(samples, "threshold")


def test_the_pool_shows_its_worst_budget_and_any_silence():
    engine = busy_engine(list("abcde"), **capped(2))
    assert list(map(math.isnan, by_stream(scrape(engine), "budget_spent").values())) == [True] * 3
    statuses = [
        replace(status, budget_spent=share, silent=share >= 1)
        for status, share in zip(engine.status(), [0.0, 0.5, 1.1, 1.25, 0.3], strict=True)
    ]
    engine.status_of = lambda stream: [statuses[stream.index]]
    samples = scrape(engine)
    assert by_stream(samples, "budget_spent") == {"a": 0, "b": 0.5, OVERFLOW_STREAM: 1.25}
    assert by_stream(samples, "silent") == {"a": 0, "b": 0, OVERFLOW_STREAM: 1}
    tally = Tally(engine)
    for index, worst, silent in ((3, 1.1, True), (2, 0.3, False)):
        statuses[index] = replace(statuses[index], budget_spent=0.0, silent=False)
        tally.update([index])
        pool = tally.view().statuses[-1]
        assert (pool.budget_spent, pool.silent) == (worst, silent)


def test_hostile_stream_names_stay_text():
    names = [
        'a"} 1\nonlinesci_ready{x="',
        "back\\slash\\",
        "\\n",
        "<b>{{x}}$y",
        "é😀",
        "a\tb\x1b[2J",
    ]
    engine = engine_with([Covariate(str(n), s, prediction=0.0) for n, s in enumerate(names)])
    samples = scrape(engine)
    assert by_stream(samples, "events_total") == dict.fromkeys(names, 1)
    assert [s.labels for s in samples if s.name == "onlinesci_ready"] == [{}]
    assert check("promtool", "check", "metrics", input=exposition(engine)) == ""


def test_a_view_follows_commits_only():
    engine = busy_engine(["a", "b", "c"])
    tally = Tally(engine)
    before = tally.view()
    frozen = repr(before)
    late = [Covariate("x", "b", prediction=0.0), Covariate("y", "new", prediction=0.0)]
    feed(engine, [*late, Label("x", 1.0), Label("x", 2.0)])
    tally.update([1, 3])
    assert tally.view() == Tally(engine).view() != before
    assert repr(before) == frozen


SELECTIONS = {"all": {}, "none": {"rule": "prediction", "at_least": 1, "alpha": 0.3}}


def test_only_what_concerns_sets_is_told_by_selection():
    streams = list("abcde")
    alone = scrape(busy_engine(streams, **capped(2)))
    samples = scrape(busy_engine(streams, selections=SELECTIONS, **capped(2)))
    assert not any("selection" in s.labels for s in alone)
    for name in ("events_total", "labelled_total", "unlabelled_total", "streams"):
        ours, theirs = (
            [s for s in some if s.name == f"onlinesci_{name}"] for some in (samples, alone)
        )
        assert ours == theirs != []
    own = {name: [s for s in samples if s.labels.get("selection") == name] for name in SELECTIONS}
    assert by_stream(own["all"], "errors_total") == by_stream(alone, "errors_total")
    assert by_stream(own["none"], "selected_total") == {"a": 0, "b": 0, OVERFLOW_STREAM: 0}
    assert by_stream(own["none"], "alpha") == {"a": 0.3, "b": 0.3, OVERFLOW_STREAM: 0.3}


@pytest.mark.parametrize("sections", [{}, {"selections": SELECTIONS}])
def test_dropping_streams_lowers_no_counter_and_keeps_every_total(sections):
    """Streams come, go idle and return, some within one commit."""
    engine = engine_with([], limits={"metric_streams": 3, "stream_idle": "2s"}, **sections)
    tally, rng, before, sent = Tally(engine), random.Random(0), {}, 0
    for _ in range(40):
        engine.streams.follow()
        for _ in range(rng.choice([1, 5, 60])):
            name, sent = f"s{(sent // 20 + rng.randrange(3)) % 12}", sent + 1
            items = [Covariate(str(sent), name, prediction=0.0), Label(str(sent), rng.gauss(0, 3))]
            feed(engine, items, [90 * sent] * 2)
        tally.update(sorted([*engine.streams.changed, *engine.streams.gone]))
        samples = [s for s in scrape(Board({0: tally.view()})) if s.name.endswith("_total")]
        now = {(s.name, str(s.labels)): s.value for s in samples}
        assert all(now[key] >= value for key, value in before.items() if key in now)
        for name in ("events_total", "settled_total"):
            assert sum(s.value for s in samples if s.name == f"onlinesci_{name}") == sent
        restored = {(s.name, str(s.labels)): s.value for s in scrape(engine)}
        assert now == pytest.approx({key: restored[key] for key in now})
        before = now
    assert tally.view().dropped_streams > 20
    assert set(by_stream(samples, "events_total")) == {OVERFLOW_STREAM}


def test_idle_streams_cost_a_commit_and_a_scrape_nothing():
    def lines_run(streams):
        engine = engine_with(
            [Covariate(str(n), f"s{n}", prediction=0.0) for n in range(streams)], **capped(5)
        )
        tally, steps = Tally(engine), itertools.count()

        def trace(*_):
            next(steps)
            return trace

        was = sys.gettrace()
        sys.settrace(trace)
        try:
            tally.update([1, 7])
            list(Exporter(Board({0: (view := tally.view())})).collect())
        finally:
            sys.settrace(was)
        assert (view.streams, len(view.statuses)) == (streams, 6)
        return next(steps)

    assert lines_run(5000) < 1.05 * lines_run(10)


def test_a_hold_up_is_shown_and_is_zero_elsewhere():
    board = Board(lag={(0, "covariates"): 0, (0, "labels"): 9}, held_back={(0, "labels"): 42.5})
    held = [s for s in scrape(board) if s.name == "onlinesci_held_back_seconds"]
    assert {s.labels["input"]: s.value for s in held} == {"covariates": 0, "labels": 42.5}


def test_a_histogram_counts_a_value_on_a_bound_below_it():
    histogram = Histogram()
    histogram.observe([1e9, 0.005])
    histogram.observe([0.006])
    counts, total = histogram.state
    assert (counts[:2], counts[-2:], total) == ([1, 2], [2, 3], pytest.approx(1e9 + 0.011))
