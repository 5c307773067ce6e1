"""A workload as Kafka records, and as a table."""

import io
import json
import struct
import time

import numpy as np
from confluent_kafka import Producer

from benchmarks.workload import EVENTS_PER_MS, PARTITIONS, stream_name

_CHUNK = 20_000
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

    def covariates(self, start, stop):
        """The JSON of these events' covariates."""
        field = self._workload.covariate
        values = self._columns.prediction if self._features is None else self._features
        return [
            f'{{"event_id":"e{i}","stream":"{name}","time":"{at}","{field}":{value}}}'
            for i, name, at, value in self._rows(start, stop, values)
        ]

    def labels(self, start, stop):
        """The JSON of these events' labels."""
        if self._classes is None:
            values = self._columns.label[start:stop].tolist()
        else:
            values = [f'"{name}"' for name in self._classes[start:stop]]
        return [f'{{"event_id":"e{i}","label":{value}}}' for i, value in enumerate(values, start)]

    def send(self, producer, topic, start, values, timestamps):
        """Produce a value for each event from `start` on, keyed by its stream."""
        streams = self._columns.stream[start : start + len(values)].tolist()
        keys, produce = self._keys, producer.produce
        for stream, value, timestamp in zip(streams, values, timestamps, strict=True):
            produce(topic, value, keys[stream], stream % PARTITIONS, timestamp=timestamp)

    def fill(self, address, topic, side, registry_url=None):
        """Write all the "covariates" or all the "labels" to a topic."""
        workload = self._workload
        count, delay, encode = workload.events, 0, self.covariates
        if side == "labels":
            count, delay, encode = workload.labels, workload.label_delay, self.labels
        as_avro = _avro(registry_url, topic, side) if workload.encoding == "avro" else None
        producer = Producer({"bootstrap.servers": address, **_FILLING})
        for start in range(0, count, _CHUNK):
            stop = min(start + _CHUNK, count)
            values = encode(start, stop)
            if as_avro:
                values = [as_avro(value) for value in values]
            timestamps = self._timestamps(start + delay, stop + delay).tolist()
            self.send(producer, topic, start, values, timestamps)
            producer.poll(0)
        producer.flush(120)
        return count

    def write_table(self, path):
        with path.open("w") as table:
            table.write("event_id,stream,time,prediction,label\n")
            rows = self._rows(0, self._workload.events, self._columns.prediction)
            table.writelines(
                f"e{i},{name},{at},{prediction},{label}\n"
                for (i, name, at, prediction), label in zip(
                    rows, self._columns.label.tolist(), strict=True
                )
            )

    def _timestamps(self, start, stop):
        return self._start_ms + np.arange(start, stop) // EVENTS_PER_MS

    def _rows(self, start, stop, values):
        moments, moment_of = np.unique(self._timestamps(start, stop), return_inverse=True)
        texts = np.datetime_as_string(moments.astype("datetime64[ms]"), timezone="UTC").tolist()
        return zip(
            range(start, stop),
            map(self._names.__getitem__, self._columns.stream[start:stop].tolist()),
            map(texts.__getitem__, moment_of.tolist()),
            values[start:stop].tolist(),
            strict=True,
        )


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
