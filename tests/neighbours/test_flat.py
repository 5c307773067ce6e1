"""The flat layout, wherever sets are written."""

import json

import pytest
from msgspec.structs import replace

from onlinesci.config import make_config
from onlinesci.errors import InputError
from onlinesci.formats.encode import Encoders
from onlinesci.records import Interval, Outcome, PredictionSet
from tests.faust_apps.support import Hosted
from tests.producers.support import EVERY_EVENT
from tests.support.deployment import Deployment, merged

FLAT = merged(EVERY_EVENT, {"format": {"layout": "flat"}})
MADE = PredictionSet("e", "FR", None, Interval(1.0, None), 2.0, None, 0.8, 0.1, 0, None)


def payload(data):
    return json.loads(data)["payload"]


@pytest.fixture
def encoders():
    return Encoders(make_config(FLAT), "sets", "outcomes")


def test_each_field_of_a_message_has_a_column(encoders):
    expired = Outcome("e", "FR", "expired", MADE.set, None, None, 0, 5)
    for message, data in ((MADE, encoders.sets(MADE)), (expired, encoders.outcomes(expired))):
        row = payload(data)
        assert set(message.__struct_fields__) - row.keys() == {"set"}
        assert (row["set_lower"], row["set_upper"]) == (1.0, None)
        for column in json.loads(data)["schema"]["fields"]:
            assert column["optional"] or row[column["field"]] is not None
    assert payload(encoders.set_key(MADE)) == {"stream": "FR", "event_id": "e", "selection": ""}
    assert payload(encoders.outcome_key(expired)) == payload(encoders.set_key(MADE))


@pytest.mark.parametrize(
    ("time", "at_ms"),
    [
        ("2019-01-27T07:00:00+01:00", 1_548_568_800_000),
        (1_548_568_800, 1_548_568_800_000),
        (1_548_568_800_000_000, 1_548_568_800_000),
        ("week 4", None),
        (-9 * 10**13, None),
    ],
)
def test_a_time_becomes_a_timestamp_if_it_can_and_is_kept_as_text(encoders, time, at_ms):
    row = payload(encoders.sets(replace(MADE, time=time)))
    assert (row["time"], row["time_text"]) == (at_ms, str(time))


def test_other_outputs_are_refused():
    sections = {"format": {"output": "json_schema"}, "registry": {"url": "http://127.0.0.1:1"}}
    with pytest.raises(InputError, match=r'needs format.output "json" or "avro"'):
        make_config(merged(FLAT, sections))


def test_state_goes_on_under_the_flat_layout(broker, tmp_path):
    with Deployment(broker, tmp_path, EVERY_EVENT) as d:
        d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
        d.send(d.covariates, {"event_id": 1, "prediction": 5})
        d.flush()
        d.catch_up()

        rows, outcomes, replayed = (f"{d.name}-{name}" for name in ("rows", "ends", "replayed"))
        d.configure(FLAT | {"topics": {"output": rows, "outcomes": outcomes}})
        d.send(d.covariates, {"event_id": 2, "prediction": 6}, key=None)
        d.send(d.labels, {"event_id": 1, "label": 5.5})
        d.flush()
        d.catch_up()
        d.command("replay", "--out", tmp_path / "replay", "--output-topic", replayed)

        def found(topic, column):
            return [
                (payload(m.key())["event_id"], payload(m.value())[column]) for m in d.read(topic)
            ]

        assert found(rows, "prediction") == [("2", 6)]
        assert found(outcomes, "label") == [("1", 5.5)]
        assert found(replayed, "prediction") == [("1", 5), ("2", 6)]


def test_a_faust_app_writes_the_same_rows_and_keys(broker, tmp_path):
    with Hosted(broker, tmp_path, FLAT) as d:
        outcomes = f"{d.name}-outcomes"
        d.configure({"topics": {"outcomes": outcomes}})
        d.send(d.covariates, {"event_id": "e", "stream": "FR", "prediction": 5})
        d.send(d.labels, {"event_id": "e", "label": 5.5})
        d.flush()
        app = d.host()
        app.wait_total("settled", 1)
        app.stop()
        for topic in (d.output, outcomes):
            (record,) = d.read(topic)
            assert payload(record.key()) == {"stream": "FR", "event_id": "e", "selection": ""}
            assert payload(record.value())["set_upper"] == 7
