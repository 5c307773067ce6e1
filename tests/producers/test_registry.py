"""Framed records through the decoder, with a local registry and confluent-kafka's serializers."""

import json
import math
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import msgspec
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient
from hypothesis import given
from hypothesis import strategies as st

from onlinesci.config import make_config
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.formats.decode import Decoder
from onlinesci.formats.documents import RegistryUnavailableError
from onlinesci.formats.encode import Encoders
from onlinesci.formats.registry import open_registry
from onlinesci.formats.schemas import avro_schema, json_schema
from onlinesci.records import Covariate, Rejected, Skipped
from tests.producers.support import EVERY_EVENT, Record, avro_record, serializer
from tests.support.deployment import merged
from tests.support.registry import Registry

EVENT = {"event_id": "a", "stream": "s", "time": 5, "prediction": 1.5}
EXPECTED = Covariate("a", "s", 5, 1.5)
FLAT = avro_record("Flat", event_id="string", stream="string", time="long", prediction="double")


@pytest.fixture
def registry():
    with Registry() as running:
        yield running


def configured(url, client=None, **sections):
    registry = {"registry": {"url": url, "client": client or {}}}
    return make_config(merged(EVERY_EVENT, registry, sections))


def decoding(url, client=None, **sections):
    """Decodes a batch, and checks that the quick path and the general one agree."""
    config = configured(url, client, **sections)
    decoder = Decoder(config, False, open_registry(config))

    def decode(*records):
        items = decoder.decode([record.data for record in records], records)
        plain = [decoder.decode_plainly(record.data, record) for record in records]
        assert list(map(msgspec.structs.astuple, items)) == list(
            map(msgspec.structs.astuple, plain)
        )
        return plain

    return decode


def framed(url, schema, document, **options):
    data, headers = serializer(url, schema, **options)(document)
    return Record(data, None, headers)


def register(url, schema, kind="AVRO", subject="s", references=()):
    client = SchemaRegistryClient({"url": url})
    number = client.register_schema(subject, Schema(json.dumps(schema), kind, list(references)))
    return b"\0" + number.to_bytes(4)


def test_every_framing_gives_the_same_covariate_alone_or_mixed(registry):
    records = [
        framed(registry.url, schema, EVENT, in_header=in_header)
        for schema in (FLAT, avro_schema("covariate"), json_schema("covariate"))
        for in_header in (False, True)
    ]
    guid = records[1].header_list[0][1]
    assert guid[0] == 1
    records += [
        Record(guid + records[1].data),
        Record(records[0].data[5:], None, [("__value_schema_id", records[0].data[:5])]),
        Record(records[0].data, None, [("trace", b"1")]),
        Record(json.dumps(EVENT).encode()),
    ]
    decode = decoding(registry.url)
    for record in records:
        assert decode(record, record) == [EXPECTED, EXPECTED]
    assert decode(*records, Record(None)) == [EXPECTED] * len(records) + [Skipped()]
    registry.stop()  # each schema was kept
    assert decode(*records) == [EXPECTED] * len(records)


@pytest.mark.parametrize("in_header", [False, True])
def test_ids_come_from_framed_keys(registry, in_header):
    value = framed(registry.url, FLAT, EVENT).data
    for schema, key, path in [
        (avro_record("Key", id="long"), {"id": 7}, "@key.id"),
        ({"type": "string"}, "7", "@key"),
        (json_schema("label"), {"event_id": 7, "label": 0}, "@key.event_id"),
    ]:
        data, headers = serializer(registry.url, schema, part="key", in_header=in_header)(key)
        [found] = decoding(registry.url, fields={"id": path})(Record(value, data, headers))
        assert found.id == "7"


def test_logical_types_are_read(registry):
    schema = avro_record(
        "Logical",
        event_id={"type": "string", "logicalType": "uuid"},
        time={"type": "long", "logicalType": "timestamp-micros"},
        prediction={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
    )
    moment = datetime(2019, 1, 27, 6, tzinfo=UTC)
    event = {"event_id": UUID(int=1), "time": moment, "prediction": Decimal("42.25")}
    assert decoding(registry.url)(framed(registry.url, schema, event)) == [
        Covariate(str(UUID(int=1)), "default", "2019-01-27T06:00:00Z", 42.25)
    ]


def test_a_schema_may_refer_to_others_and_have_a_default_that_only_java_accepts(registry):
    inner = avro_record("shop.Price", prediction="double")
    register(registry.url, inner, subject="price")
    outer = avro_record("Order", event_id="string", price="shop.Price")
    outer["fields"][0]["default"] = None
    frame = register(registry.url, outer, references=[SchemaReference("shop.Price", "price", 1)])
    price = framed(registry.url, inner, {"prediction": 1.5}).data[5:]
    decode = decoding(registry.url, fields={"prediction": "price.prediction"})
    assert decode(Record(frame + b"\x02a" + price)) == [Covariate("a", prediction=1.5)]


def test_bad_records_are_refused_by_cause_and_their_neighbours_are_not(registry):
    good = framed(registry.url, FLAT, EVENT)
    chain = register(registry.url, avro_record("Chain", next=["null", "Chain"]))
    nulls = register(registry.url, avro_record("Nulls", all={"type": "array", "items": "null"}))
    cases = {
        b"\0\0\0\x03\xe7abc": "has no schema 999",
        b"\x01" + bytes(20): "has no schema 00000000-",
        b"\0\xff\xff\xff\xffabc": "framing is damaged",
        b"\x01\0\0\0\0\0": "framing is damaged",
        good.data[:-3]: "does not fit its Avro schema",
        good.data + b"x": "longer than its Avro schema",
        chain + b"\x02" * 1_000_000 + b"\0": "nested more than 100 levels",
        nulls + b"\xfe" * 8 + b"\x01": "items that take no bytes",
        register(registry.url, "<a/>", "XML") + b"\0": "is XML",
        register(registry.url, {"type": "nonsense"}) + b"\0": "schema cannot be used",
        register(registry.url, {}, "JSON") + b"{": "truncated",
        framed(registry.url, FLAT, EVENT | {"prediction": math.nan}).data: "prediction is nan",
    }
    decode = decoding(registry.url)
    for data, cause in cases.items():
        before, refused, after = decode(good, Record(data), good)
        assert before == after == EXPECTED
        assert cause in refused.detail


def test_no_payload_raises_or_gives_a_prediction_that_is_not_finite(registry):
    frames = [register(registry.url, schema) for schema in (FLAT, avro_schema("covariate"))]
    sound = framed(registry.url, FLAT, EVENT).data[5:-8]
    decode = decoding(registry.url)

    @given(st.sampled_from(frames), st.binary() | st.binary(min_size=8).map(sound.__add__))
    def check(frame, payload):
        [item] = decode(Record(frame + payload))
        assert isinstance(item, Rejected) or math.isfinite(item.prediction)

    check()


def test_an_unknown_id_is_asked_for_once_a_batch_and_read_once_it_is_registered(registry):
    with Registry() as other:
        record = framed(other.url, FLAT, EVENT)
    decode = decoding(registry.url)
    assert {item.reason for item in decode(*[record] * 50)} == {"malformed"}
    assert len(registry.requests) == 2  # with its subject, and without
    register(registry.url, FLAT)
    assert decode(record) == [EXPECTED]


@pytest.mark.parametrize("failure", ["refused", "hang", 401, 403, 404, 429, 500, 503])
def test_an_outage_refuses_no_record(registry, failure):
    record = framed(registry.url, FLAT, EVENT)
    decode = decoding(registry.url, {"timeout": "0.2" if failure == "hang" else 30})
    if failure == "refused":
        registry.stop()
    registry.failing = failure
    with pytest.raises(RegistryUnavailableError, match=registry.url):
        decode(record)
    registry.resume()
    assert decoding(registry.url)(record) == [EXPECTED]
    if failure != "hang":
        assert decode(record) == [EXPECTED]


def test_credentials_are_sent_and_never_shown():
    with Registry("ann:s3cret") as registry:
        url = registry.url.replace("//", "//ann:s3cret@")
        record = framed(url, FLAT, EVENT)
        assert decoding(url)(record) == [EXPECTED]
        assert decoding(registry.url, {"basic.auth.user.info": "ann:s3cret"})(record) == [EXPECTED]
        with pytest.raises(RegistryUnavailableError, match="check the credentials") as raised:
            decoding(url.replace("s3cret", "mistaken"))(record)
        assert "mistaken" not in str(raised.value)


def test_output_schemas_are_registered_once_and_a_refusal_says_what_to_do(registry):
    config = configured(registry.url, format={"output": "avro"})
    Encoders(config, "sets", "outcomes")
    assert list(registry.subjects) == ["sets-value", "outcomes-value"]
    registry.refusing = 403
    Encoders(config, "sets", "outcomes")  # needs no permission to write
    for status, remedy in [(403, "permissions"), (409, "holds another schema")]:
        registry.refusing = status
        with pytest.raises(OnlineSCIError, match=f"'other-value'.*{remedy}") as raised:
            Encoders(config, "other", None)
        assert not isinstance(raised.value, RegistryUnavailableError)


def test_bad_settings_are_named(registry):
    with pytest.raises(InputError, match=r"format\.output is 'avr'; choose from json, "):
        open_registry(configured(registry.url, format={"output": " Avr"}))
    with pytest.raises(InputError, match="must begin with http"):
        open_registry(configured(registry.url.removeprefix("http://")))
    with pytest.raises(InputError, match=r"Unrecognized properties: basic\.auth"):
        open_registry(configured(registry.url, {"basic.auth": "x"}))


@pytest.mark.parametrize("missing", ["fastavro", "authlib"])
def test_without_the_extra_the_message_says_how_to_get_it(registry, missing):
    sections = merged(EVERY_EVENT, {"registry": {"url": registry.url}})
    script = (
        f"import sys; sys.modules[{missing!r}] = None\n"
        "from onlinesci.config import make_config\n"
        "from onlinesci.formats.encode import Encoders\n"
        f"Encoders(make_config({sections!r}), 'sets', None)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "InputError: [registry] needs the registry extra" in done.stderr
    assert "pip install 'onlinesci[registry]'" in done.stderr
