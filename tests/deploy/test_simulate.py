"""`onlinesci simulate`, which writes the manual's prices and feeds the compose stack."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest

from onlinesci.cli.simulate import simulate
from onlinesci.demo.market import START, ZONES, day_ahead, market
from onlinesci.errors import InputError
from onlinesci.records import Label
from tests.support.deployment import Deployment
from tests.support.waiting import free_port

REGRESSION = {"task": {"kind": "regression"}}


def test_the_market_has_spikes_negative_prices_and_a_forecast_with_real_faults():
    year = np.array([[row[3:] for row in rows] for rows in market(START, range(8760), seed=7)])
    forecasts, prices = year[..., 0], year[..., 1]
    assert ((prices < 0).mean(0) > 0.01).all() and (prices < 0).mean() < 0.1
    assert ((prices > 150).mean(0) > 0.002).all() and prices.max() > 4 * prices.mean()
    errors = prices - forecasts
    assert np.corrcoef(errors[1:, 0], errors[:-1, 0])[0, 1] > 0.6
    assert abs(errors[forecasts > 150]).mean() > 2 * abs(errors).mean()


def test_a_days_prices_follow_its_last_forecast():
    items = [item for lane in day_ahead(market(START, range(30), 1)) for item in lane.items]
    kinds = [isinstance(item, Label) for item in items[:: len(ZONES)]]
    assert kinds == [False] * 24 + [True] * 24 + [False] * 6 + [True] * 6


def test_a_file_depends_on_the_seed_alone_and_replaces_only_a_simulated_one(tmp_path):
    def written(**options):
        simulate(out=tmp_path / "prices.csv", hours=48, **options)
        return (tmp_path / "prices.csv").read_text()

    assert written() == written(seed=1) != written(seed=0)
    assert written().count("\n") == 1 + 48 * len(ZONES)
    own = "event_id,stream,time,prediction,label\n1,north,2024-01-01T00:00:00Z,5,6\n"
    (tmp_path / "prices.csv").write_text(own)
    with pytest.raises(InputError, match="other than a simulated market"):
        written()
    assert (tmp_path / "prices.csv").read_text() == own


@pytest.mark.parametrize(
    ("paths", "rate", "message"),
    [
        ({}, None, "give either"),
        ({"out": "p.csv", "config_file": "c.toml"}, None, "give either"),
        ({"out": "p.csv"}, 5, "--rate paces"),
        ({"out": "p.parquet"}, None, "written as CSV"),
        ({"out": "missing/p.csv"}, None, "cannot be written: No such file"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, paths, rate, message):
    with pytest.raises(InputError, match=message):
        simulate(**{key: tmp_path / name for key, name in paths.items()}, rate=rate)
    assert not list(tmp_path.iterdir())


def test_a_second_run_goes_on_from_the_last_hour_and_every_event_gets_its_label(broker, tmp_path):
    with Deployment(broker, tmp_path, REGRESSION, partitions=None) as d:
        for _ in range(2):
            d.command("simulate", "--rate", 300, "--hours", 30)
        events, labels = (
            [json.loads(message.value()) for message in d.read(topic)]
            for topic in (d.covariates, d.labels)
        )
    assert len({event["event_id"] for event in events}) == len(events) == 60 * len(ZONES)
    assert [label["event_id"] for label in labels] == [event["event_id"] for event in events]
    hours = [datetime.fromisoformat(event["time"]) for event in events[:: len(ZONES)]]
    assert hours == [hours[0] + timedelta(hours=n) for n in range(60)]


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"task": {"kind": "classification"}}, 'needs task.kind = "regression"'),
        ({**REGRESSION, "model": {"kind": "ridge"}}, "read no feature"),
    ],
)
def test_what_the_market_cannot_feed_is_refused(tmp_path, sections, message):
    with Deployment(f"127.0.0.1:{free_port()}", tmp_path, sections, partitions=None) as d:
        assert message in d.command("simulate", status=2).stderr
