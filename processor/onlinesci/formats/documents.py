"""A record's bytes to a plain document: JSON, or whatever the Schema Registry says they are."""

from collections.abc import Sequence
from typing import Any, Protocol

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError, UnusableError, shown
from onlinesci.formats import connect, logical, unregistered
from onlinesci.formats.codecs.json import parse_json
from onlinesci.formats.codecs.protobuf import split_indexes
from onlinesci.formats.paths import Record, header, headers_of

KEY_FRAME, VALUE_FRAME = "__key_schema_id", "__value_schema_id"
"""The headers that can hold a schema's id."""

# How the first release read some records otherwise, for the audit to say.
LOGICAL_TYPES = "it did not know the types that Kafka Connect, Debezium and MongoDB declare"
_OUT_OF_RANGE = "it refused a whole Avro record for one value out of range"
_DELETION = "it refused a deletion that Kafka Connect writes as a null payload"
_FRAMING = "it did not read Protobuf, other registry contexts, or framing without a registry"


class RegistryUnavailableError(OnlineSCIError):
    """The Schema Registry did not answer. The records are good, and are tried again."""


class Registry(Protocol):
    """A `subject` says which of the registry's contexts a schema's id belongs to."""

    def decode(self, frame: bytes, payload: bytes, subject: str) -> Any:
        """Raises `UnusableError` for a bad record, and `RegistryUnavailableError` in an outage."""

    def decode_batch(
        self, values: list[Any], records: Sequence[Record], subject: str
    ) -> list[Any] | None:
        """The values as `decode` gives them, or `None` unless all are framed alike and sound."""

    def first_release_read(self, frame: bytes, subject: str) -> bool:
        """Whether it found the same schema, and had a codec for it."""


class Documents:
    """`topic` is the one that the producer wrote to; by default each record's own."""

    def __init__(self, config: Config, registry: Registry | None, topic: str | None = None) -> None:
        self._registry = registry
        self._topic = topic
        self._debezium = config.format.envelope == "debezium"
        self._described = unregistered.described_readers(config)
        self.mended: set[str] | None = None  # while an audit gathers them

    def value(self, data: bytes, record: Record) -> dict[str, Any] | None:
        """The object that a record holds, or `None` for a deletion."""
        return self.parsed_value(self._parse(data, record, is_key=False), record)

    def default_for_null(self, data: bytes, record: Record, path: str) -> Any:
        """What Kafka Connect writes for a NULL in a column that is optional and has a default.

        `None` for any other column, and for a record that has no Connect schema.
        """
        _, schema = connect.unwrap(self._parse(data, record, is_key=False))
        return connect.default_for_null(schema, f"after.{path}" if self._debezium else path)

    def parsed_value(self, document: Any, _: Record) -> dict[str, Any] | None:
        """The same as `value`, from the record's value as it was parsed."""
        document, schema = connect.unwrap(document)
        if self._debezium:
            if document is None:
                return None
            if not isinstance(document, dict) or "op" not in document:
                raise UnusableError("malformed", "not a Debezium change event: it has no `op`")
            if document["op"] not in ("c", "r", "u"):
                return None
            document = self._row(document, schema)
        elif schema is not None:
            if document is None:  # what is left of a deletion once its envelope is taken off
                self._note(_DELETION)
                return None
            document = self._declared(document, schema)
        elif _is_change(document):
            document = document | {"after": self._row(document, None)}  # read as `after.price`
        if not isinstance(document, dict):
            raise UnusableError("malformed", f"{shown(document)} is not an object")
        return document

    def key(self, record: Record, structured: bool, value: bytes = b"") -> Any:
        """The key as text, or as a document when a path goes into it or it is framed."""
        data = record.key()
        if data is None:
            return None
        if structured or self._frame(data, record, is_key=True) or _has_schema(data):
            framed = self._frame(value, record, is_key=False)
            beside_json = bool(framed and framed[1].startswith(b"{"))
            key, schema = connect.unwrap(self._parse(data, record, True, beside_json))
            key = self._declared(key, schema)
            if structured or not _has_schema(data):
                return key
            if not isinstance(key, dict | list):  # a struct stays the text that it always was
                self._note(LOGICAL_TYPES)
                return key
        return as_text(data)

    def _row(self, change: dict[str, Any], schema: Any) -> Any:
        row = change.get("after")
        if isinstance(row, str):  # as the MongoDB connector sends it
            return parse_json(row.encode(errors="replace"))
        if schema is None and isinstance(row, dict):
            return connect.undeclared(row, change.get("before"))
        return self._declared(row, connect.column(schema, "after"))

    def _declared(self, document: Any, schema: Any) -> Any:
        declared = connect.Declared()
        document = declared.read(document, schema)
        if declared.opened_json:
            self._note(LOGICAL_TYPES)
        return document

    def _frame(self, data: bytes, record: Record, is_key: bool) -> tuple[bytes, bytes] | None:
        """The frame and the payload."""
        frame = header(record, KEY_FRAME if is_key else VALUE_FRAME)
        if frame is not None:
            return frame, data
        if len(data) < 5 or data[0] > 1:
            return None
        if is_key and self._registry is None and data.startswith(bytes(5)):
            return None  # no schema has the id 0: this is a long, as Java writes it
        size = 17 if data[0] else 5
        return data[:size], data[size:]

    def _parse(self, data: bytes, record: Record, is_key: bool, beside_json: bool = False) -> Any:
        if len(data) > limits.RECORD_BYTES:
            raise UnusableError(
                "too_large", f"{len(data)} bytes; the limit is {limits.RECORD_BYTES}"
            )
        if data.startswith(b"{") and not headers_of(record):
            return parse_json(data)
        framed = self._frame(data, record, is_key)
        if framed and self._registry is not None:
            subject = f"{self._topic or record.topic()}-{'key' if is_key else 'value'}"
            return self._registered(self._registry, *framed, subject)
        read = None
        if self._described and not is_key and not (framed or (b"", data))[1].startswith(b"{"):
            read = self._described.get(self._topic or record.topic())
        if framed is None:
            return (read or parse_json)(data)
        self._note(_FRAMING)
        frame, payload = framed
        if read is not None:  # the indexes are in the header if the id is
            return read(split_indexes(frame[17 if frame[:1] == b"\1" else 5 :] + payload)[1])
        if is_key:
            return unregistered.framed_key(payload, beside_json)
        return unregistered.framed_value(payload)

    def _registered(self, registry: Registry, frame: bytes, payload: bytes, subject: str) -> Any:
        document = registry.decode(frame, payload, subject)
        if self.mended is not None:
            if not registry.first_release_read(frame, subject):
                self._note(_FRAMING)
            elif logical.within(connect.unwrap(document)[0]):
                self._note(_OUT_OF_RANGE)
        return document

    def _note(self, fault: str) -> None:
        if self.mended is not None:
            self.mended.add(fault)


def _is_change(found: Any) -> bool:
    return isinstance(found, dict) and "op" in found and isinstance(found.get("after"), dict)


def _has_schema(key: bytes) -> bool:
    return key.startswith(b'{"schema":') and key.endswith(b"}")


def as_text(data: bytes | None) -> str | bytes | None:
    """Bytes that are not UTF-8 stay bytes, which no field accepts."""
    try:
        return None if data is None else data.decode()
    except UnicodeError:
        return data
