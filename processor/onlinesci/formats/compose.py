"""Covariates and labels as the messages that the same configuration reads back: for `publish`."""

from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from onlinesci.config import Config
from onlinesci.errors import InputError
from onlinesci.formats.paths import is_outside, names, place
from onlinesci.formats.twofields import time_fields
from onlinesci.formats.values import join_id, split_id
from onlinesci.records import DEFAULT_STREAM, Covariate, Label, class_name

Composed = tuple[bytes, bytes, list[tuple[str, str]] | None]
"""A message's value, key and headers."""

_encode = msgspec.json.Encoder().encode


class Composer:
    """The key is the stream, so that a stream has one threshold, unless `[fields]` needs it.

    Events that share a label must share its partition: their key is what `fields.join_on` has of
    the stream.
    """

    def __init__(self, config: Config, late_labels: bool) -> None:
        # A late label is timed just after the covariate that it follows; a tie would put it first.
        self._label_lag_ms = int(late_labels)
        self._config = config
        self._reads = [name for name in config.reads() if name != "feature"]
        self._fields = fields = config.fields
        label_time = fields.label_time or fields.time
        is_id = set(names(label_time)) & set(names(fields.label_key))
        if late_labels and config.join.clock == "field" and is_id:
            raise InputError(
                f"{label_time!r} is part of the id, so it cannot also say when a late label came: "
                "name another field for that in fields.label_time"
            )

    def covariate(self, covariate: Covariate) -> Composed:
        fields = self._fields
        values = self._id(fields.id, covariate.id)
        values |= self._id(fields.stream, covariate.stream)
        key = covariate.stream
        if fields.join_on is not None and covariate.group is not None:
            values |= self._id(fields.join_on, covariate.group)
            key = self._shared_key(covariate.group)
        if covariate.time is not None:
            time = time_fields(covariate.time, fields.time, self._config.table)
            values = values | time if isinstance(fields.time, str) else time | values
        for name in self._reads:
            path, value = getattr(fields, name), getattr(covariate, name)
            if value is None:
                continue
            if isinstance(path, str):
                values[path] = value
            else:
                parts = map(value.get, path) if isinstance(value, dict) else value
                values.update(zip(path, parts, strict=True))
        features = self._config.rule_features
        for name in features:
            feature = covariate.feature[name] if len(features) > 1 else covariate.feature
            values.setdefault(name, feature)
        return self._message(values | self._role(self._config.format.covariate_role), key)

    def label(self, label: Label, stream: str, clock_ms: int) -> Composed:
        fields = self._fields
        values = self._id(fields.label_key, label.id)
        values[fields.label] = label.value
        if self._config.join.clock == "field":
            moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(
                milliseconds=clock_ms + self._label_lag_ms
            )
            field = fields.label_time or fields.time
            values = time_fields(moment, field, self._config.table) | values
        key = stream if fields.join_on is None else self._shared_key(label.id)
        return self._message(values | self._role(self._config.format.label_role), key)

    def _role(self, role: str | float | None) -> dict[str, Any]:
        return {} if role is None else {self._fields.role or "": class_name(role)}

    def _shared_key(self, group: str) -> str:
        parts = self._id(self._fields.join_on or [], group)
        shared = [parts[name] for name in names(self._fields.stream) if name in parts]
        return join_id(shared) if shared else DEFAULT_STREAM

    def _id(self, field: str | list[str], key: str) -> dict[str, Any]:
        paths = names(field)
        parts = split_id(key) if len(paths) > 1 else [key]
        if len(parts) != len(paths):
            raise InputError(f"the id {key!r} does not have the {len(paths)} parts of fields.id")
        return dict(zip(paths, parts, strict=True))

    def _message(self, values: dict[str, Any], stream: str) -> Composed:
        document: dict[str, Any] = {}
        key: Any = stream
        headers = []
        for path, value in values.items():
            if not is_outside(path):
                place(document, path, value)
            elif path.startswith("@header."):
                headers.append((path.removeprefix("@header."), str(value)))
            elif path == "@key":
                key = str(value)
            else:
                key = key if isinstance(key, dict) else {}
                place(key, path.removeprefix("@key."), value)
        if self._config.format.envelope == "debezium":
            document = {"op": "c", "before": None, "after": document}
        encoded_key = key.encode() if isinstance(key, str) else _encode(key)
        return _encode(document), encoded_key, headers or None
