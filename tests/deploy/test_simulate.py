"""`onlinesci simulate`, which feeds the compose stack."""

import json
from datetime import datetime, timedelta

import pytest

from onlinesci.demo.market import ZONES
from tests.support.deployment import Deployment
from tests.support.waiting import free_port

REGRESSION = {"task": {"kind": "regression"}}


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
