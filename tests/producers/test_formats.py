"""What real producers send, through the real worker on a real broker."""

import json
import time
from datetime import UTC, datetime
from decimal import Decimal

from confluent_kafka import Producer
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import SerializationContext

from onlinesci.formats.schemas import avro_schema, json_schema
from tests.producers.support import BY_TOPIC, EVERY_EVENT, avro_record, headers_of, serializer
from tests.support.deployment import Deployment, merged
from tests.support.registry import Registry
from tests.support.topics import read_topic
from tests.support.waiting import wait_until

START_S = 1_548_568_800


def with_outcomes(d):
    d.configure({"topics": {"outcomes": f"{d.name}-outcomes"}})
    return f"{d.name}-outcomes"


def test_compressed_and_transactional_input_with_every_kind_of_time_and_id(broker, tmp_path):
    times = [
        lambda s: datetime.fromtimestamp(s, UTC).isoformat(),
        lambda s: datetime.fromtimestamp(s + 3600, UTC).strftime("%Y-%m-%dT%H:%M:%S+01:00"),
        int,
        lambda s: s * 1000,
        lambda s: s * 1_000_000,
        str,
    ]
    fields = {"id": "order.id", "label_id": "@header.order", "stream": "@key"}
    sections = merged(EVERY_EVENT, {"fields": fields, "join": {"clock": "field"}})
    with Deployment(broker, tmp_path, sections) as d:
        outcomes = with_outcomes(d)
        n = 0
        for codec in ("gzip", "snappy", "lz4", "zstd"):
            settings = {"compression.type": codec, "transactional.id": d.name}
            producer = Producer({"bootstrap.servers": broker, "retry.backoff.ms": 5, **settings})
            producer.init_transactions(60)
            producer.begin_transaction()
            for kind in range(len(times)):
                at_s = START_S + 60 * n
                number = (n, str(n), float(n))[n % 3]
                covariate = {"order": {"id": number}, "time": times[kind](at_s), "pad": "a" * 500}
                label = {"label": f"{n}.5", "time": times[kind - 1](at_s + 90)}
                producer.produce(d.covariates, json.dumps(covariate | {"prediction": f"{n}"}), "FR")
                producer.produce(d.labels, json.dumps(label), "FR", headers={"order": str(n)})
                n += 1
            producer.produce(d.covariates, None, "FR")
            producer.commit_transaction(60)
            producer.begin_transaction()
            aborted = {"order": {"id": f"aborted-{n}"}, "time": at_s, "prediction": 0}
            producer.produce(d.covariates, json.dumps(aborted), "FR")
            producer.produce(d.labels, b"aborted", "FR")
            producer.flush(60)
            producer.abort_transaction(60)
        assert len(read_topic(broker, d.labels, "read_uncommitted")) == n + 4

        worker = d.start()
        worker.wait_metric("settled_total", n)
        worker.wait_metric("skipped_records_total", 4)
        worker.stop()
        assert [(s["event_id"], s["stream"], s["prediction"], s["time"]) for s in d.sets()] == [
            (str(i), "FR", i, times[i % 6](START_S + 60 * i)) for i in range(n)
        ]
        settled = [json.loads(message.value()) for message in d.read(outcomes)]
        assert [(o["label"], o["delay_ms"]) for o in settled] == [
            (i + 0.5, 90_000) for i in range(n)
        ]
        assert d.read(d.dead_letters) == []


def test_debezium_as_each_converter_writes_it(broker, tmp_path):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 8, "scale": 2}
    row = avro_record("Value", amount=money)
    envelope = avro_record("Envelope", before=["null", row], after=["null", "Value"], op="string")
    fields = {"id": "@key.id", "prediction": "amount", "label": "amount"}
    sections = merged(EVERY_EVENT, {"fields": fields, "format": {"envelope": "debezium"}})
    with Registry() as registry, Deployment(broker, tmp_path, sections) as d:
        d.configure({"registry": {"url": registry.url}})
        outcomes = with_outcomes(d)
        avro_value = serializer(registry.url, envelope)
        avro_key = serializer(registry.url, avro_record("Key", id="long"), part="key")

        def change(converter, number, op, amount):
            after = amount and {"amount": amount}
            key, value = {"id": number}, {"before": None, "after": after, "op": op}
            if converter == "avro":
                value["after"] = after and {"amount": Decimal(amount)}
                return avro_value(value)[0], avro_key(key)[0]
            if converter == "mongodb":
                value["after"] = after and json.dumps(after)
            if converter == "with schemas":
                key, value = ({"schema": {"type": "struct"}, "payload": p} for p in (key, value))
            return json.dumps(value).encode(), json.dumps(key).encode()

        for number, converter in enumerate(("json", "with schemas", "mongodb", "avro")):
            d.send(d.covariates, *change(converter, number, "cr"[number % 2], "1.25"))
            d.send(d.labels, *change(converter, number, "cu"[number % 2], "2.50"))
            value, key = change(converter, number, "d", None)
            d.send(d.covariates, value, key)
            d.send(d.covariates, None, key)
        d.send(d.covariates, {"amount": 1}, b'{"id": 9}')
        d.flush()
        worker = d.start()
        worker.wait_metric("settled_total", 4)
        worker.wait_metric("dead_letters_total", 1)
        assert worker.metric("skipped_records_total") == 8
        worker.stop()
        assert [(s["event_id"], s["prediction"]) for s in d.sets()] == [(n, 1.25) for n in "0123"]
        assert [json.loads(message.value())["label"] for message in d.read(outcomes)] == [2.5] * 4
        [letter] = d.read(d.dead_letters)
        assert "not a Debezium change event" in headers_of(letter)["detail"]


def test_avro_in_and_out_through_registry_outages(broker, tmp_path):
    sections = merged(EVERY_EVENT, {"format": {"output": "avro"}})
    with Registry() as registry, Deployment(broker, tmp_path, sections) as d:
        d.configure({"registry": {"url": registry.url}})
        outcomes = with_outcomes(d)
        key = serializer(registry.url, {"type": "string"}, part="key", in_header=True)("France")
        covariate = serializer(registry.url, avro_schema("covariate"))
        label = serializer(registry.url, json_schema("label"), in_header=True)
        covariates = [covariate({"event_id": n, "prediction": 1.0})[0] for n in range(20)]
        labels = [label({"event_id": n, "label": 9}) for n in range(20)]

        registry.stop()
        worker = d.start()
        worker.wait_for(lambda: "waiting for the Schema Registry" in worker.log, "a warning")
        registry.resume()
        worker.wait_ready()
        registry.failing = 503
        asked = len(registry.requests)
        now_ms = int(time.time() * 1000)
        for n, (value, (answer, headers)) in enumerate(zip(covariates, labels, strict=True)):
            d.send(d.covariates, value, key[0], headers=key[1], timestamp=now_ms + n)
            d.send(d.labels, answer, key[0], headers=headers, timestamp=now_ms + n)
        d.send(d.covariates, b"\0\0\0\x03\xe7unknown")
        d.flush()
        wait_until(lambda: len(registry.requests) >= asked + 2, "a second try")
        assert worker.get("/readyz") == (503, "waiting for the Schema Registry\n")
        assert worker.get("/healthz")[0] == 200
        registry.resume()
        worker.wait_metric("settled_total", 20)
        worker.wait_metric("dead_letters_total", 1)
        worker.stop()

        [letter] = d.read(d.dead_letters)
        assert "has no schema 999" in headers_of(letter)["detail"]
        read = AvroDeserializer(SchemaRegistryClient({"url": registry.url}), conf=dict(BY_TOPIC))

        def decoded(message, part):
            context = SerializationContext(message.topic(), part, message.headers())
            return read(getattr(message, part)(), context)

        sets = d.read(d.output)
        assert [decoded(m, "value")["event_id"] for m in sets] == list(map(str, range(20)))
        assert decoded(sets[0], "value")["set"] == {"lower": -1.0, "upper": 3.0}
        assert {decoded(m, "key") for m in sets} == {"France"}
        assert [decoded(m, "value")["label"] for m in d.read(outcomes)] == [9] * 20
