"""Protobuf both ways, with protoc's classes and confluent-kafka's serializers opposite."""

import subprocess
import sys
from pathlib import Path

import msgspec
import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pb2, message_factory
from hypothesis import given
from hypothesis import strategies as st

from onlinesci.config import make_config
from onlinesci.errors import InputError
from onlinesci.formats.decode import Decoder
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.formats.encode import Encoders
from onlinesci.formats.registry import open_registry
from onlinesci.records import (
    Classes,
    Covariate,
    Interval,
    Label,
    Outcome,
    PredictionSet,
    Rejected,
    Skipped,
)
from tests.producers.support import BY_TOPIC, EVERY_EVENT, Record
from tests.support.deployment import merged
from tests.support.registry import Registry

SCHEMAS = Path(__file__).parents[2] / "schemas"
PLACE = 'syntax = "proto3"; package geo; message Place { string zone = 1; }'
SHOP = """
syntax = "proto3";
package shop;
import "geo/place.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";

message Forecast {
  int64 event_id = 1;
  double prediction = 2;
  google.protobuf.Timestamp time = 3;
  geo.Place place = 4;
  google.protobuf.Struct features = 5;
  map<string, double> probabilities = 6;
}
message Truths {
  message Plain { string event_id = 1; double label = 2; }
  message Flag { string event_id = 1; bool label = 2; }
  message Maybe { string event_id = 1; optional double label = 2; }
  message Wrapped { string event_id = 1; google.protobuf.DoubleValue label = 2; }
  message Named { string event_id = 1; Kind label = 2; enum Kind { OK = 0; FRAUD = 1; } }
  message Single { string event_id = 1; float label = 2; }
}
message Tree { repeated Tree parts = 1; }
"""
TESTING = {"task": {"kind": "testing"}}


def protoc(folder, output, *files):
    command = ["-m", "grpc_tools.protoc", "-I.", "--include_imports", f"-o{output}", *files]
    subprocess.run([sys.executable, *command], cwd=folder, check=True)
    return message_factory.GetMessages(
        descriptor_pb2.FileDescriptorSet.FromString(output.read_bytes()).file
    )


@pytest.fixture(scope="module")
def descriptor(tmp_path_factory):
    return tmp_path_factory.mktemp("protos") / "shop.desc"


@pytest.fixture(scope="module")
def classes(descriptor):
    (descriptor.parent / "geo").mkdir()
    (descriptor.parent / "geo" / "place.proto").write_text(PLACE)
    (descriptor.parent / "shop.proto").write_text(SHOP)
    found = protoc(descriptor.parent, descriptor, "shop.proto")
    for nested in found["shop.Truths"].DESCRIPTOR.nested_types:
        found[nested.name] = message_factory.GetMessageClass(nested)
    return found


@pytest.fixture(scope="module")
def url():
    with Registry() as registry:
        yield registry.url


def reading(labels, url=None, task=EVERY_EVENT, **sections):
    config = make_config(merged(task, sections, {"registry": {"url": url}} if url else {}))
    decoder = Decoder(config, labels, open_registry(config))

    def read(record):
        record = record if isinstance(record, Record) else Record(record)
        [item] = decoder.decode([record.data], [record])
        plain = decoder.decode_plainly(record.data, record)
        assert msgspec.structs.astuple(item) == msgspec.structs.astuple(plain)
        return plain

    return read


def serialized(url, message, part="value", **settings):
    """confluent-kafka registers a descriptor, where Java registers text."""
    client, headers = SchemaRegistryClient({"url": url}), []
    serialize = ProtobufSerializer(type(message), client, BY_TOPIC | settings)
    return Record(serialize(message, SerializationContext("t", part, headers)), None, headers)


def as_text(url, text, subject="shop", references=()):
    client = SchemaRegistryClient({"url": url})
    number = client.register_schema(subject, Schema(text, "PROTOBUF", list(references)))
    return b"\0" + number.to_bytes(4)


@pytest.fixture(scope="module")
def frame(url):
    as_text(url, PLACE, "place")
    return as_text(url, SHOP, references=[SchemaReference("geo/place.proto", "place", 1)])


def test_a_forecast_of_zero_is_read_by_every_road(url, frame, classes, descriptor):
    message = classes["shop.Forecast"](
        time={"seconds": 1548568800, "nanos": 5}, place={"zone": "FR"}
    )
    payload = message.SerializeToString()
    expected = Covariate("0", "FR", "2019-01-27T06:00:00.000000005Z", 0.0)
    fields = {"stream": "place.zone"}
    in_header = serialized(url, message, **{"schema.id.serializer": header_schema_id_serializer})
    framed = [serialized(url, message), in_header, frame + b"\0" + payload]
    assert list(map(reading(False, url, fields=fields), framed)) == [expected] * 3
    form = {"descriptor": str(descriptor), "covariate_message": "Forecast"}
    read = reading(False, fields=fields, format=form)
    assert list(map(read, [*framed, payload])) == [expected] * 4
    assert reading(True, format=form)(b'{"event_id": 0, "label": 1}') == Label("0", 1.0)


@pytest.mark.parametrize(
    ("name", "values", "task", "expected"),
    [
        ("Plain", {}, EVERY_EVENT, Label("a", 0.0)),
        ("Flag", {}, TESTING, Label("a", "false")),
        ("Maybe", {"label": 0}, EVERY_EVENT, Label("a", 0.0)),
        ("Maybe", {}, EVERY_EVENT, Skipped()),
        ("Wrapped", {"label": {}}, EVERY_EVENT, Label("a", 0.0)),
        ("Wrapped", {}, EVERY_EVENT, Skipped()),
        ("Named", {}, TESTING, Label("a", "OK")),
        ("Named", {"label": 1}, TESTING, Label("a", "FRAUD")),
    ],
)
def test_a_label_of_zero_differs_from_none(url, classes, name, values, task, expected):
    message = classes[name](event_id="a", **values)
    assert reading(True, url, task)(serialized(url, message)) == expected


def test_maps_structs_and_keys_are_read(url, classes):
    message = classes["shop.Forecast"](probabilities={"cat": 1.0, "dog": 0.0})
    message.features.update({"x": 0, "on": False, "none": None, "row": [1, "a"]})
    record = serialized(url, message)
    record.key_data = serialized(url, classes["geo.Place"](zone="FR"), "key").data
    found = reading(False, url, {"task": {"kind": "classification"}}, fields={"id": "@key.zone"})
    assert found(record) == Covariate("FR", probabilities={"cat": 1.0, "dog": 0.0})
    features = reading(False, url, model={"kind": "ridge"})(record).features
    assert features == {"x": 0, "on": False, "none": None, "row": [1, "a"]}


def test_text_as_confluents_converter_registers_it_is_read(url):
    text = """
    syntax = "proto3";
    import "confluent/meta.proto";
    import "confluent/type/decimal.proto";
    import "google/type/date.proto";
    message Value {
      google.type.Date event_id = 1;
      confluent.type.Decimal prediction = 2 [(confluent.field_meta) = {doc: "EUR"}];
      repeated TagsEntry tags = 3;
      message TagsEntry { option map_entry = true; string key = 1; string value = 2; }
    }"""
    payload = bytes.fromhex("0a0708ea0f10011816 12060a0213a11802 1a060a017a120146")
    found = reading(False, url, fields={"stream": "tags.z"})(as_text(url, text) + b"\0" + payload)
    assert found == Covariate("2026-01-22", "F", prediction=50.25)


def test_bad_records_are_refused_by_cause(url, frame, classes):
    tree = part = classes["shop.Tree"]()
    for _ in range(150):
        part = part.parts.add()
    single = classes["Single"](event_id="a", label=5).SerializeToString()
    cases = {
        frame: "framing is damaged",
        frame + b"\x01": "indexes are damaged",
        frame + b"\x02\x12": "no message at [9]",
        frame + b"\0\x11a": "does not fit its Protobuf schema",
        frame + b"\x04\x02\x00" + single: "label was written as another type",
        frame + b"\x02\x04" + tree.SerializeToString(): "nested more than 100",
        frame + b"\x02\x04" + b"\x0a\0" * 1_100_000: "past the limit of 1,048,576 values",
        as_text(url, "message {") + b"\0": "schema cannot be used: 1:",
        as_text(url, 'syntax = "proto3"; import "lost.proto";') + b"\0": "lost.proto",
    }
    read = reading(True, url)
    for data, cause in cases.items():
        assert cause in read(data).detail

    @given(st.binary())
    def check(payload):
        assert isinstance(read(frame + b"\x04\x02\x00" + payload), Label | Rejected)

    check()


def test_a_large_message_is_read_whole(url, classes):
    message = classes["shop.Forecast"](event_id=7, prediction=1.5, place={"zone": "z" * 999})
    message.features.update({f"x{n}": n for n in range(5000)})
    found = reading(False, url, model={"kind": "ridge"})(serialized(url, message))
    assert found.features == {f"x{n}": n for n in range(5000)}


def test_a_failure_to_run_protoc_refuses_no_record(url, frame, monkeypatch):
    read = reading(False, url)
    with monkeypatch.context() as patch:
        patch.setattr("tempfile.tempdir", "/no/such/folder")
        with pytest.raises(RegistryUnavailableError, match="/no/such/folder"):
            read(frame + b"\0")
    assert read(frame + b"\0") == Covariate("0", prediction=0.0)


def test_a_mistake_about_the_descriptor_is_named(classes, descriptor):
    for path, name, cause in [
        (descriptor, "Truth", "which has geo.Place, shop.Forecast"),
        (descriptor.with_name("shop.proto"), "Forecast", "--include_imports"),
        (descriptor.with_name("none"), "Forecast", "No such file"),
        (descriptor, None, "goes with format.covariate_message"),
    ]:
        with pytest.raises(InputError, match=cause):
            reading(True, format={"descriptor": str(path), "label_message": name})


def test_the_published_schemas_read_the_output_and_write_the_input(url, tmp_path):
    known = protoc(SCHEMAS, tmp_path / "all", *(path.name for path in SCHEMAS.glob("*.proto")))
    sections = {"registry": {"url": url}, "format": {"output": "protobuf"}}
    encoders = Encoders(make_config(EVERY_EVENT | sections), "sets", "outcomes")

    def written(made):
        kind = known[f"onlinesci.{type(made).__name__}"]
        encode = encoders.sets if isinstance(made, PredictionSet) else encoders.outcomes
        return ProtobufDeserializer(kind)(encode(made), SerializationContext("sets", "value"))

    zero = PredictionSet("a", "s", 0, Interval(0.0, None), 0.0, None, 0.5, 0.1, 0, None, 0.0, "up")
    assert written(zero) == known["onlinesci.PredictionSet"](
        event_id="a", stream="s", time_integer=0, set={"lower": 0}, prediction_number=0,
        threshold=0.5, alpha=0.1, centre=0, selection="up",
    )  # fmt: skip
    assert written(zero).set.HasField("lower") and not written(zero).set.HasField("upper")
    assert reading(False, url)(encoders.sets(zero)) == Covariate("a", "s", 0, 0.0)
    whole = written(Outcome("a", "s", "expired", Interval(None, None), None, None, 0, 5))
    empty = written(Outcome("a", "s", "settled", Classes([]), "cat", 0.0, 0, 5))
    assert (whole.set.of_classes, empty.set.of_classes) == (False, True)
    assert (whole.HasField("error"), empty.HasField("error")) == (False, True)
    assert (whole.WhichOneof("label"), empty.label_text) == (None, "cat")

    label = known["onlinesci.Label"](event_id_integer=0, label_boolean=False)
    assert reading(True, url, TESTING)(serialized(url, label)) == Label("0", "false")
