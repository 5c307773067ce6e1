"""A workload as Kafka records, and as a table."""

import io
import json
import struct
import time

import numpy as np
from confluent_kafka import Producer

from benchmarks.process import BenchmarkError
from benchmarks.workload import EVENTS_PER_MS, PARTITIONS, stream_name

_CHUNK = 20_000
_UNSENT = 500_000
_FILLING = {
    "linger.ms": 50,
    "queue.buffering.max.messages": 0,
    "enable.idempotence": True,
    "delivery.report.only.error": True,
    "log_level": 3,
}
_TEXT = [{"name": name, "type": "string"} for name in ("event_id", "stream", "time")]
_AVRO_FIELDS = {
    "covariates": [*_TEXT, {"name": "prediction", "type": "double"}],
    "labels": [_TEXT[0], {"name": "label", "type": "double"}],
}


class Records:
    """The records of a workload. Event 0 happens at `start_ms`."""

    def __init__(self, workload, start_ms):
        self._workload = workload
        self._start_ms = start_ms
        self._columns = workload.columns
        self._names = [stream_name(number) for number in range(workload.streams)]
        self._keys = [name.encode() for name in self._names]
        self._features = workload.features() if workload.covariate == "features" else None
        self._classes = workload.classes() if workload.label == "class" else None

    def covariates(self, events):
        """The JSON of these events' covariates."""
        field = self._workload.covariate
        values = self._columns.prediction if self._features is None else self._features
        return [
            f'{{"event_id":"e{i}","stream":"{name}","time":"{at}","{field}":{value}}}'
            for i, name, at, value in self._rows(events, values)
        ]

    def labels(self, events):
        """The JSON of these events' labels."""
        if self._classes is None:
            values = self._columns.label[events].tolist()
        else:
            values = [f'"{name}"' for name in self._classes[events]]
        pairs = zip(events.tolist(), values, strict=True)
        return [f'{{"event_id":"e{i}","label":{value}}}' for i, value in pairs]

    def send(self, producer, topic, events, values, timestamps):
        """Produce a value for each event, keyed by its stream."""
        streams = self._columns.stream[events].tolist()
        keys, produce = self._keys, producer.produce
        for stream, value, timestamp in zip(streams, values, timestamps, strict=True):
            produce(topic, value, keys[stream], stream % PARTITIONS, timestamp=timestamp)

    def fill(self, address, topic, side, span, partitions, registry_url=None):
        """Write the "covariates" or "labels" of a range of events to some partitions of a topic.

        Returns how many that was.
        """
        workload, count = self._workload, 0
        delay, encode = (
            (workload.label_delay, self.labels) if side == "labels" else (0, self.covariates)
        )
        as_avro = _avro(registry_url, topic, side) if workload.encoding == "avro" else None
        producer = Producer({"bootstrap.servers": address, **_FILLING})
        for start in span[::_CHUNK]:
            streams = self._columns.stream[start : min(start + _CHUNK, span.stop)]
            sampled = streams < (workload.sampled or workload.streams)
            events = start + np.flatnonzero(sampled & np.isin(streams % PARTITIONS, partitions))
            values = encode(events)
            if as_avro:
                values = [as_avro(value) for value in values]
            self.send(producer, topic, events, values, self._timestamps(events + delay).tolist())
            count += len(events)
            producer.poll(0)
            if len(producer) > _UNSENT:
                producer.flush(120)
        if producer.flush(120):
            raise BenchmarkError(f"the broker did not take all {side}")
        return count

    def write_table(self, path):
        with path.open("w") as table:
            table.write("event_id,stream,time,prediction,label\n")
            rows = self._rows(np.arange(self._workload.events), self._columns.prediction)
            table.writelines(
                f"e{i},{name},{at},{prediction},{label}\n"
                for (i, name, at, prediction), label in zip(
                    rows, self._columns.label.tolist(), strict=True
                )
            )

    def _timestamps(self, events):
        return self._start_ms + events // EVENTS_PER_MS

    def _rows(self, events, values):
        moments, moment_of = np.unique(self._timestamps(events), return_inverse=True)
        texts = np.datetime_as_string(moments.astype("datetime64[ms]"), timezone="UTC").tolist()
        return zip(
            events.tolist(),
            map(self._names.__getitem__, self._columns.stream[events].tolist()),
            map(texts.__getitem__, moment_of.tolist()),
            values[events].tolist(),
            strict=True,
        )


def fill(workload, start_ms, *arguments):
    """`Records.fill`, for another process, which makes the columns for itself."""
    return Records(workload, start_ms).fill(*arguments)


def now_ms():
    return int(time.time() * 1000)


def _avro(registry_url, topic, side):
    """A function from JSON text to the same message in the registry's framing."""
    import fastavro
    from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

    schema = {"type": "record", "name": side, "fields": _AVRO_FIELDS[side]}
    client = SchemaRegistryClient({"url": registry_url})
    schema_id = client.register_schema(f"{topic}-value", Schema(json.dumps(schema), "AVRO"))
    header, parsed = struct.pack(">bI", 0, schema_id), fastavro.parse_schema(schema)

    def encode(text):
        payload = io.BytesIO()
        fastavro.schemaless_writer(payload, parsed, json.loads(text))
        return header + payload.getvalue()

    return encode
