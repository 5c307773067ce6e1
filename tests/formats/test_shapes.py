"""Messages that are not one forecast or one label, through the decoder and the engine."""

import json

import pytest

from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.compose import Composer
from onlinesci.formats.decode import Decoder
from onlinesci.formats.rows import make_setup
from onlinesci.records import Covariate, Label, Rejected, Skipped

BASE = {"task": {"kind": "regression", "scale": 1}, "threshold": {"initial": 2.0, "step": 0.01}}
BATCHED = {"format": {"batched": True}}
ONE_TOPIC = {"topics": {"covariates": "log", "labels": "log"}}


class Record:
    def __init__(self, headers=None):
        self._headers = [(name, value.encode()) for name, value in dict(headers or {}).items()]

    def key(self):
        return None

    def headers(self):
        return self._headers


def configured(**sections):
    return make_config(BASE | sections)


def read(config, labels, *documents, headers=None):
    values = [d if isinstance(d, bytes) else json.dumps(d).encode() for d in documents]
    return Decoder(config, labels).decode(values, [Record(headers)] * len(values))


def joined(config, items):
    engine, lane = Engine(make_setup(config, outcomes=True)), Lane()
    lane.extend(items, list(range(len(items))), [None] * len(items))
    engine.feed(lane, 0)
    effects, counts = engine.take_effects(), engine.counts
    assert (effects.rejected, counts.duplicate_covariates, counts.duplicate_labels) == ([], 0, 0)
    return effects.outcomes


@pytest.mark.parametrize("event_id", ["event_id", ["target", "h"]])
def test_one_label_settles_every_horizon_of_its_target(event_id):
    config = configured(fields={"id": event_id, "join_on": "target", "stream": ["series", "h"]})
    forecasts = [
        {"event_id": f"{t}-{h}", "target": t, "h": h, "series": "FR", "prediction": 1}
        for t in range(20)
        for h in (3, 2, 1)
    ]
    labels = [{"target": t, "label": 1} for t in range(20)]
    outcomes = joined(config, read(config, False, *forecasts) + read(config, True, *labels))
    assert len(outcomes) == 60
    assert {outcome.stream for outcome in outcomes} == {"FR|1", "FR|2", "FR|3"}


def test_the_quick_path_reads_the_group():
    config = configured(fields={"join_on": "target"})
    assert read(config, False, {"event_id": 1, "target": 5, "prediction": 1})[0].group == "5"


def test_ids_that_are_times_join_across_offsets():
    config = configured()
    forecast = read(config, False, {"event_id": "2025-11-03T02:00:00+02:00", "prediction": 1})
    label = read(config, True, {"event_id": "2025-11-03T00:00:00+00:00", "label": 1})
    assert len(joined(config, forecast + label)) == 1


def test_each_selection_gets_its_own_feature():
    rules = {name: {"rule": "feature", "feature": name, "at_least": 1} for name in "ab"}
    config = configured(selections=rules)
    items = read(config, False, {"event_id": 1, "prediction": 1, "a": 0, "features": {"b": 2}})
    items += read(config, True, {"event_id": 1, "label": 1})
    assert [outcome.selection for outcome in joined(config, items)] == ["b"]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("outputs.0.data", {"outputs": [{"data": [5, 50, 500]}]}),
        ("outputs.0.data", {"outputs": [{"shape": [3, 1], "data": [5, 50, 500]}]}),
        ("outputs.0.data.*.1", {"outputs": [{"shape": [3, 2], "data": [0, 5, 0, 50, 0, 500]}]}),
        ("predictions", {"predictions": [5, 50, 500]}),
        ("predictions.*.mean", {"predictions": [{"mean": 5}, {"mean": 50}, {"mean": 500}]}),
        ("data.ndarray", {"data": {"ndarray": [[5], [50], [500]]}}),
        ("data.tensor", {"data": {"tensor": {"shape": [3, 1], "values": [5, 50, 500]}}}),
    ],
)
def test_a_batch_is_one_event_for_each_prediction(path, message):
    config = configured(fields={"id": "id", "prediction": path, "label": "truth"}, **BATCHED)
    items = read(config, False, {"id": 7} | message)
    items += read(config, True, {"id": 7, "truth": [5, 0, 0]})
    found = [(outcome.event_id, outcome.error) for outcome in joined(config, items)]
    assert found == [("7/0", 0), ("7/1", 1), ("7/2", 1)]


def test_flat_probabilities_are_cut_into_rows():
    message = {"event_id": 7, "outputs": [{"shape": [2, 2], "data": [0.9, 0.1, 0.3, 0.7]}]}
    start = {"threshold": {"initial": 0.5}} | BATCHED
    fields = {"probabilities": "outputs.0.data"}
    config = configured(task={"kind": "classification"}, fields=fields, **start)
    rows = [event.probabilities for event in read(config, False, message)[0].items]
    assert rows == [{"0": 0.9, "1": 0.1}, {"0": 0.3, "1": 0.7}]
    config = configured(task={"kind": "testing"}, fields={"probability": "outputs.0"}, **start)
    assert [event.probability for event in read(config, False, message)[0].items] == [0.1, 0.7]
    message["outputs"][0]["shape"] = [3, 2]
    assert "has 4 values, and its shape is [3, 2]" in read(config, False, message)[0].detail


def test_a_batch_shares_its_scalars_and_refuses_unequal_arrays():
    config = configured(task={"kind": "regression"}, **BATCHED)
    good = {"event_id": 7, "stream": "FR", "prediction": [1, None, 3], "scale": 2}
    batch, uneven = read(config, False, good, good | {"scale": [1, 2]})
    assert batch.items == [
        Covariate("7/0", "FR", None, 1, 2),
        Rejected("bad_prediction", "at index 1: prediction is missing or null"),
        Covariate("7/2", "FR", None, 3, 2),
    ]
    assert "prediction has 3, scale has 2" in uneven.detail


def test_an_array_in_place_of_a_number_names_the_setting():
    message = {"event_id": 7, "prediction": [5, 50], "label": [5, 0]}
    for labels in (False, True):
        assert "format.batched" in read(configured(), labels, message)[0].detail


def test_a_batch_has_one_time_under_the_field_clock():
    config = configured(join={"clock": "field"}, **BATCHED)
    message = {"event_id": 7, "prediction": [5, 50]}
    items = read(config, False, message | {"time": "1970-01-01T00:00:01Z"}, message)
    assert Decoder(config, False).field_clocks(items)[0] == 1000
    assert [item.reason for item in items[1].items] == ["bad_time"] * 2


def test_a_null_label_is_not_yet_known_and_a_missing_one_is_a_fault():
    null, missing = read(configured(), True, {"event_id": 1, "label": None}, {"event_id": 1})
    assert (null, missing.reason) == (Skipped(), "bad_label")


@pytest.mark.parametrize("envelope", ["none", "debezium"])
def test_a_row_joins_when_its_label_is_filled_in(envelope):
    config = configured(format={"envelope": envelope}, **ONE_TOPIC)
    rows = [{"event_id": 1, "prediction": 5, "label": label} for label in (None, None, 50)]
    if envelope == "debezium":
        rows = [{"op": op, "after": row} for op, row in zip("cuu", rows, strict=True)]
    assert [outcome.error for outcome in joined(config, read(config, None, *rows))] == [1]


def test_one_topic_tells_requests_forecasts_and_labels_apart():
    config = configured(**ONE_TOPIC)
    bodies = {"instances": [[1]]}, {"features": [1]}, {"prediction": 5}, {"label": 5}, {"typo": 5}
    *items, unknown = read(config, None, *({"event_id": 1} | body for body in bodies))
    assert items == [Skipped(), Skipped(), Covariate("1", prediction=5), Label("1", 5)]
    assert "neither prediction nor label" in unknown.detail


def test_a_role_decides_whatever_the_fields():
    roles = {"covariate_role": "response", "label_role": "feedback"}
    config = configured(fields={"role": "@header.ce-type"}, format=roles, **ONE_TOPIC)
    body = {"event_id": 1, "prediction": 5, "label": 6}
    assert read(config, None, body, headers={"ce-type": "response"})[0].prediction == 5
    assert read(config, None, body, headers={"ce-type": "feedback"}) == [Label("1", 6)]
    assert read(config, None, b"\xff", headers={"ce-type": "request"}) == [Skipped()]
    assert "fields.role" in read(config, None, body)[0].detail


@pytest.mark.parametrize(
    "sections",
    [
        {"fields": {"role": "kind"}},
        {"format": {"label_role": "truth"}},
        {"fields": {"role": "kind"}, "format": {"label_role": "truth"}} | ONE_TOPIC,
    ],
)
def test_half_a_role_is_refused(sections):
    with pytest.raises(OnlineSCIError, match=r"fields\.role"):
        configured(**sections)


@pytest.mark.parametrize("role", [None, "kind", "@header.kind"])
def test_what_is_published_reads_back_and_shares_a_key_with_its_label(role):
    fields = {"id": ["s", "t", "h"], "join_on": ["s", "t"], "stream": ["s", "h"]}
    fields |= {"prediction": "outputs.0.data"} | ({"role": role} if role else {})
    roles = {"covariate_role": "x", "label_role": "y"} if role else {}
    config = configured(fields=fields, format={"batched": True} | roles, **ONE_TOPIC)
    composer = Composer(config, late_labels=False)
    items = Covariate("FR|9|2", "FR|2", prediction=5, group="FR|9"), Label("FR|9", 6)
    sent = composer.covariate(items[0]), composer.label(items[1], "default", 0)
    for item, (value, key, headers) in zip(items, sent, strict=True):
        assert (read(config, None, value, headers=headers), key) == ([item], b"FR")
