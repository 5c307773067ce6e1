"""With no `[threshold]` section: warm-up, tuning, freezing and restart."""

import tomllib

import numpy as np
import pytest

from onlinesci.formats.rows import table_lanes
from onlinesci.records import Covariate, Label
from tests.method.streams import TESTING, noisy, scored
from tests.support.deployment import onlinesci, write_config
from tests.support.engines import CIFAR, Run, interleave
from tests.support.tables import write_prices


@pytest.mark.parametrize("delay", [0, 24])
@pytest.mark.parametrize(
    "select",
    [
        {"rule": "previous_label", "at_most": 20},
        {"rule": "previous_label", "at_least": 60},
        {"rule": "prediction", "at_least": 60},
        {"rule": "always"},
    ],
)
def test_french_prices(data_dir, select, delay):
    run = Run({"task": {"kind": "regression"}, "select": select})
    status = run.feed_table(data_dir / "france_spot_2019.csv", delay).status
    assert 0.07 <= status.fcp <= 0.125
    assert status.unbounded_sets < 0.01 * status.selected


@pytest.mark.parametrize("alpha", [0.01, 0.02, 0.05])
def test_cifar(data_dir, alpha):
    table = data_dir / "cifar10_probabilities.csv"
    run = Run(
        {"task": {"kind": "classification", "alpha": alpha}, "fields": {"probabilities": CIFAR}}
    )
    status = run.feed_table(table).status
    chances = np.loadtxt(table, delimiter=",", skiprows=1, usecols=range(1, 11))
    labels = np.loadtxt(table, str, delimiter=",", skiprows=1, usecols=11)
    right = (np.array(CIFAR)[chances.argmax(1)] == labels)[np.argsort(-chances.max(1))].cumsum()
    best_in_hindsight = right[right >= (1 - alpha) * np.arange(1, len(right) + 1)].max()
    assert status.fcp <= 1.25 * alpha
    assert status.settled - status.errors >= 0.85 * best_in_hindsight


def test_a_refitted_forest_finds_the_shuttle_anomalies(data_dir):
    table = data_dir / "shuttle.csv.gz"
    model = {"kind": "sklearn", "estimator": "sklearn.ensemble:RandomForestClassifier"}
    run = Run(TESTING | {"model": model, "fields": {"features": [f"f{n}" for n in range(1, 10)]}})
    status = run.feed_table(table).status
    lanes = table_lanes(table, run.engine.setup.config)
    labels = [item for lane in lanes for item in lane.items if isinstance(item, Label)]
    first = int(run.sets[0].event_id)
    anomalies = sum(label.value == "1" for label in labels[first:])
    assert first < 1000 and status.model_version > 40
    assert status.settled - status.errors >= 0.95 * anomalies
    assert status.fcp <= 0.11


def test_ridge_runs_on_four_years_of_prices_from_features_alone(data_dir):
    lags = [f"lag_{days}_{hour}" for days in (24, 168) for hour in range(24)]
    features = ["hour", "conso", *lags, *(f"dow_{day}" for day in range(7))]
    fields = {"label": "Spot", "features": features}
    run = Run({"task": {"kind": "regression"}, "model": {"kind": "ridge"}, "fields": fields})
    status = run.feed_table(data_dir / "france_spot_2016_2019.csv.gz", 24).status
    assert status.events == 34_896 and status.selected > 34_700 and not run.rejected
    assert status.fcp == pytest.approx(0.1, abs=0.01)
    widths = [made.set.upper - made.set.lower for made in run.sets]
    assert status.restarts == 0
    assert np.median(widths) < 35  # the middle 90% of the prices span 55


def test_an_easy_warm_up_does_not_leave_the_step_too_small():
    """At first nearly every event is an alternative, so the tuned threshold is close to 0."""
    easy = scored(300, chance=lambda rng: 1 - rng.random() ** 15)
    run = Run(TESTING).feed(*interleave(easy + scored(8000, start=300)))
    assert run.sets[0].threshold < 0.2 and run.status.fcp < 0.16


@pytest.mark.parametrize(
    ("task", "spreads"),
    [({}, [1e5] + [1] * 5000), ({"scale": 1}, [0.01] * 48 + [1] * 5000)],
    ids=["an outlier", "a quiet start"],
)
def test_an_odd_warm_up_is_outgrown(task, spreads):
    status = Run({"task": {"kind": "regression"} | task}).feed(*interleave(noisy(spreads))).status
    assert status.fcp < 0.11 and status.recent_fcp < 0.125 and status.unbounded_sets < 100
    assert status.width_sum / status.bounded_sets < 5


def test_errors_beyond_the_bound_give_unbounded_sets_and_not_misses():
    run = Run({"task": {"kind": "regression", "scale": 1}})
    status = run.feed(*interleave(noisy([5000] * 2000))).status
    assert status.fcp < 0.11 and status.unbounded_sets > 1500


def test_a_blind_start_under_a_width_limit_survives_late_labels():
    run = Run({"task": {"kind": "regression"}, "select": {"rule": "max_width", "at_most": 40}})
    selected = set()
    for record in interleave(noisy([8] * 6000), delay=24):
        if isinstance(record, Covariate):
            selected.update(made.event_id for made in run.feed(record).sets[-1:])
        elif record.id in selected:
            run.feed(record)
    assert run.status.selected > 3000 and run.status.fcp < 0.12


def test_warm_up_is_short_and_visible():
    run = Run(TESTING).feed(*interleave(scored(299)))
    assert run.status.warming_up and not run.sets
    run.feed(*interleave(scored(50, start=299)))
    assert not run.status.warming_up and run.sets


def test_below_the_critical_level_a_stream_says_so_and_does_not_loop():
    """Even the strongest events are null a third of the time."""
    run = Run(TESTING).feed(*interleave(scored(50_000, lambda chance: 0.66 * chance)))
    assert run.status.below_critical_level and run.status.frozen
    assert run.status.restarts <= 4 and run.status.selected < 500


@pytest.mark.parametrize("on_freeze", [True, False])
def test_a_threshold_thrown_past_its_bound_restarts_in_a_new_epoch(on_freeze):
    sections = {"threshold": {"initial": 0.3, "step": 3}, "restart": {"on_freeze": on_freeze}}
    run = Run(TESTING | sections).feed(*interleave(scored(8000)))
    status = run.status
    assert (status.frozen, status.epoch > 0) == (not on_freeze, on_freeze)
    assert status.settled == len(run.outcomes)
    assert status.fcp < 0.12 < status.fcp_bound < 1 if on_freeze else status.selected < 20


def test_a_starved_stream_restarts_when_its_scores_have_shrunk():
    run = Run(TESTING).feed(*interleave(scored(3000)))
    before = run.status
    halved = scored(6000, lambda p: 2 * p, start=3000, chance=lambda rng: rng.random() / 2)
    status = run.feed(*interleave(halved)).status
    assert status.restarts >= 1 and not status.frozen
    assert status.threshold < 0.5 and status.selected > before.selected + 500


def test_a_quiet_spell_is_no_freeze():
    run = Run(TESTING).feed(*interleave(scored(3000)))
    before = run.status
    quiet = scored(10_000, lambda _: 0, start=3000, chance=lambda rng: rng.random() / 10)
    status = run.feed(*interleave(quiet)).status
    assert (status.frozen, status.restarts, status.threshold) == (False, 0, before.threshold)


@pytest.mark.parametrize("kind", ["testing", "regression"])
def test_a_stream_labelled_only_when_selected_gets_going(kind):
    run = Run({"task": {"kind": kind}})
    for covariate, value in scored(10_000) if kind == "testing" else noisy([30] * 10_000):
        before = len(run.sets)
        if len(run.feed(covariate).sets) > before:
            run.feed(Label(covariate.id, value))
    assert run.status.selected > 1200 and not run.status.warming_up
    assert run.status.fcp == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("remedy", "recovers"),
    [
        ({}, False),
        ({"threshold": {"floor": 0.1}}, True),
        ({"restart": {"on_change": True}}, True),
        ({"budget": {}}, True),
    ],
)
def test_after_drift_a_floor_a_restart_or_the_budget_brings_the_recent_fcp_back(remedy, recovers):
    events = noisy([1] * 20_000 + [4] * 1500)
    sections = {"task": {"kind": "regression", "scale": 1}, "budget": {"enabled": False}}
    run = Run(sections | remedy).feed(*interleave(events))
    assert (run.status.recent_fcp < 0.16) == recovers


def test_a_holdout_starts_the_model_and_the_threshold(tmp_path):
    holdout = write_prices(tmp_path / "holdout.csv", 600, seed=1)
    sections = {"task": {"kind": "regression"}, "model": {"kind": "ridge"}}
    sections |= {"fields": {"features": ["prediction"]}, "warmup": {"holdout": str(holdout)}}
    run = Run(sections).feed_table(write_prices(tmp_path / "prices.csv"))
    first = run.sets[0]
    assert first.event_id == "e0" and first.model_version > 5
    assert first.set.upper - first.set.lower == pytest.approx(2 * 1.645 * 4, rel=0.3)
    assert (run.status.events, run.status.fcp) == (2000, pytest.approx(0.1, abs=0.015))


def tune(tmp_path, events, status=0):
    table = tmp_path / "events.csv"
    rows = [f"{covariate.probability},{label}" for covariate, label in events]
    table.write_text("\n".join(["probability,label", *rows]))
    return onlinesci("tune", write_config(tmp_path / "c.toml", TESTING), table, status=status)


def test_tune_prints_a_section_that_holds_alpha_on_new_events(tmp_path):
    done = tune(tmp_path, scored(4000))
    assert "Chance of freezing: 0.0%" in done.stdout and not done.stderr
    tuned = tomllib.loads(done.stdout)
    assert tuned["threshold"]["initial"] == pytest.approx(0.8, abs=0.04)
    status = Run(TESTING | tuned).feed(*interleave(scored(10_000, seed=1))).status
    assert status.fcp == pytest.approx(0.1, abs=0.01) and status.selected > 1700


def test_tune_warns_below_the_critical_level_and_refuses_too_few_rows(tmp_path):
    done = tune(tmp_path, scored(4000, lambda chance: 0.66 * chance))
    assert "below the critical level of this model, about 0.3" in done.stderr
    assert "Chance of freezing: 0.0%" not in done.stdout
    assert "has 5 labelled events" in tune(tmp_path, scored(5), status=2).stderr
