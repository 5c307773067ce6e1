"""One Avro datum. Needs the `registry` extra."""

import json
from collections.abc import Callable
from functools import cache
from io import BytesIO
from typing import Any

import msgspec

from onlinesci import limits
from onlinesci.errors import UnusableError
from onlinesci.formats import logical
from onlinesci.formats.codecs.base import Allowance, Read, Write, too_deep
from onlinesci.formats.schemas import avro_schema

_OURS = "onlinesci-"  # before the logical types that are read here
_SMALL_BYTES = 4096  # too few to make many values
_NANOS = (f"{_OURS}timestamp-nanos", f"{_OURS}local-timestamp-nanos")


class Avro:
    schema_type: str | None = "AVRO"
    suffix: str | None = "avsc"

    def reader(self, schema: str, references: dict[str, str]) -> Read:
        """A datum that Kafka Connect wrote comes with its Connect schema, as it does in JSON."""
        import fastavro
        from fastavro import _read_py

        _add_logical_readers()
        allowance = Allowance()
        try:
            small, named = _parse(schema, references, None)
            large, _ = _parse(schema, references, allowance)
            shape = _Shape(named)
            connect = shape.as_connect(small)["fields"][0]
        except Exception as error:
            raise UnusableError("malformed", f"its Avro schema cannot be used: {error}") from None
        # The compiled reader does not check its depth, and a long enough chain would crash it.
        module: Any = _read_py if shape.is_recursive else fastavro

        def read(payload: bytes) -> Any:
            stream = BytesIO(payload)
            allowance.renew()
            try:
                parsed = small if len(payload) <= _SMALL_BYTES else large
                datum = module.schemaless_reader(stream, parsed)["it"]
            except RecursionError:
                raise too_deep() from None
            except UnusableError:
                raise
            except Exception as error:  # damaged bytes raise nearly anything
                cause = f"it does not fit its Avro schema: {type(error).__name__} {error}"
                raise UnusableError("malformed", cause.strip()) from None
            if stream.tell() != len(payload):
                raise UnusableError("malformed", "it is longer than its Avro schema says")
            if shape.is_recursive:
                _check_depth(datum)
            return {"schema": connect, "payload": datum} if shape.is_declared else datum

        return read

    def schema(self, message: str, version: int | None = None) -> str:
        return json.dumps(avro_schema(message, version))

    def writer(self, message: str, version: int | None = None) -> Write:
        import fastavro

        parsed = fastavro.parse_schema(avro_schema(message, version))

        def write(struct: Any) -> bytes:
            stream = BytesIO()
            fastavro.schemaless_writer(stream, parsed, msgspec.to_builtins(struct))
            return stream.getvalue()

        return write


def _parse(
    schema: str, references: dict[str, str], allowance: Allowance | None
) -> tuple[Any, dict[str, Any]]:
    """With an allowance, each record and logical value that is read is charged to it."""
    import fastavro

    def adapt(node: dict[str, Any]) -> dict[str, Any]:
        node.pop("default", None)  # reading needs none, and fastavro refuses some of Java's
        if node.get("type") == "record" and allowance:
            node["logicalType"] = "record"
        if "logicalType" in node:
            node |= {"logicalType": f"{_OURS}{node['logicalType']}", "allowance": allowance}
        return node

    named: dict[str, Any] = {}
    for reference in dict.fromkeys(references.values()):
        fastavro.parse_schema(json.loads(reference, object_hook=adapt), named)
    field = {"name": "it", "type": json.loads(schema, object_hook=adapt)}
    root = {"type": "record", "name": "__it", "fields": [field]}  # only a record keeps its names
    return fastavro.parse_schema(root, named), named


@cache
def _add_logical_readers() -> None:
    """fastavro's own lose the record for a value out of range, even in a field that is not used."""
    from fastavro.read import LOGICAL_READERS

    def lenient(name: str, convert: Callable[..., Any]) -> Callable[..., Any]:
        def read(value: Any, schema: dict[str, Any], _: Any) -> Any:
            if allowance := schema["allowance"]:
                allowance.take(len(schema.get("fields", ())) + 3)
            try:
                if name != "decimal" or len(value) <= logical.DECIMAL_BYTES:
                    return convert(value, schema, None)
            except (ArithmeticError, ValueError):
                pass
            return logical.unreadable(f"a {name}", value)

        return read

    readers: dict[str, Any] = {**LOGICAL_READERS, "record-record": lambda value, *_: value}
    for key, convert in readers.items():
        kind, _, name = key.partition("-")
        LOGICAL_READERS[f"{kind}-{_OURS}{name}"] = lenient(name, convert)


def _check_depth(datum: Any) -> None:
    level = [datum] if isinstance(datum, dict | list) else []
    for _ in range(limits.NESTING):
        parts = (one.values() if isinstance(one, dict) else one for one in level)
        if not (level := [p for some in parts for p in some if isinstance(p, dict | list)]):
            return
    raise too_deep()


class _Shape:
    """What one walk over a parsed schema finds."""

    def __init__(self, named: dict[str, Any]) -> None:
        self._named = named
        self._records: dict[str, dict[str, Any] | None] = {}  # `None` while it is being walked
        self.is_recursive = False
        self.is_declared = False  # it has types or defaults that only Connect's schema explains

    def as_connect(self, schema: Any) -> dict[str, Any]:
        """Refuses an array of empty items, where a few bytes can ask for any amount of memory."""
        if isinstance(schema, str):
            if schema in self._named:
                return self.as_connect(self._named[schema])
            return {"empty": schema == "null"}
        if isinstance(schema, list):
            options = [self.as_connect(option) for option in schema if option != "null"]
            only = options[0] if len(options) == 1 else {}
            return only | {"optional": "null" in schema, "empty": False}
        found = self._record(schema) if "fields" in schema else self._other(schema)
        name = schema.get("connect.name") or schema.get("name")
        if schema.get("logicalType") in _NANOS:
            name = "io.debezium.time.NanoTimestamp"
        self.is_declared |= str(name).startswith(("io.debezium.", "org.apache.kafka.connect."))
        found = found | {"name": name, "parameters": schema.get("connect.parameters")}
        if "connect.default" in schema:
            self.is_declared, found["default"] = True, schema["connect.default"]
        return found

    def _other(self, schema: dict[str, Any]) -> dict[str, Any]:
        found = {key: self.as_connect(schema[key]) for key in ("items", "values") if key in schema}
        if "items" in found and found["items"]["empty"]:
            raise ValueError("it has an array of items that take no bytes")
        return found | {"empty": schema["type"] == "null" or schema.get("size") == 0}

    def _record(self, schema: dict[str, Any]) -> dict[str, Any]:
        name = schema["name"]
        if name not in self._records:
            self._records[name] = None
            fields = [self.as_connect(f["type"]) | {"field": f["name"]} for f in schema["fields"]]
            self._records[name] = {"fields": fields, "empty": all(f["empty"] for f in fields)}
        self.is_recursive |= self._records[name] is None
        return self._records[name] or {"empty": False}
