"""The defaults on real forecasts, beside the same runs with the budget and the correction off.

`pytest -s` prints the figures that the manual gives.
"""

import functools
import math
from statistics import geometric_mean

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestClassifier

from onlinesci.records import Covariate
from tests.method.streams import AS_FIRST_RELEASED, REGRESSION, batched, interval_score
from tests.support.engines import CIFAR, Run

each_delay = pytest.mark.parametrize("batch", [1, 24], ids=["at once", "daily"])


@functools.cache
def markets(folder):
    germany = pd.read_csv(folder / "germany_spot_2019_2023.csv.gz")
    years = [germany[germany.time.str.startswith(year)] for year in ("2021", "2022")]
    return [pd.read_csv(folder / "france_spot_2019.csv"), *years]


def on_market(table, select, batch, sections=None):
    rows = enumerate(zip(table.time, table.prediction, table.label, strict=True))
    events = [(Covariate(str(n), time=time, prediction=mu), y) for n, (time, mu, y) in rows]
    return Run(REGRESSION | {"select": select} | (sections or {})).feed(*batched(events, batch))


def alert_rules(folder):
    for table in markets(folder):
        for limit in np.percentile(table.label, [75, 90, 97]).tolist():
            for rule in ("beyond", "by_prediction"):
                yield table, {"rule": rule, "at_least": limit}


@each_delay
def test_alerts_keep_their_rate_and_more_of_them_are_right(data_dir, batch):
    gains, bounds, errors, settled = [], [], 0, 0
    for table, select in alert_rules(data_dir):
        now = on_market(table, select, batch).status
        then = on_market(table, select, batch, AS_FIRST_RELEASED).status
        assert now.errors <= 0.125 * now.settled + 3, select
        gains.append((now.settled - now.errors + 20) / (then.settled - then.errors + 20))
        bounds += [now.fcp_bound] * (now.settled >= 200)
        errors, settled = errors + now.errors, settled + now.settled
    gain = geometric_mean(gains)
    print(f"FCP {errors / settled:.3f}, right alerts × {gain:.2f}, bound ≤ {max(bounds):.2f}")
    assert gain >= (1.7 if batch == 1 else 1.0) and max(bounds) <= 0.25


@each_delay
def test_alerts_keep_their_rate_under_a_cool_down(data_dir, batch):
    for table, select in alert_rules(data_dir):
        run = on_market(table, select | {"cooldown": "6h"}, batch)
        assert run.status.errors <= 0.125 * run.status.settled + 4, select
        assert min(np.diff([int(made.event_id) for made in run.sets])) >= 5  # clocks change


@each_delay
def test_intervals_are_sharper_at_the_same_rate(data_dir, batch):
    ratios, rates = [], []
    for table in markets(data_dir):
        high = {"rule": "prediction", "at_least": float(np.percentile(table.prediction, 90))}
        for select in ({}, high):
            now, then = (on_market(table, select, batch, s) for s in ({}, AS_FIRST_RELEASED))
            assert now.status.unbounded_sets < 0.002 * now.status.selected
            assert now.status.fcp_bound <= 0.25
            ratios.append(interval_score(now) / interval_score(then))
            rates.append(now.status.fcp)
    ratio = geometric_mean(ratios)
    print(f"FCP {min(rates):.3f} to {max(rates):.3f}, interval score × {ratio:.2f}")
    assert ratio <= (0.6 if batch == 1 else 0.85) and 0.08 <= min(rates) <= max(rates) <= 0.11


@functools.cache
def probabilities(folder, name):
    """The task, and its events."""
    if name == "cifar":
        table = pd.read_csv(folder / "cifar10_probabilities.csv")
        rows = enumerate(zip(table[CIFAR].to_dict("records"), table.label, strict=True))
        return "classification", [(Covariate(str(n), probabilities=p), y) for n, (p, y) in rows]
    if name == "elec2":
        table = pd.read_csv(folder / "elec2_probabilities.csv.gz")
    else:
        table = pd.read_csv(folder / "shuttle.csv.gz")
        features = table.drop(columns="label").to_numpy()
        forest = RandomForestClassifier(30, random_state=0).fit(features[:5000], table.label[:5000])
        table = table[5000:].assign(probability=forest.predict_proba(features[5000:])[:, 1])
    rows = enumerate(zip(table.probability, table.label, strict=True))
    return "testing", [(Covariate(str(n), probability=p), str(y)) for n, (p, y) in rows]


@pytest.mark.parametrize("batch", [1, 100, 2000])
@pytest.mark.parametrize(
    ("name", "alpha"), [("cifar", 0.1), ("cifar", 0.02), ("shuttle", 0.1), ("elec2", 0.1)]
)
def test_probabilities_stay_within_the_ceiling_and_lose_little(data_dir, name, alpha, batch):
    kind, events = probabilities(data_dir, name)
    now, then = (
        Run({"task": {"kind": kind, "alpha": alpha}} | sections)
        .feed(*batched(events, batch))
        .status
        for sections in ({}, AS_FIRST_RELEASED)
    )
    kept = (now.settled - now.errors) / (then.settled - then.errors)
    print(f"FCP {now.fcp:.3f} against {then.fcp:.3f}, right selections × {kept:.2f}")
    slack = 5 + 0.3 * math.sqrt(len(events)) + batch / 4
    assert now.errors <= now.fcp_bound * now.settled <= alpha * now.settled + slack + batch
    assert kept >= 0.9 or then.fcp > 1.1 * alpha
