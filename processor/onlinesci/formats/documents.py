"""A record's bytes to a plain document: JSON, or whatever the Schema Registry says they are."""

from collections.abc import Sequence
from typing import Any, Protocol

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError, UnusableError, shown
from onlinesci.formats.codecs.json import parse_json
from onlinesci.formats.paths import Record, header, headers_of

KEY_FRAME, VALUE_FRAME = "__key_schema_id", "__value_schema_id"
"""The headers that can hold a schema's id."""


class RegistryUnavailableError(OnlineSCIError):
    """The Schema Registry did not answer. The records are good, and are tried again."""


class Registry(Protocol):
    def decode(self, data: bytes, record: Record, is_key: bool) -> Any:
        """Raises `UnusableError` for a bad record, and `RegistryUnavailableError` in an outage."""

    def decode_batch(self, values: list[Any], records: Sequence[Record]) -> list[Any] | None:
        """The values as `decode` gives them, or `None` unless all are framed alike and sound."""


class Documents:
    def __init__(self, config: Config, registry: Registry | None) -> None:
        self._registry = registry
        self._debezium = config.format.envelope == "debezium"

    def value(self, data: bytes, record: Record) -> dict[str, Any] | None:
        """The object that a record holds, or `None` for a deletion."""
        if len(data) > limits.RECORD_BYTES:
            raise UnusableError(
                "too_large", f"{len(data)} bytes; the limit is {limits.RECORD_BYTES}"
            )
        return self.parsed_value(self._parse(data, record, is_key=False), record)

    def parsed_value(self, document: Any, _: Record) -> dict[str, Any] | None:
        """The same, from the record's value as it was parsed."""
        document = _without_schema(document)
        if self._debezium:
            if document is None:
                return None
            if not isinstance(document, dict) or "op" not in document:
                raise UnusableError("malformed", "not a Debezium change event: it has no `op`")
            if document["op"] not in ("c", "r", "u"):
                return None
            document = document.get("after")
            if isinstance(document, str):  # as the MongoDB connector sends it
                document = parse_json(document.encode(errors="replace"))
        if not isinstance(document, dict):
            raise UnusableError("malformed", f"{shown(document)} is not an object")
        return document

    def key(self, record: Record, structured: bool) -> Any:
        """The key as text, or as a document when a path goes into it or it is framed."""
        data = record.key()
        if data is None:
            return None
        if structured or (self._registry and self._is_framed(data, record, is_key=True)):
            return _without_schema(self._parse(data, record, is_key=True))
        return as_text(data)

    def _is_framed(self, data: bytes, record: Record, is_key: bool) -> bool:
        name = KEY_FRAME if is_key else VALUE_FRAME
        return (len(data) >= 5 and data[0] <= 1) or header(record, name) is not None

    def _parse(self, data: bytes, record: Record, is_key: bool) -> Any:
        if data.startswith(b"{") and not headers_of(record):
            document = parse_json(data)
        elif self._registry is not None and self._is_framed(data, record, is_key):
            document = self._registry.decode(data, record, is_key)
        elif self._is_framed(data, record, is_key):
            raise UnusableError("malformed", "it has Schema Registry framing: set registry.url")
        else:
            document = parse_json(data)
        return document


def _without_schema(document: Any) -> Any:
    """Kafka Connect's JSON converter wraps each document with its schema."""
    if isinstance(document, dict) and len(document) == 2 and "schema" in document:
        return document.get("payload", document)
    return document


def as_text(data: bytes | None) -> str | bytes | None:
    """Bytes that are not UTF-8 stay bytes, which no field accepts."""
    try:
        return None if data is None else data.decode()
    except UnicodeError:
        return data
