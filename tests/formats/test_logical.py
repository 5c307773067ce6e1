"""Values as Kafka Connect, Debezium and MongoDB write them when nothing is configured."""

import base64
import json
from dataclasses import dataclass

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onlinesci.config import make_config
from onlinesci.formats.decode import Decoder
from onlinesci.formats.documents import Documents
from onlinesci.formats.registry import open_registry
from onlinesci.records import Covariate, Label, Rejected, Skipped, same_class
from tests.producers import support
from tests.producers.support import EVERY_EVENT, avro_record, serializer
from tests.released import pins
from tests.released.deployments import restored
from tests.support.deployment import merged
from tests.support.registry import Registry

CONNECT, TIME = "org.apache.kafka.connect.data.", "io.debezium.time."
CENTS = {"type": "bytes", "name": f"{CONNECT}Decimal", "parameters": {"scale": "2"}}
VARIABLE = {"type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}
TEXT = {"type": "string"}
DEBEZIUM = {"envelope": "debezium"}
CLASSES = {"task": {"kind": "classification"}}
EVENT = {"event_id": "a", "prediction": 1.5}


@dataclass
class Record(support.Record):
    def value(self):
        return self.data

    def topic(self):
        return "labels"


@pytest.fixture
def registry():
    with Registry() as running:
        yield running


def decoder(labels=False, url=None, task=EVERY_EVENT, **sections):
    config = make_config(merged(task, sections, {"registry": {"url": url}} if url else {}))
    return Decoder(config, labels, open_registry(config))


def read(value, key=None, mended=None, **options):
    """`mended` says whether the first release read it otherwise."""
    record = Record(*(json.dumps(v).encode() if isinstance(v, dict) else v for v in (value, key)))
    reader = decoder(**options)
    [item] = reader.decode([record.data], [record])
    plain = reader.decode_plainly(record.data, record)
    assert msgspec.structs.astuple(item) == msgspec.structs.astuple(plain)
    assert mended is None or bool(reader.mended([record])) == mended
    return plain


def struct(**columns):
    """Each column is its schema and its value."""
    fields = [{"field": name, **schema} for name, (schema, _) in columns.items()]
    return {"type": "struct", "fields": fields}, {name: v for name, (_, v) in columns.items()}


def wrapped(**columns):
    return dict(zip(("schema", "payload"), struct(**columns), strict=True))


def change(**columns):
    return wrapped(after=struct(**columns), op=(TEXT, "c"))


@pytest.mark.parametrize(
    ("column", "number"),
    [
        ((CENTS, "E6E="), 50.25),
        ((CENTS, "1234"), -26588.24),
        ((CENTS, "AA=="), 0),
        ((CENTS, 50.25), 50.25),  # under decimal.format=NUMERIC
        ((VARIABLE, {"scale": 3, "value": "1234"}), -2658.824),
        ((VARIABLE, {"scale": -2, "value": "AQ=="}), 100),
    ],
)
def test_a_decimal_is_its_number_wherever_it_is_read(column, number):
    message = change(event_id=(TEXT, "a"), label=column)
    altered = not isinstance(column[1], float)
    assert read(message, labels=True, format=DEBEZIUM, mended=altered) == Label("a", number)
    paths = {"id": "after.event_id", "label": "after.label"}
    assert read(message, labels=True, fields=paths) == Label("a", number)
    row = wrapped(event_id=column, stream=column, prediction=column, x=column)
    assert read(row) == Covariate(str(number), str(number), prediction=number)
    assert read(row, wrapped(k=column), fields={"id": "@key.k"}).id == str(number)
    modelled = {"model": {"kind": "ridge"}, "fields": {"features": ["x"]}}
    assert read(row, **modelled).features == [number]
    array = {"type": "array", "items": column[0]}, [column[1], None]
    found = read(wrapped(event_id=(TEXT, "a"), features=array), model={"kind": "ridge"})
    assert json.dumps(found.features) == json.dumps([number, None])


@pytest.mark.parametrize(
    ("name", "count", "text"),
    [
        (f"{TIME}Date", 20475, "2026-01-22"),
        (f"{CONNECT}Date", -1, "1969-12-31"),
        (f"{CONNECT}Timestamp", 1500, "1970-01-01T00:00:01.500000Z"),
        (f"{TIME}Timestamp", 1769040000000, "2026-01-22T00:00:00Z"),
        (f"{TIME}MicroTimestamp", -1, "1969-12-31T23:59:59.999999Z"),
        (f"{TIME}NanoTimestamp", 1769040000000000001, "2026-01-22T00:00:00.000000001Z"),
        (f"{TIME}ZonedTimestamp", "2026-01-22T00:00:00Z", "2026-01-22T00:00:00Z"),
        (f"{TIME}MicroTime", 3_600_000_000, "01:00:00"),
    ],
)
def test_a_date_or_a_time_is_read_in_its_own_unit(registry, name, count, text):
    column = {"name": name}, count
    row = change(event_id=column, stream=column, time=column, prediction=({}, 1.5))
    assert read(row, format=DEBEZIUM, mended=count != text) == Covariate(text, text, text, 1.5)
    key = {"schema": column[0], "payload": count}
    assert read(EVENT, key, fields={"id": "@key"}).id == text

    kind = {"type": "string" if count == text else "long", "connect.name": name}
    schema = avro_record("Row", event_id=kind, time=["null", kind], prediction="double", x=kind)
    values = {"event_id": count, "time": count, "prediction": 1.5, "x": count}
    data, _ = serializer(registry.url, schema)(values)
    assert read(data, url=registry.url) == Covariate(text, time=text, prediction=1.5)
    modelled = {"model": {"kind": "ridge"}, "fields": {"features": ["x"]}}
    assert read(data, url=registry.url, **modelled).features == [count]


def test_a_day_lasts_a_day_on_the_field_clock():
    days = [({"name": f"{TIME}Date"}, day) for day in (20475, 20476.0, "20477")]
    items = [read(wrapped(event_id=day, time=day, prediction=({}, 1))) for day in days]
    assert decoder().field_clocks(items) == [day * 86_400_000 for day in (20475, 20476, 20477)]


def test_avro_has_a_variable_scale_in_a_type_that_is_named_once(registry):
    variable = avro_record(VARIABLE["name"], scale="int", value="bytes")
    row = avro_record("Value", event_id="string", other=variable, label=["null", VARIABLE["name"]])
    schema = avro_record("Envelope", before=["null", row], after=["null", "Value"], op="string")
    number = {"scale": 2, "value": base64.b64decode("1234")}
    after = {"event_id": "a", "other": number, "label": number}
    data, _ = serializer(registry.url, schema)({"before": None, "after": after, "op": "c"})
    found = read(data, labels=True, url=registry.url, format=DEBEZIUM, mended=True)
    assert found == Label("a", -26588.24)


def test_a_json_column_is_opened():
    column = {"type": "string", "name": "io.debezium.data.Json"}, '{"a": 0.25, "b": 0.75}'
    found = read(wrapped(event_id=(TEXT, "e"), probabilities=column), task=CLASSES, mended=True)
    assert found.probabilities == {"a": 0.25, "b": 0.75}


def test_base64_with_no_scale_is_no_number_where_that_shows():
    def label(before=None, **row):
        message = {"op": "u", "before": before, "after": {"event_id": "1234", **row}}
        return read(message, labels=True, format=DEBEZIUM)

    for found in (
        label(label="E6E="),
        label(label="1234", forecast="E6E="),
        label(label="12e4", before={"label": "E6E="}),
    ):
        assert found.reason == "bad_label" and "schemas.enable=true" in found.detail
    assert label(label="1234", forecast="50.25") == Label("1234", 1234)  # the string mode
    assert label(label={"scale": 2, "value": "1234"}) == Label("1234", -26588.24)
    for schema in ({"type": "bytes"}, CENTS | {"parameters": {}}):
        found = read(wrapped(event_id=(TEXT, "a"), label=(schema, "1234")), labels=True)
        assert found.reason == "bad_label"


def test_a_value_out_of_range_matters_only_where_it_is_read(registry):
    stamp = {"type": "long", "logicalType": "timestamp-micros"}
    schema = avro_record("Row", event_id="string", prediction="double", until=stamp)
    data, _ = serializer(registry.url, schema)(EVENT | {"until": 2**63 - 1})
    infinity = {"name": f"{TIME}MicroTimestamp"}, 9223372036825200000
    row = wrapped(event_id=(TEXT, "a"), prediction=({}, 1.5), until=infinity)
    for message in (data, row):
        found = read(message, url=registry.url, mended=message is data)
        assert found == Covariate("a", prediction=1.5)
        found = read(message, url=registry.url, fields={"time": "until"})
        assert found.reason == "bad_time" and "cannot be read" in found.detail


def test_a_record_that_unfolds_to_too_many_values_is_refused(registry):
    days = {"type": "array", "items": {"name": f"{TIME}Date"}}, [1] * 200_000
    mongo = {"event_id": "a", "features": [{"$date": 1}] * 200_000}
    schema = avro_record("Rows", rows={"type": "array", "items": avro_record("Row", on="boolean")})
    avro, _ = serializer(registry.url, schema)({"rows": [{"on": True}] * 300_000})
    for message in (wrapped(days=days), mongo, avro):
        assert read(message, url=registry.url, model={"kind": "ridge"}).reason == "too_large"


def test_no_schema_raises():
    leaves = st.sampled_from(
        [None, True, 7, 1e400, "x", "1234", "bytes", CENTS["name"], VARIABLE["name"], f"{TIME}Date"]
    )
    keys = st.sampled_from(["name", "type", "fields", "items", "parameters", "scale", "value"])
    odd = st.recursive(leaves, lambda inner: st.lists(inner) | st.dictionaries(keys, inner))

    @given(st.dictionaries(keys, odd), odd)
    def check(schema, value):
        found = read(wrapped(event_id=(TEXT, "a"), label=(schema, value)), labels=True)
        assert value is None or isinstance(found, Label | Rejected)

    check()


def test_mongodbs_types_are_read():
    document = {
        "_id": {"$oid": "65b0"},
        "event_id": {"$numberLong": "9007199254740993"},
        "time": {"$date": 1769040000000},
        "prediction": {"$numberDecimal": "50.25"},
    }
    expected = Covariate("9007199254740993", time="2026-01-22T00:00:00Z", prediction=50.25)
    message = {"op": "c", "after": json.dumps(document)}
    assert read(message, format=DEBEZIUM, mended=True) == expected
    for time in ({"$numberLong": "1769040000000"}, "2026-01-22T00:00:00Z"):
        assert read(document | {"time": {"$date": time}}) == expected
    for path in ("_id", "_id.$oid", "@key.id"):
        assert read(document, {"id": '{"$oid": "65b0"}'}, fields={"id": path}).id == "65b0"
    features = {"event_id": "a", "features": {"x": {"$numberInt": "3"}}}
    assert read(features, model={"kind": "ridge"}).features == {"x": 3}
    assert read(EVENT | {"prediction": {"$numberDouble": "NaN"}}).reason == "bad_prediction"


def test_a_default_that_stands_in_for_null_is_told_from_the_schema(registry):
    config = make_config(EVERY_EVENT | {"format": DEBEZIUM, "registry": {"url": registry.url}})
    documents = Documents(config, open_registry(config))

    def default(data):
        return documents.default_for_null(data, Record(data), "label")

    def in_json(schema):
        return default(json.dumps(change(label=(schema, 0.0))).encode())

    assert in_json({"optional": True, "default": 0.0}) == 0
    assert in_json(CENTS | {"optional": True, "default": "E6E="}) == 50.25
    assert in_json({"optional": False, "default": 0.0}) is None
    assert in_json({"optional": True}) is None
    assert default(b'{"op": "c", "after": {"label": 0}}') is None
    row = avro_record("Value", label=[{"type": "double", "connect.default": 0.0}, "null"])
    write = serializer(registry.url, avro_record("Envelope", after=["null", row], op="string"))
    assert default(write({"after": {"label": 0.0}, "op": "c"})[0]) == 0


def test_an_id_is_looked_up_in_the_context_of_its_subject(registry):
    serializer(registry.url, avro_record("Other", x="long"))({"x": 1})  # has the same id
    with Registry() as context:
        registry.contexts["forecasts-value"] = context
        schema = avro_record("Row", event_id="string", prediction="double")
        data, _ = serializer(context.url, schema)(EVENT)
        found = read(data, url=registry.url, topics={"covariates": "forecasts"}, mended=True)
    assert found == Covariate("a", prediction=1.5)
    data, _ = serializer(registry.url, schema)(EVENT)
    assert read(data, url=registry.url, topics={"covariates": "forecasts"}, mended=False) == found


def test_framing_is_read_with_no_registry_where_the_bytes_allow(registry):
    frame, by_key = b"\0\0\0\0\7", {"id": "@key"}
    framed = frame + json.dumps(EVENT).encode()
    assert read(framed, mended=True) == read(EVENT, mended=False)
    for kind, key in [("string", "ab"), ("string", "é" * 40), ("long", 7), ("long", 123456)]:
        data, _ = serializer(registry.url, {"type": kind}, part="key")(key)
        assert read(EVENT, data, fields=by_key, mended=True).id == str(key)
    assert read(EVENT, frame + b'"ab"', fields=by_key).id == "ab"
    assert read(EVENT, frame + b'{"id": 7}', fields={"id": "@key.id"}).id == "7"
    assert read(framed, frame + b"2", fields=by_key).id == "2"  # in Avro, that is 25
    for value, key in [(EVENT, frame + b"2"), (EVENT, frame + b"\2a\2b"), (frame + b"\2a", b"k")]:
        assert "set registry.url" in read(value, key, fields=by_key).detail


def test_probabilities_may_be_a_list_of_scores():
    scores = [{"label": "a", "score": 0.9}, {"label": 1, "score": 0.1}]
    for given_as in (scores, [scores]):
        found = read({"event_id": "e", "probabilities": given_as}, task=CLASSES, mended=True)
        assert found.probabilities == {"a": 0.9, "1": 0.1}
    batch = {"event_id": "e", "probabilities": [scores, scores]}
    found = read(batch, task=CLASSES, format={"batched": True})
    assert [one.probabilities for one in found.items] == [{"a": 0.9, "1": 0.1}] * 2
    twice = read({"event_id": "e", "probabilities": scores * 2}, task=CLASSES)
    assert "the same label" in twice.detail


@pytest.mark.parametrize("label", ["1.0", "1\n"])
def test_a_label_may_be_spelled_loosely(label):
    message = {"event_id": "a", "label": label}
    assert read(message, labels=True).value == 1
    assert same_class(read(message, labels=True, task={"task": {"kind": "testing"}}).value) == "1"


def test_the_audit_of_a_run_that_misread_a_decimal_is_partial(broker, tmp_path, monkeypatch):
    """The first release saw only the payload, so it would have run the same on this input."""
    pin = pins.read("deployments", "regression-tuned")
    labels = pin["topics"]["labels"] = list(map(list, pin["topics"]["labels"]))
    for record in labels[len(labels) * 3 // 4 :]:
        label = json.loads(record[4])
        message = wrapped(event_id=(TEXT, label["event_id"]), label=(CENTS, str(label["label"])))
        record[4] = json.dumps(message).encode()
    monkeypatch.setattr(pins, "read", lambda *_: pin)
    with restored(broker, tmp_path, "regression-tuned") as (deployment, _):
        said = deployment.command("replay", "--verify").stdout
    assert "Verified in part" in said and "Debezium" in said


@pytest.mark.parametrize("labels", [False, True])
def test_the_deletion_of_an_unwrapped_row_is_skipped(labels):
    deletion = wrapped(event_id=(TEXT, "a")) | {"payload": None}
    assert isinstance(read(deletion, labels=labels, mended=True), Skipped)
