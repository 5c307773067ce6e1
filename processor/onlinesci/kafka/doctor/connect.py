"""Two defaults of Kafka Connect that spoil a join with no error.

A key holds its table's name, so labels from another table miss their event's partition. The cure is
`join.repartition`, or `key.converter.schemas.enable=false` on new topics. And the converter writes
a column's default for NULL, which settles the event. The cure in JSON is
`value.converter.replace.null.with.default=false`; with Apicurio's Avro, drop the default.
"""

import json
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError, shown
from onlinesci.formats.codecs.json import parse_json
from onlinesci.formats.connect import unwrap
from onlinesci.formats.documents import VALUE_FRAME, Documents
from onlinesci.formats.paths import header, is_null
from onlinesci.formats.registry import open_client, open_registry
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.doctor.findings import Finding
from onlinesci.kafka.scan import Scan

_JSON_CONVERTER = "org.apache.kafka.connect.json.JsonConverter"
_BARE_KEYS = (
    f"give the connector key.converter={_JSON_CONVERTER} and key.converter.schemas.enable=false, "
    "with new topics"
)
_KEEP_NULLS = (
    f"give the connector value.converter={_JSON_CONVERTER} and "
    "value.converter.replace.null.with.default=false, or drop the column's default"
)
_FRAME_BYTES = 5
_LATEST = 2000  # records that are looked through for a null
_MOST_S = 10.0


def explain_keys(covariates: bytes, labels: bytes) -> tuple[str, str] | None:
    """The cause and a cure, if two keys hold the same values and differ only in their schemas."""
    if covariates == labels:
        return None
    if (
        covariates[0] == labels[0] == 0
        and covariates[_FRAME_BYTES:] == labels[_FRAME_BYTES:] != b""
    ):
        ids = [int.from_bytes(key[:_FRAME_BYTES]) for key in (covariates, labels)]
        return (
            "the keys hold the same values, but start with the id of each table's own schema: "
            f"{ids[0]} for covariates and {ids[1]} for labels"
        ), _BARE_KEYS
    try:
        (first, x), (second, y) = (unwrap(parse_json(key)) for key in (covariates, labels))
    except UnusableError:
        return None
    if first != second or not (isinstance(x, dict) and isinstance(y, dict)):
        return None
    cause = "the keys hold the same values, but Kafka Connect puts each table's schema in them"
    if x.get("name") != y.get("name"):
        cause += (
            f", named {shown(x.get('name'))} for covariates and {shown(y.get('name'))} for labels"
        )
    return cause, _BARE_KEYS


def check_defaults(cluster: Cluster, partitions: int) -> Iterator[Finding]:
    """A converter writes a column's default for NULL. Only a null that came through clears it."""
    config = cluster.clients.config
    documents, path = Documents(config, open_registry(config)), config.fields.label
    newest = None
    for record in _latest(cluster, config.topics.labels, partitions):
        with suppress(UnusableError):
            if row := documents.value(record.value() or b"", record):
                if is_null(row, path):
                    return
                if newest is None or record.timestamp()[1] >= newest.timestamp()[1]:
                    newest = record
    if newest is None:
        return
    if _has_avro_default(config, newest):
        remedy = "drop the column's default, unless your Avro converter can be told to keep nulls"
    elif documents.default_for_null(newest.value(), newest, path) is not None:
        remedy = _KEEP_NULLS
    else:
        return
    yield Finding(
        "warning",
        f"the label's column {shown(path)} can be NULL and has a default, and no recent label is "
        "null: Kafka Connect writes the default for NULL, and it would settle the event",
        remedy,
    )


def _latest(cluster: Cluster, topic: str, partitions: int) -> Iterator[Any]:
    places = [(topic, number) for number in range(partitions)]
    starts, ends = cluster.starts(places), cluster.ends(places)
    each = max(_LATEST // partitions, 10)
    ranges = {place: (max(starts[place], end - each), end) for place, end in ends.items()}
    deadline_s = time.monotonic() + _MOST_S
    with closing(Scan(cluster.clients, ranges)) as scan:
        while not scan.done and time.monotonic() < deadline_s:
            yield from scan.poll(0.1)


def _has_avro_default(config: Config, record: Any) -> bool:
    """Connect's Avro converters mark the default in a union with null."""
    client, value = open_client(config), record.value()
    if client is None or value[0] != 0 or header(record, VALUE_FRAME) is not None:
        return False
    kind, text, references = client.schema(
        int.from_bytes(value[:_FRAME_BYTES]), f"{record.topic()}-value"
    )
    parts: list[dict[str, Any]] = []

    def keep(part: dict[str, Any]) -> dict[str, Any]:
        parts.append(part)
        return part

    for schema in (text, *references.values()) if kind == "AVRO" else ():
        json.loads(schema, object_hook=keep)
    name = config.fields.label.rpartition(".")[2]
    return any(
        isinstance(option, dict) and "connect.default" in option
        for part in parts
        if part.get("name") == name
        and isinstance(part.get("type"), list)
        and "null" in part["type"]
        for option in part["type"]
    )
