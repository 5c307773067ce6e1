"""Each codec both ways against Apicurio, with confluent-kafka's serializers on the other side."""

import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer
from confluent_kafka.schema_registry.protobuf import ProtobufDeserializer, ProtobufSerializer
from confluent_kafka.serialization import SerializationContext
from google.protobuf import descriptor_pb2, json_format, message_factory
from grpc_tools import protoc

from tests.producers.support import BY_TOPIC, EVERY_EVENT, avro_record, serializer
from tests.support.deployment import Deployment, merged
from tests.support.prometheus import ROOT

pytestmark = pytest.mark.timeout(1500)  # the first run fetches the servers

# Proto3 leaves out the zeros.
ROWS = [(0, 50.25, 0.0), (1, 0.0, 1.5), (2, -26588.24, -26588.24)]  # id, prediction, label
PROTO = """
syntax = "proto3";
package shop;
message Forecast { int64 event_id = 1; double prediction = 2; }
message Truth { int64 event_id = 1; double label = 2; }
"""


def compiled(proto, folder):
    """The classes of a `.proto` file, by their full names."""
    out = folder / f"{proto.stem}.desc"
    assert protoc.main(["protoc", f"-I{proto.parent}", f"-o{out}", proto.name]) == 0
    return message_factory.GetMessages(
        descriptor_pb2.FileDescriptorSet.FromString(out.read_bytes()).file
    )


class Avro:
    def __init__(self, url, folder):
        self.url, self.folder = url, folder
        self.client = SchemaRegistryClient({"url": url})

    def writer(self, topic, name, field):
        write = serializer(self.url, self.schema(name, field), topic)
        return lambda row: write(row)[0]

    def schema(self, name, field):
        return avro_record(name, event_id="long", **{field: "double"})

    def reader(self, message):
        return AvroDeserializer(self.client, conf=BY_TOPIC)


class JsonSchema(Avro):
    def schema(self, name, field):
        properties = {"event_id": {"type": "integer"}, field: {"type": "number"}}
        draft = "http://json-schema.org/draft-07/schema#"
        return {"$schema": draft, "title": name, "type": "object", "properties": properties}

    def reader(self, message):
        return JSONDeserializer(None, schema_registry_client=self.client, conf=BY_TOPIC)


class Protobuf(Avro):
    def writer(self, topic, name, field):
        (self.folder / "shop.proto").write_text(PROTO)
        kind = compiled(self.folder / "shop.proto", self.folder)[f"shop.{name}"]
        write = ProtobufSerializer(kind, self.client, BY_TOPIC)
        return lambda row: write(kind(**row), SerializationContext(topic, "value"))

    def reader(self, message):
        classes = compiled(ROOT / "schemas" / f"{message}.proto", self.folder)
        kind = classes["onlinesci." + message.title().replace("-", "")]
        # Given a client, it asks for a compiled schema, and this Apicurio answers with the text.
        read = ProtobufDeserializer(kind, BY_TOPIC)

        def as_dict(data, context):
            found = json_format.MessageToDict(read(data, context), preserving_proto_field_name=True)
            return {name.removesuffix("_number"): value for name, value in found.items()}

        return as_dict


@pytest.mark.parametrize(
    ("output", "peer"),
    [("avro", Avro), ("json_schema", JsonSchema), ("protobuf", Protobuf)],
)
def test_a_codec_goes_both_ways(kafka, apicurio, tmp_path, output, peer):
    peer = peer(apicurio.url, tmp_path)
    sections = {"registry": {"url": apicurio.url}, "format": {"output": output}}
    with Deployment(kafka, tmp_path, merged(EVERY_EVENT, sections)) as d:
        outcomes = f"{d.name}-outcomes"
        d.configure({"topics": {"outcomes": outcomes}})
        forecast = peer.writer(d.covariates, "Forecast", "prediction")
        truth = peer.writer(d.labels, "Truth", "label")
        for number, prediction, _ in ROWS:
            d.send(d.covariates, forecast({"event_id": number, "prediction": prediction}))
        d.flush()
        d.catch_up()
        for number, _, label in ROWS:  # the second run finds its schemas registered
            d.send(d.labels, truth({"event_id": number, "label": label}))
        d.flush()
        d.catch_up()

        def read(topic, message):
            registered = peer.client.get_latest_version(f"{topic}-value")
            values = [record.value() for record in d.read(topic)]
            assert {int.from_bytes(value[:5]) for value in values} == {registered.schema_id}
            context = SerializationContext(topic, "value")
            return [peer.reader(message)(value, context) for value in values]

        assert d.read(d.dead_letters) == []
        assert [
            (s["event_id"], s["prediction"], s["set"]) for s in read(d.output, "prediction-set")
        ] == [
            (str(number), centre, {"lower": centre - 2, "upper": centre + 2})
            for number, centre, _ in ROWS
        ]
        assert [(o["event_id"], o["label"], o["error"]) for o in read(outcomes, "outcome")] == [
            ("0", 0.0, 1.0),
            ("1", 1.5, 0.0),
            ("2", -26588.24, 0.0),
        ]
        assert "3 sets" in d.command("replay", "--verify").stdout
