"""Tables that are not one forecast and one label a row."""

import tomllib

import numpy as np
import pytest

from onlinesci.cli.tune import tune
from onlinesci.cli.whatif import variants
from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.errors import InputError
from onlinesci.formats.rows import make_setup, table_lanes
from onlinesci.formats.schedule import Schedule
from onlinesci.kafka.publish import survey
from onlinesci.records import Covariate, Label

REGRESSION = '[task]\nkind = "regression"\nscale = 1\n[threshold]\ninitial = 2\nstep = 0.5\n'
SHARED = REGRESSION + '[fields]\nid = ["target", "h"]\njoin_on = "target"\n'
HEADER = "target,h,prediction,label"
FRAUD = '[task]\nkind = "testing"\n[join]\nmissing_label = 0\n'
TWO = REGRESSION + "".join(
    f'[selections.{name}]\nrule = "feature"\nfeature = "{name}"\n{rest}\n'
    for name, rest in (("wind", "at_least = 5\nalpha = 0.3"), ("zone", 'one_of = ["NA"]'))
)


def lanes(config, table, **schedule):
    return list(table_lanes(table, make_config(tomllib.loads(config)), Schedule.parse(**schedule)))


def total(run, key):
    return sum(row[key] for row in run.summary["streams"])


@pytest.mark.parametrize("order", [lambda t, h: t, lambda t, h: t - h, lambda t, h: -h])
@pytest.mark.parametrize("schedule", [{}, {"delay": 2}, {"batch": 7}])
def test_rows_that_share_a_label_give_it_once_after_the_last(backtest, write, order, schedule):
    rows = sorted(((t, h) for t in range(20) for h in (3, 2, 1)), key=lambda row: order(*row))
    table = write("t.csv", HEADER, *(f"{t},{h},1,{'' if h == t % 3 else 2}" for t, h in rows))
    items = [item for lane in lanes(SHARED, table, **schedule) for item in lane.items]
    labels = [(item.id, at) for at, item in enumerate(items) if isinstance(item, Label)]
    last = {item.group: at for at, item in enumerate(items) if isinstance(item, Covariate)}
    assert len(labels) == 20
    assert all(at > last[target] for target, at in labels)
    assert total(backtest(SHARED, table), "settled") == 60


def test_rows_that_disagree_on_a_shared_label_are_reported(write):
    found = survey(lanes(SHARED, write("t.csv", HEADER, "1,2,1,5", "1,1,1,6")))
    assert (found.covariates, found.labels, found.rejected) == (2, 1, 1)
    assert "line 3" in found.examples[0]


def test_a_row_with_no_time_does_not_take_a_shared_label_with_it(write):
    table = write("t.csv", HEADER + ",time", "1,2,1,5,2024-01-01", "1,1,1,5,")
    assert survey(lanes(SHARED, table, delay="1h")).labels == 1


def test_the_doubled_hour_has_two_shared_labels(write):
    rows = [f"2021-10-31 02:00,{h},1,{label}" for label in (5, 6) for h in (2, 1)]
    found = survey(lanes(SHARED, write("t.csv", HEADER, *rows)))
    assert (found.labels, found.rejected) == (2, 0)


def test_each_horizon_keeps_its_own_rate(backtest, write):
    noise = np.random.default_rng(0).normal(size=(1500, 6))
    rows = [f"{t},{h},{noise[t, h - 1] * h**0.5},0,FR" for t in range(1500) for h in range(1, 7)]
    untuned = SHARED.replace(REGRESSION, '[task]\nkind = "regression"\nscale = 1\n')
    run = backtest(untuned + 'stream = ["series", "h"]', write("t.csv", HEADER + ",series", *rows))
    rates = {row["stream"]: row["fcp"] for row in run.summary["streams"]}
    assert rates == pytest.approx({f"FR|{h}": 0.1 for h in range(1, 7)}, abs=0.03)


@pytest.mark.parametrize("shared", ["", '[fields]\njoin_on = "case"'])
def test_labels_for_positives_only_hold_the_true_rate(backtest, write, shared):
    rng = np.random.default_rng(0)
    rows = [(n // 2, p, rng.random() < p) for n, p in enumerate(rng.beta(0.2, 0.3, 3000))]
    rows = [rows[2 * case] for case, _, _ in rows] if shared else rows
    lines = (f"{case},{p},{1 if real else ''}" for case, p, real in rows)
    config, table = FRAUD + shared, write("t.csv", "case,probability,label", *lines)
    run = backtest(config, table, "--label-delay", "5")
    false = [not rows[int(made["event_id"])][2] for made in run.sets]
    assert total(run, "settled") == len(false) > 500
    assert total(run, "errors") == sum(false) == pytest.approx(0.1 * len(false), rel=0.25)
    found = survey(lanes(config, table))
    positives = {(case if shared else n) for n, (case, _, real) in enumerate(rows) if real}
    assert (found.covariates, found.labels) == (3000, len(positives))


def test_a_table_with_no_positive_is_read_under_a_missing_label(backtest, write):
    assert total(backtest(FRAUD, write("t.csv", "probability,label", "0.1,")), "labelled") == 1


@pytest.fixture
def weather(write):
    labels = np.random.default_rng(0).normal(size=600)
    rows = (f"0,{y},{n % 10},{'NA' if n % 3 else 'EU'}" for n, y in enumerate(labels))
    return write("t.csv", "prediction,label,wind,zone", *rows)


def test_each_selection_reads_its_own_column(weather):
    engine = Engine(make_setup(make_config(tomllib.loads(TWO))))
    for lane in lanes(TWO, weather):
        engine.feed(lane, 0)
    assert {row.selection: row.selected for row in engine.status()} == {"wind": 300, "zone": 400}


def test_a_level_on_the_command_line_holds_for_every_selection(write):
    [config] = variants(write("two.toml", TWO), None, ["0.2"]).values()
    assert [spec.task.alpha for spec in config.specs().values()] == [0.2, 0.2]


def test_a_selection_is_tuned_as_it_would_be_alone(write, weather, capsys):
    with pytest.raises(InputError, match="--selection, one of wind, zone"):
        tune(write("two.toml", TWO), weather)
    tune(write("two.toml", TWO), weather, selection="wind")
    named = tomllib.loads(capsys.readouterr().out)
    alone = REGRESSION.replace("scale", "alpha = 0.3\nscale")
    alone += '[select]\nrule = "feature"\nfeature = "wind"\nat_least = 5'
    tune(write("one.toml", alone), weather)
    assert named == {"selections": {"wind": tomllib.loads(capsys.readouterr().out)}}
