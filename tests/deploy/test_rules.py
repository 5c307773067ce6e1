"""The alerts and the dashboard's hardest queries, on made-up series, in promtool."""

import math
import random
import re
from collections import defaultdict

import pytest
import yaml

from onlinesci.alerts.metrics import Counts
from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.formats.rows import make_setup, table_lanes
from onlinesci.method.drift import Recent
from onlinesci.monitoring.budget import NEARLY_SPENT
from onlinesci.monitoring.doubts import causes
from onlinesci.records import Covariate, Label
from tests.deploy.grafana import query_of, verdict_code
from tests.support.deployment import PAPER
from tests.support.engines import Run
from tests.support.prometheus import ROOT, RULES, check

RULE_TESTS = RULES.with_name("alerts.test.yml")
ALERTS = [
    rule
    for group in yaml.safe_load(RULES.read_text("utf-8"))["groups"]
    for rule in group["rules"]
    if "alert" in rule
]


def series(name, values, stream="s", partition=0, instance="a", **more):
    given = {"job": "j", "stream": stream, "partition": partition, "instance": instance} | more
    labels = ", ".join(f'{key}="{value}"' for key, value in given.items())
    return {"series": f"onlinesci_{name}{{{labels}}}", "values": str(values)}


def window(settled, errors, alpha=0.1, **where):
    values = {"recent_settled": settled, "recent_errors": errors, "alpha": alpha}
    return [series(name, value, **where) for name, value in values.items()]


def expect(tmp_path, inputs, expression, value, minute=0):
    """That an expression without labels has this value."""
    samples = [{"labels": "{}", "value": value}]
    query = {"expr": expression, "eval_time": f"{minute}m", "exp_samples": samples}
    case = {"interval": "1m", "input_series": inputs, "promql_expr_test": [query]}
    path = tmp_path / "test.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": [case]}))
    check("promtool", "test", "rules", path)


def test_promtool_accepts_the_configuration_and_the_rules():
    check("promtool", "check", "config", RULES.with_name("prometheus.yml"))
    check("promtool", "check", "rules", "--lint=all", "--lint-fatal", RULES)
    check("promtool", "test", "rules", RULE_TESTS)


def test_each_alert_fires_in_a_test_and_has_a_runbook_entry():
    cases = yaml.safe_load(RULE_TESTS.read_text("utf-8"))["tests"]
    checks = [each for case in cases for each in case.get("alert_rule_test", ())]
    names = {rule["alert"] for rule in ALERTS}
    assert {each["alertname"] for each in checks if each.get("exp_alerts")} == names
    runbook = (ROOT / "docs" / "monitoring.md").read_text("utf-8")
    entries = dict(re.findall(r"^### (OnlineSCI\w+)\n(.*?)(?=^#|\Z)", runbook, re.M | re.S))
    assert set(entries) == names
    for rule in ALERTS:
        assert rule["annotations"]["runbook"] == f"docs/monitoring.md#{rule['alert'].lower()}"
        meaning, what_to_do = entries[rule["alert"]].strip().split("\n\n")
        assert meaning.startswith(f"**{rule['labels']['severity'].title()}.**") and what_to_do


def test_the_page_agrees_with_the_exact_binomial_tail(tmp_path):
    """Never where chance gives as many errors once in a million; always at once in 100 million."""
    inputs = []
    for alpha in (0.001, 0.01, 0.1, 0.5):
        for n in (100, 500, 1000):
            chances = [math.comb(n, k) * alpha**k * (1 - alpha) ** (n - k) for k in range(n + 1)]
            tails = [sum(chances[k:]) for k in range(n + 1)]
            chance = max(k for k, tail in enumerate(tails) if tail > 1e-6)
            fault = min(k for k, tail in enumerate(tails) if tail < 1e-8)
            inputs += window(n, chance, alpha, stream=f"chance-{alpha}-{n}")
            inputs += window(n, fault, alpha, stream=f"fault-{alpha}-{n}")
    raised = 'count(ALERTS{{alertname="OnlineSCIRecentFCPHigh", stream=~"{}.*"}}) or vector(0)'
    expect(tmp_path, inputs, raised.format("chance"), 0)
    expect(tmp_path, inputs, raised.format("fault"), 12)


def test_french_prices_raise_no_fcp_alert_at_any_settlement(tmp_path, data_dir):
    """Their errors come in runs, and the paper's threshold starts far too low."""
    config, inputs = make_config(PAPER), []
    for delay in (0, 24):
        engine, recent, windows = Engine(make_setup(config, outcomes=True)), Recent(), []
        for lane in table_lanes(data_dir / "france_spot_2019.csv", config, delay):
            engine.feed(lane, 2 * 10**12)
        for outcome in engine.take_effects().outcomes:
            recent.add(outcome.error)
            windows.append(recent.totals())
        for at, (settled, errors) in enumerate(windows):  # each moment as a stream of its own
            inputs += window(settled, errors, stream=f"{delay}-{at}")
    assert len(inputs) == 3 * 2 * 615
    expect(tmp_path, inputs, 'count(ALERTS{stream!=""}) or vector(0)', 0)


def test_the_alert_and_the_report_agree_on_what_is_nearly_spent():
    (rule,) = (rule for rule in ALERTS if rule["alert"] == "OnlineSCIBudgetNearlySpent")
    assert f">= {NEARLY_SPENT}\n" in rule["expr"]


def test_the_count_of_undelivered_alerts_is_there_before_the_first():
    (rule,) = (rule for rule in ALERTS if rule["alert"] == "OnlineSCIAlertsUndelivered")
    samples = [sample for family in Counts([], ["slack"]).collect() for sample in family.samples]
    watched = [(one.labels, one.value) for one in samples if f"({one.name}[" in rule["expr"]]
    assert watched == [({"receiver": "slack"}, 0)]


SILENT = "A stream is silent: its model cannot reach α"
WORKER = [series("partitions", "1x20")]
HEALTHY = [*WORKER, *window("500x20", "55x20", "0.1x20")]


@pytest.mark.parametrize(
    ("words", "inputs"),
    [
        ("Yes", HEALTHY),
        ("Yes", [*WORKER, *window("500x20", "88x20", "0.1x20")]),
        ("Yes", [*WORKER, *window("500x20", "0x20", "0.1x20")]),
        ("No: too many errors", [*WORKER, *window("500x20", "89x20", "0.1x20")]),
        ("No: too many errors", [*HEALTHY, *window("100x20", "100x20", "0.1x20", stream="t")]),
        ("Too early to say", [*WORKER, *window("8x20", "8x20", "0.1x20")]),
        ("Too early to say", WORKER),
        ("Yes", [*HEALTHY, series("budget_spent", "0.79x20"), series("silent", "0x20")]),
        ("Yes", [*HEALTHY, series("budget_spent", "NaN+0x20")]),
        ("An error budget is nearly spent", [*HEALTHY, series("budget_spent", "0x19 0.8")]),
        (SILENT, [*HEALTHY, series("silent", "0x19 1", stream="t")]),
        (SILENT, [*HEALTHY, series("silent", "1x15 0x4")]),
        (SILENT, [*WORKER, series("silent", "1x20"), series("frozen", "1x20")]),
        ("A stream is frozen", [*HEALTHY, series("frozen", "1x20")]),
        (
            "Too many errors over time",
            [*HEALTHY, series("settled_total", "90000x20"), series("errors_total", "9900x20")],
        ),
        (
            "Unknown: labels are missing",
            [*HEALTHY, series("settled_total", "0+1x20"), series("expired_total", "0+2x20")],
        ),
        (
            "Unknown: labels find no event",
            [*HEALTHY, series("parked_labels", "0+50x20"), series("orphan_labels_total", "0x20")],
        ),
        (
            "Unknown: an open transaction holds an input back",
            [*HEALTHY, series("held_back_seconds", "0+60x20")],
        ),
        ("No worker", HEALTHY[1:]),
    ],
)
def test_the_verdict(tmp_path, words, inputs):
    expect(tmp_path, inputs, query_of("Trust the sets?", "j"), verdict_code(words), minute=20)


def counts(**values):
    """Counters that stand still, as after a backlog, unless a value says how they move."""
    return [
        series(f"{name}_total", value if "x" in str(value) else f"{value}x20", reason=reason)
        for key, value in values.items()
        for name, _, reason in [key.partition("__")]
    ]


SOUND = dict.fromkeys(("events", "labelled", "selected", "settled"), 1000) | {"errors": 100}
DUPLICATES, LATE = "many rows are dropped as duplicates", "labels come after one was assumed"


@pytest.mark.parametrize(
    ("doubt", "values"),
    [
        (None, {}),
        (None, {"duplicate_covariates": 111}),
        (DUPLICATES, {"duplicate_covariates": 112}),
        (DUPLICATES, {"events": "90000+50x20", "duplicate_covariates": "0+50x20"}),
        (None, {"orphan_labels": 428}),
        ("labels find no event", {"orphan_labels": 429}),
        ("labels find no event", {"orphan_labels": 200, "assumed_labels": 100}),
        (None, {"assumed_labels": 900, "dead_letters__late_label": 11}),
        (LATE, {"assumed_labels": 900, "dead_letters__late_label": 12}),
        (None, {"dead_letters__late_label": 111}),
        ("many records are rejected", {"dead_letters__late_label": 60, "dead_letters__bad_id": 52}),
        ("every label was assumed", {"assumed_labels": 1000}),
        (None, {"selected": 2000}),
        ("labels are missing", {"selected": 2001}),
        (None, {"selected": 1100, "errors": 0}),
        ("labels are missing", {"selected": 1200, "errors": 0}),
        (None, {"unbounded_sets": 200}),
        ("many sets are the whole line", {"unbounded_sets": 201}),
    ],
)
def test_the_dashboard_doubts_what_the_summary_doubts(tmp_path, doubt, values):
    values = SOUND | values
    code = verdict_code(f"Unknown: {doubt}" if doubt else "Yes")
    expect(tmp_path, [*HEALTHY, *counts(**values)], query_of("Trust the sets?", "j"), code, 20)
    if all(isinstance(value, int) for value in values.values()):
        reasons = {key.partition("__")[2]: n for key, n in values.items() if "__" in key}
        totals = defaultdict(int, values, alpha=0.1, rejected_by_reason=reasons)
        totals.update(rejected=sum(reasons.values()), orphans=totals["orphan_labels"])
        assert bool(causes(totals)) == bool(doubt)


def test_a_doubt_comes_first_and_hides_no_excess(tmp_path):
    inputs = [*WORKER, *window("500x20", "200x20", "0.1x20"), *counts(duplicate_covariates=500)]
    code = verdict_code(f"No: {DUPLICATES}, and the errors are too many")
    expect(tmp_path, inputs, query_of("Trust the sets?", "j"), code, 20)


@pytest.mark.parametrize(
    ("words", "settled", "errors", "alerts"),
    [("Yes", 500, 5, 0), ("No: too many errors", 500, 50, 1), ("Too early to say", 20, 0, 0)],
)
def test_each_selection_is_held_to_its_own_alpha(tmp_path, words, settled, errors, alerts):
    inputs = [
        *WORKER,
        *window("500x20", "150x20", "0.3x20", selection="loose"),
        *window(f"{settled}x20", f"{errors}x20", "0.01x20", selection="strict"),
    ]
    expect(tmp_path, inputs, query_of("Trust the sets?", "j"), verdict_code(words), 20)
    for scope in ('stream="s"', 'selection="strict"'):
        expect(tmp_path, inputs, f"count(ALERTS{{{scope}}}) or vector(0)", alerts, 20)


@pytest.mark.parametrize(("labelled", "alerts"), [("0+5x40", 0), ("5x40", 2)])
def test_labels_that_all_selections_share_keep_their_alerts_quiet(tmp_path, labelled, alerts):
    inputs = [series("selected_total", "0+5x40", selection=name) for name in "ab"]
    inputs += [series("label_delay_seconds_bucket", "9x40", le=le) for le in ("1", "+Inf")]
    inputs.append(series("labelled_total", labelled))
    query = 'count(ALERTS{alertname="OnlineSCILabelsStopped"}) or vector(0)'
    expect(tmp_path, inputs, query, alerts, 40)


@pytest.mark.parametrize(
    ("batch", "dies", "minute", "stopped"),
    [(1, 99, 90, 0), (20, 99, 79, 0), (1, 40, 69, 0), (1, 40, 80, 1)],
)
def test_an_engines_assumed_labels_hide_a_dead_producer_for_one_timeout(
    tmp_path, batch, dies, minute, stopped
):
    """One event in ten gets a label, every `batch` minutes until the producer `dies`."""
    join = {"missing_label": 0, "label_timeout": "30m"}
    run, draw = Run({"task": {"kind": "regression"}, "join": join}), random.Random(0)
    due, seen = [], defaultdict(list)
    for now in range(minute + 1):
        records = [Covariate(f"{now}-{n}", "s", None, 0.0) for n in range(50)]
        due += [Label(event.id, 1.0) for event in records if draw.random() < 0.1]
        if now % batch == 0 and now < dies:
            records, due = records + due, []
        engine = run.feed(*records, at_ms=60_000 * now).engine
        seen["labelled_total"].append(run.status.labelled)
        seen["assumed_labels_total"].append(engine.counts.assumed_labels)
        seen["pending_events"].append(len(engine.join.pending))
    inputs = [series(name, " ".join(map(str, values))) for name, values in seen.items()]
    query = 'count(ALERTS{alertname="OnlineSCILabelsStopped"}) or vector(0)'
    expect(tmp_path, inputs, query, stopped, minute)
    if stopped:  # the alert names no stream, and counts for each
        inputs += [series("partitions", "1x90"), *window("500x90", "55x90", "0.1x90")]
        code = verdict_code("Unknown: labels are missing")
        expect(tmp_path, inputs, query_of("Trust the sets?", "j", "s"), code, minute)


def test_a_dropped_stream_makes_no_total_or_rate_jump(tmp_path):
    inputs = [series("streams", "2x9")]
    for name in ("settled_total", "events_total"):
        inputs += [series(name, "700x3 stale"), series(name, "50x3 750x5", stream="__other__")]
    expect(tmp_path, inputs, query_of("Settled", "j"), 750, 5)
    expect(tmp_path, inputs, query_of("Events and labels", "j"), 0, 5)


@pytest.mark.parametrize(("minute", "fcp"), [(0, 15 / 1010), (2, 15 / 1010), (4, 16 / 1020)])
def test_the_fcp_panel_sums_counts_through_a_move(tmp_path, minute, fcp):
    """Partition 1 has no owner at minute 2. At 4 it has a new one, and the old one shows it too."""
    inputs = [
        series("settled_total", "1000x4"),
        series("errors_total", "10x4"),
        series("settled_total", "10 stale _ _ 10", partition=1),
        series("errors_total", "5 stale _ _ 5", partition=1),
        series("settled_total", "_x3 15 20", partition=1, instance="b"),
        series("errors_total", "_x3 5 6", partition=1, instance="b"),
    ]
    expect(tmp_path, inputs, query_of("FCP", "j"), fcp, minute)
