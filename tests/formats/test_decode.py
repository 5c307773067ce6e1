"""The decoders on arbitrary input. The general path is the oracle of the typed one."""

import json
import math

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onlinesci import limits
from onlinesci.config import make_config
from onlinesci.config.schema import FieldsConfig
from onlinesci.formats.decode import Decoder
from onlinesci.formats.typed import typed_covariates
from onlinesci.records import REASONS, Covariate, Label, Rejected, Skipped
from tests.support.engines import Run

START = {"threshold": {"initial": 0.5, "step": 0.1}}
SECTIONS = {
    "regression": {"task": {"kind": "regression"}} | START,
    "classification": {"task": {"kind": "classification"}} | START,
    "testing": {"task": {"kind": "testing"}, "join": {"clock": "field"}} | START,
    "by_prediction": {
        "task": {"kind": "regression"},
        "select": {"rule": "by_prediction", "at_least": 0},
    }
    | START,
    "feature": {
        "task": {"kind": "regression", "score": "gaussian"},
        "select": {"rule": "feature", "feature": "scale", "at_least": 0},
    }
    | START,
    "quantiles": {"task": {"kind": "regression"}, "fields": {"lower": "lower", "upper": "upper"}}
    | START,
    "ridge": {"task": {"kind": "regression"}, "model": {"kind": "ridge"}} | START,
}


class Record:
    def key(self):
        return None

    def headers(self):
        return None


def decode(name, values, labels=False):
    values = [v if isinstance(v, bytes | None) else json.dumps(v).encode() for v in values]
    decoder = Decoder(make_config(SECTIONS[name]), labels)
    items = decoder.decode(values, [Record()] * len(values))
    plainly = [decoder.decode_plainly(value, Record()) for value in values]
    assert list(map(fields_of, items)) == list(map(fields_of, plainly))
    return items


def fields_of(item):
    return repr(msgspec.structs.astuple(item))


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6)
anything = st.recursive(
    scalars,
    lambda inner: st.lists(inner) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)
numbers = st.floats(0, 1) | st.floats(-1e100, 1e100) | st.sampled_from([1e100, -1e100, 5e-324])
usual = st.fixed_dictionaries(
    {
        "event_id": st.sampled_from(["a", "b", "c", 4, 5]),
        "time": st.integers(0, 10**13),
        "prediction": numbers,
        "lower": numbers,
        "upper": numbers,
        "probability": st.floats(0, 1),
        "probabilities": st.floats(0, 1).map(lambda p: {"0": p, "1": 1 - p}),
        "features": st.lists(numbers, min_size=2, max_size=2),
        "label": st.sampled_from([0, 1]) | numbers,
    },
    optional={"scale": numbers, "stream": st.sampled_from(["x", 1])},
)
names = st.sampled_from(["event_id", *FieldsConfig.__struct_fields__])
changes = st.dictionaries(names, anything, max_size=2)
documents = usual | st.builds(lambda a, b: a | b, usual, changes)
values = st.lists(documents | documents | anything | st.binary(max_size=30), max_size=6)


@pytest.mark.parametrize("name", SECTIONS)
@settings(max_examples=60)
@given(covariates=values, labels=values)
def test_no_input_crashes_or_gives_a_threshold_that_is_not_finite(name, covariates, labels):
    items = decode(name, covariates) + decode(name, labels, labels=True)
    assert all(isinstance(item, Covariate | Label | Rejected | Skipped) for item in items)
    run = Run(SECTIONS[name]).feed(*items).crash()
    assert set(run.rejected) <= set(REASONS)
    assert all(math.isfinite(status.threshold) for status in run.engine.status())
    for made in run.sets:
        assert msgspec.json.decode(msgspec.json.encode(made), type=dict) == msgspec.to_builtins(
            made
        )


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("regression", b"", "malformed"),
        ("regression", b'{"event_id": "a", "prediction": 1} trailing', "malformed"),
        ("regression", b'{"event_id": "\xff", "prediction": 1}', "malformed"),
        ("regression", [1], "malformed"),
        ("regression", b'{"x":' + b"[" * 5000 + b"]" * 5000 + b"}", "too_large"),
        (
            "regression",
            {"event_id": "a", "prediction": 1, "x": "x" * limits.RECORD_BYTES},
            "too_large",
        ),
        ("regression", {"prediction": 1}, "bad_id"),
        ("regression", {"event_id": "x" * 1025, "prediction": 1}, "bad_id"),
        ("regression", {"event_id": "a", "stream": [], "prediction": 1}, "bad_stream"),
        ("regression", {"event_id": "a", "prediction": None}, "bad_prediction"),
        ("regression", {"event_id": "a", "prediction": math.nan}, "bad_prediction"),
        ("regression", {"event_id": "a", "prediction": "inf"}, "bad_prediction"),
        ("regression", {"event_id": "a", "prediction": True}, "bad_prediction"),
        ("regression", {"event_id": "a", "prediction": 1, "scale": -1}, "bad_prediction"),
        ("quantiles", {"event_id": "a", "prediction": 1, "lower": 0}, "bad_prediction"),
        ("quantiles", {"event_id": "a", "lower": "low", "upper": 1}, "bad_prediction"),
        ("testing", {"event_id": "a", "probability": 1.01}, "bad_probabilities"),
        ("classification", {"event_id": "a", "probabilities": {"x": -0.1}}, "bad_probabilities"),
        ("ridge", {"event_id": "a"}, "bad_features"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_covariate_is_refused_with_its_reason(name, value, reason):
    assert decode(name, [value])[0].reason == reason


@pytest.mark.parametrize("name", ["regression", "classification"])
@pytest.mark.parametrize("label", [math.nan, [1.0, 2.0], {"x": 1}, ""])
def test_a_nan_or_vector_label_is_refused(name, label):
    assert decode(name, [{"event_id": "a", "label": label}], True)[0].reason == "bad_label"


@pytest.mark.parametrize("prediction", [{}, {"prediction": None}, {"prediction": 2}])
def test_a_quantile_forecast_needs_no_prediction_and_its_ends_may_cross(prediction):
    document = {"event_id": "a", "lower": 3, "upper": 1} | prediction
    [item] = decode("quantiles", [document])
    assert (item.prediction, item.lower, item.upper) == (prediction.get("prediction"), 3, 1)
    quick = typed_covariates(make_config(SECTIONS["quantiles"]))
    for [found] in (quick.read([json.dumps(document)]), quick.convert([document])):
        assert fields_of(found) == fields_of(item)


@pytest.mark.parametrize("zero", [0, 0.0, "0"])
def test_a_scale_of_zero_is_passed_on(zero):
    assert decode("regression", [{"event_id": "a", "prediction": 1, "scale": zero}])[0].scale == 0


def test_an_id_or_a_class_is_the_same_as_a_number_and_as_text():
    items = decode("classification", [{"event_id": v, "label": v} for v in (42, 42.0, "42")], True)
    assert {(item.id, item.value) for item in items} == {("42", "42")}
