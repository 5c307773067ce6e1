"""`format.layout = "flat"`: sets and outcomes as rows, for a Kafka Connect sink.

Each column has one scalar type, which the task decides. A row's key is a record too, and names it
uniquely, so that a sink which writes a row twice keeps one.
"""

import json
from collections.abc import Callable
from io import BytesIO
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Final

import msgspec

from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats.codecs.base import Write
from onlinesci.records import Classes, Outcome, PredictionSet
from onlinesci.times import time_ms

if TYPE_CHECKING:
    from onlinesci.formats.registry_client import RegistryClient

Column = tuple[str, Callable[[Any], Any] | None]
"""Its type, which ends in `?` if it can be null; and its value, unless that is the field's own."""

_CONNECT: Final[dict[str, dict[str, Any]]] = {
    "string": {"type": "string"},
    "double": {"type": "double"},
    "long": {"type": "int64"},
    "time": {"type": "int64", "name": "org.apache.kafka.connect.data.Timestamp", "version": 1},
}
_AVRO_TIME: Final = {"type": "long", "logicalType": "timestamp-millis"}
_YEARS_1_TO_9999_MS: Final = range(-62_135_596_800_000, 253_402_300_800_000)

_as_json = msgspec.json.Encoder().encode


def _timestamp(made: PredictionSet) -> int | None:
    """Under the record clock a time can be any text."""
    if made.time is None:
        return None
    try:
        at_ms = time_ms(made.time, "time")
    except UnusableError:
        return None
    return at_ms if at_ms in _YEARS_1_TO_9999_MS else None


def _labels(message: PredictionSet | Outcome) -> list[str]:
    assert isinstance(message.set, Classes)
    return message.set.labels


_KEY: Final[dict[str, Column]] = {
    "stream": ("string", None),
    "event_id": ("string", None),
    "selection": ("string", lambda message: message.selection or ""),  # a key cannot be null
}
_INTERVAL: Final[dict[str, Column]] = {
    "set_lower": ("double?", lambda message: message.set.lower),
    "set_upper": ("double?", lambda message: message.set.upper),
}
_CLASSES: Final[dict[str, Column]] = {
    "set_labels": ("string", lambda message: _as_json(_labels(message)).decode()),
    "set_size": ("long", lambda message: len(_labels(message))),
}


def _columns(message: str, regression: bool) -> dict[str, Column]:
    """These must never change: the audit compares bytes."""
    made, value = (_INTERVAL, "double?") if regression else (_CLASSES, "string?")
    if message == "outcome":
        return {
            **_KEY,
            "outcome": ("string", None),
            **made,
            "label": (value, None),
            "error": ("double?", None),
            "epoch": ("long", None),
            "delay_ms": ("long", None),
        }
    return {
        **_KEY,
        "time": ("time?", _timestamp),
        "time_text": ("string?", lambda it: None if it.time is None else str(it.time)),
        **made,
        "prediction": (value, None),
        "centre": ("double?", None),
        "probability": ("double?", None),
        "threshold": ("double?", None),  # JSON has only null for an infinite one
        "alpha": ("double", None),
        "epoch": ("long", None),
        "model_version": ("long?", None),
    }


def flat_writers(
    config: Config, registry: "RegistryClient | None", topic: str | None, message: str
) -> tuple[Write, Write]:
    """For the key and the value of "prediction-set" or "outcome". Avro's are registered now."""
    name = message.title().replace("-", "")

    def writer(part: str, name: str, columns: dict[str, Column]) -> Write:
        if config.format.output == "avro" and registry is not None and topic is not None:
            write = _avro_writer(registry, f"{topic}-{part}", name, columns)
        else:
            write = _connect_writer(name, columns)
        getters = [(column, get or attrgetter(column)) for column, (_, get) in columns.items()]
        return lambda struct: write({column: get(struct) for column, get in getters})

    columns = _columns(message, config.task.kind == "regression")
    return writer("key", f"{name}Key", _KEY), writer("value", f"{name}Row", columns)


def _connect_writer(name: str, columns: dict[str, Column]) -> Write:
    """As Connect's JSON converter wants it by default: the schema goes with each payload."""
    fields = [
        {"field": column, **_CONNECT[kind.rstrip("?")], "optional": kind.endswith("?")}
        for column, (kind, _) in columns.items()
    ]
    schema = {"type": "struct", "name": f"onlinesci.{name}", "optional": False, "fields": fields}
    start = b'{"schema":%b,"payload":' % _as_json(schema)
    return lambda row: start + _as_json(row) + b"}"


def _avro_writer(
    registry: "RegistryClient", subject: str, name: str, columns: dict[str, Column]
) -> Write:
    import fastavro

    def field(column: str, kind: str) -> dict[str, Any]:
        typed = _AVRO_TIME if kind.startswith("time") else kind.rstrip("?")
        if kind.endswith("?"):
            return {"name": column, "type": ["null", typed], "default": None}
        return {"name": column, "type": typed}

    fields = [field(column, kind) for column, (kind, _) in columns.items()]
    schema = {"type": "record", "name": name, "namespace": "onlinesci", "fields": fields}
    frame = b"\0" + registry.register(subject, "AVRO", json.dumps(schema)).to_bytes(4)
    parsed = fastavro.parse_schema(schema)

    def write(row: dict[str, Any]) -> bytes:
        stream = BytesIO()
        fastavro.schemaless_writer(stream, parsed, row)
        return frame + stream.getvalue()

    return write
