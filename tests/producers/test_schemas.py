"""The files of `schemas/`, against the code and against what it writes."""

import hashlib
import json
from io import BytesIO
from pathlib import Path

import fastavro
import jsonschema
import msgspec
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.schema_registry.json_schema import JSONDeserializer
from confluent_kafka.serialization import SerializationContext

from onlinesci.config import make_config
from onlinesci.config.schema import FieldsConfig
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.formats import schemas
from onlinesci.formats.codecs.__main__ import files
from onlinesci.formats.decode import Decoder
from onlinesci.formats.encode import Encoders
from onlinesci.formats.registry import open_registry
from onlinesci.formats.rows import make_setup
from onlinesci.records import Interval, PredictionSet
from tests.producers.support import BY_TOPIC, Record, serializer
from tests.support.deployment import merged
from tests.support.registry import Registry

FOLDER = Path(__file__).parents[2] / "schemas"
TIMES = [None, "2019-01-27T06:00:00Z", 1548568800, 1548568800.5]
REGRESSION = {"task": {"kind": "regression", "scale": 1.0}}
CASES = {
    "two-sided": (REGRESSION, {"prediction": 1.5}, 2.5),
    "one-sided": (merged(REGRESSION, {"task": {"side": "lower"}}), {"prediction": 1.5}, -4),
    "model": (REGRESSION | {"model": {"kind": "ridge"}}, {"features": {"x": 1.0}}, 2.5),
    "classes": ({"task": {"kind": "classification"}}, {"probabilities": {"é": 1, "b": 0}}, "b"),
    "testing": ({"task": {"kind": "testing"}}, {"probability": 0.99}, True),
}


def published(name):
    return json.loads((FOLDER / name).read_text())


def test_the_files_are_those_that_the_code_makes():
    found = {path.name: path.read_text() for path in FOLDER.iterdir()}
    assert found == files(), "run: python -m onlinesci.formats.codecs schemas"
    for message in schemas.MESSAGES:
        jsonschema.Draft7Validator.check_schema(published(f"{message}.schema.json"))
        fastavro.parse_schema(published(f"{message}.avsc"))


def test_the_inputs_have_every_default_field_name():
    fields = FieldsConfig(lower="lower", upper="upper")
    defaults = {getattr(fields, key) for key in fields.__struct_fields__} - {None}
    documents = published("covariate.schema.json"), published("label.schema.json")
    assert {name for document in documents for name in document["properties"]} == defaults


@pytest.mark.parametrize("case", CASES)
def test_messages_in_the_input_schemas_give_output_that_every_format_reads_back(case):
    sections, covariate, label = CASES[case]
    with Registry() as registry:
        more = {
            "threshold": {"initial": 0.5, "step": 0.001},
            "join": {"label_timeout": "10ms"},
            "topics": {"outcomes": "outcomes"},
            "registry": {"url": registry.url},
        }
        config = make_config(merged(sections, more))
        engine, lane = Engine(make_setup(config)), Lane()
        decoders = [Decoder(config, labels, open_registry(config)) for labels in (False, True)]
        writers = [
            [
                serializer(registry.url, published(f"{name}.{kind}"))
                for name in ("covariate", "label")
            ]
            for kind in ("avsc", "schema.json")
        ]
        for n in range(80):
            pair = (
                {"event_id": n, "time": TIMES[n % 4], **covariate},
                {"event_id": n, "label": label},
            )
            for side in range(2 if n % 5 else 1):
                record = Record(writers[n % 2][side](pair[side])[0])
                lane.extend(decoders[side].decode([record.data], [record]), [n], [n])
        engine.feed(lane, now_ms=100)
        effects = engine.take_effects()
        assert effects.rejected == []
        assert {made.time for made in effects.sets} == set(TIMES)
        assert {made.outcome for made in effects.outcomes} == {"settled", "expired"}

        client = SchemaRegistryClient({"url": registry.url})
        readers = {
            "avro": AvroDeserializer(client, conf=dict(BY_TOPIC)),
            "json_schema": JSONDeserializer(None, None, client, dict(BY_TOPIC)),
        }
        plain = Encoders(config, "sets", "outcomes")
        for output, read in readers.items():
            framing = make_config(merged(sections, more, {"format": {"output": output}}))
            framed = Encoders(framing, f"{output}-sets", f"{output}-outcomes")
            for name, kind in (("prediction-set", "sets"), ("outcome", "outcomes")):
                validator = jsonschema.Draft7Validator(published(f"{name}.schema.json"))
                context = SerializationContext(f"{output}-{kind}", "value")
                for made in getattr(effects, kind)[-8:]:
                    document = json.loads(getattr(plain, kind)(made))
                    assert validator.is_valid(document)
                    assert not validator.is_valid(document | {"set": {"lower": 1}})
                    assert read(getattr(framed, kind)(made), context) == document


@pytest.mark.parametrize(
    ("output", "digests"),
    [
        ("avro", ["fdbfc86243bd8081", "653f2a73d12f3d51"]),
        ("json_schema", ["330d8d66310553c3", "cbbdd01e08361368"]),
    ],
)
def test_only_a_corrected_set_leaves_the_first_releases_schema(output, digests):
    """The digests are of the texts that the first release registered."""
    plain = PredictionSet("a", "s", None, Interval(1.0, 2.0), 1.5, None, 0.5, 0.1, 0, None)
    corrected = msgspec.structs.replace(plain, centre=0.0)
    with Registry() as registry:
        client = SchemaRegistryClient({"url": registry.url})

        def encoder(enabled):
            sections = {
                "task": {"kind": "regression"},
                "correction": {"enabled": enabled},
                "registry": {"url": registry.url},
                "format": {"output": output},
            }
            return Encoders(make_config(sections), "sets", "outcomes").sets

        before = encoder(False)(plain)
        assert registry.subjects == {"sets-value": [1], "outcomes-value": [2]}
        texts = [client.get_schema(number).schema_str.encode() for number in (1, 2)]
        assert [hashlib.sha256(text).hexdigest()[:16] for text in texts] == digests

        encode = encoder(True)
        assert registry.subjects == {"sets-value": [1, 3], "outcomes-value": [2]}
        registry.failing = 500  # all was registered at the start
        assert encode(plain) == before
        data = encode(corrected)
        registry.resume()
        assert (before[:5], data[:5]) == (b"\0\0\0\0\1", b"\0\0\0\0\3")
        if output == "avro":
            old, new = (json.loads(client.get_schema(number).schema_str) for number in (1, 3))
            read = fastavro.schemaless_reader
            assert read(BytesIO(data[5:]), new, new) == msgspec.to_builtins(corrected)
            assert read(BytesIO(data[5:]), new, old) == msgspec.to_builtins(plain)
            assert read(BytesIO(before[5:]), old, new)["centre"] is None
        else:
            for number, payload in ((1, before), (3, before), (3, data)):
                schema = json.loads(client.get_schema(number).schema_str)
                jsonschema.validate(json.loads(payload[5:]), schema)
            assert json.loads(data[5:])["centre"] == 0
