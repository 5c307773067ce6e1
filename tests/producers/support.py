"""Records as real producers write them."""

import json
from dataclasses import dataclass

from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import SerializationContext

EVERY_EVENT = {
    "task": {"kind": "regression", "scale": 1.0},
    "threshold": {"initial": 2.0, "step": 1.0, "decay": 0.75},
}
"""Selects every event, with no warm-up."""

BY_TOPIC = {"subject.name.strategy": lambda context, _: f"{context.topic}-{context.field}"}


@dataclass
class Record:
    """Stands for a Kafka message."""

    data: bytes | None
    key_data: bytes | None = None
    header_list: list | None = None

    def key(self):
        return self.key_data

    def headers(self):
        return self.header_list or None


def avro_record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "fields": listed}


def serializer(url, schema, topic="t", part="value", in_header=False):
    """confluent-kafka's own, for an Avro or a JSON Schema. It gives the bytes and the headers."""
    client = SchemaRegistryClient({"url": url})
    settings = dict(BY_TOPIC)
    if in_header:
        settings["schema.id.serializer"] = header_schema_id_serializer
    if "$schema" in schema:
        serialize = JSONSerializer(json.dumps(schema), client, conf=settings)
    else:
        serialize = AvroSerializer(client, json.dumps(schema), conf=settings)

    def write(document):
        headers = []
        return serialize(document, SerializationContext(topic, part, headers)), headers

    return write


def headers_of(message):
    return {name: value and value.decode(errors="replace") for name, value in message.headers()}
