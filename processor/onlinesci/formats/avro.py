"""Reading and writing one Avro datum. Needs the `registry` extra."""

import json
from collections.abc import Callable
from io import BytesIO
from typing import Any

import fastavro
import msgspec
from fastavro import _read_py

from onlinesci.errors import UnusableError


def reader(text: str, references: list[str]) -> Callable[[bytes], Any]:
    """For a writer's schema. `references` are the schemas that it names, each before its user."""
    named: dict[str, Any] = {}
    try:
        for reference in references:
            fastavro.parse_schema(_load(reference), named)
        root = _load(text)
        wrapped = not isinstance(root, dict) or root.get("type") != "record"
        if wrapped:  # only a record keeps the types that it names
            root = {"type": "record", "name": "__root", "fields": [{"name": "it", "type": root}]}
        schema = fastavro.parse_schema(root, named)
        # The compiled reader does not check its depth, and a long enough chain would crash it.
        module: Any = _read_py if _is_recursive(schema, named, ()) else fastavro
    except Exception as error:
        raise UnusableError("malformed", f"its Avro schema cannot be used: {error}") from None
    read_datum = module.schemaless_reader

    def read(payload: bytes) -> Any:
        stream = BytesIO(payload)
        try:
            datum = read_datum(stream, schema)
        except RecursionError:
            raise UnusableError("too_large", "nested too deeply") from None
        except Exception as error:  # damaged bytes raise nearly anything
            cause = f"{type(error).__name__} {error}".strip()
            raise UnusableError("malformed", f"it does not fit its Avro schema: {cause}") from None
        if stream.tell() != len(payload):
            raise UnusableError("malformed", "it is longer than its Avro schema says")
        return datum["it"] if wrapped else datum

    return read


def writer(schema: dict[str, Any], frame: bytes) -> Callable[[Any], bytes]:
    """For a struct. `frame` goes before each datum."""
    parsed = fastavro.parse_schema(schema)

    def write(message: Any) -> bytes:
        stream = BytesIO()
        fastavro.schemaless_writer(stream, parsed, msgspec.to_builtins(message))
        return frame + stream.getvalue()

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
