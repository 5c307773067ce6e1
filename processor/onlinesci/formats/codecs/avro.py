"""One Avro datum. Needs the `registry` extra."""

import json
from io import BytesIO
from typing import Any

import msgspec

from onlinesci.errors import UnusableError
from onlinesci.formats.codecs.base import Read, Write
from onlinesci.formats.schemas import avro_schema


class Avro:
    schema_type: str | None = "AVRO"
    suffix: str | None = "avsc"

    def reader(self, schema: str, references: dict[str, str]) -> Read:
        import fastavro
        from fastavro import _read_py

        named: dict[str, Any] = {}
        try:
            for reference in dict.fromkeys(references.values()):
                fastavro.parse_schema(_load(reference), named)
            root = _load(schema)
            wrapped = not isinstance(root, dict) or root.get("type") != "record"
            if wrapped:  # only a record keeps the types that it names
                root = {"type": "record", "name": "__it", "fields": [{"name": "it", "type": root}]}
            parsed = fastavro.parse_schema(root, named)
            # The compiled reader does not check its depth, and a long enough chain would crash it.
            module: Any = _read_py if _is_recursive(parsed, named, ()) else fastavro
        except Exception as error:
            raise UnusableError("malformed", f"its Avro schema cannot be used: {error}") from None
        read_datum = module.schemaless_reader

        def read(payload: bytes) -> Any:
            stream = BytesIO(payload)
            try:
                datum = read_datum(stream, parsed)
            except RecursionError:
                raise UnusableError("too_large", "nested too deeply") from None
            except Exception as error:  # damaged bytes raise nearly anything
                cause = f"it does not fit its Avro schema: {type(error).__name__} {error}"
                raise UnusableError("malformed", cause.strip()) from None
            if stream.tell() != len(payload):
                raise UnusableError("malformed", "it is longer than its Avro schema says")
            return datum["it"] if wrapped else datum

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


def _load(text: str) -> Any:
    """Reading needs no defaults, and fastavro refuses some that Java accepts."""
    return json.loads(text, object_hook=lambda o: {k: o[k] for k in o if k != "default"})


def _is_recursive(schema: Any, named: dict[str, Any], inside: tuple[str, ...]) -> bool:
    """Also refuses an array of empty items, where a few bytes can ask for any amount of memory."""
    if isinstance(schema, str):
        return schema in inside or (schema in named and _is_recursive(named[schema], named, inside))
    if isinstance(schema, list):
        parts = schema
    elif schema["type"] in ("record", "error"):
        parts, inside = [field["type"] for field in schema["fields"]], (*inside, schema["name"])
    else:
        parts = [schema[key] for key in ("items", "values") if key in schema]
        if "items" in schema and _is_empty(schema["items"], named):
            raise ValueError("it has an array of items that take no bytes")
    found = [_is_recursive(part, named, inside) for part in parts]
    return any(found)


def _is_empty(schema: Any, named: dict[str, Any]) -> bool:
    if isinstance(schema, str):
        return schema == "null" or (schema in named and _is_empty(named[schema], named))
    if isinstance(schema, list):
        return False
    if "fields" in schema:
        return all(_is_empty(field["type"], named) for field in schema["fields"])
    return bool(schema["type"] == "null" or (schema["type"] == "fixed" and not schema["size"]))
