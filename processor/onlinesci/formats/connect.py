"""What Kafka Connect, Debezium and MongoDB mean by the values that they write.

A declared decimal is its number, and `Json` is a document that paths can go into. A date or a time
is ISO 8601 in UTC as an id, a stream, a class or a time, so it joins that text and not the bare
count; as a number it is the count. With no schema, dates are bare counts and decimals have no
scale.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from functools import partial
from typing import Any

from onlinesci.errors import UnusableError, shown
from onlinesci.formats import logical
from onlinesci.formats.codecs.base import Allowance
from onlinesci.formats.codecs.json import parse_json
from onlinesci.formats.logical import Logical
from onlinesci.formats.values import BASE64_CURE, PADDED_BASE64

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."
_COUNTS: dict[str, Callable[[int], Logical]] = {
    f"{_CONNECT}Date": logical.day,
    f"{_DEBEZIUM}time.Date": logical.day,
    f"{_CONNECT}Timestamp": partial(logical.moment, digits=3),
    f"{_DEBEZIUM}time.Timestamp": partial(logical.moment, digits=3),
    f"{_DEBEZIUM}time.MicroTimestamp": partial(logical.moment, digits=6),
    f"{_DEBEZIUM}time.NanoTimestamp": partial(logical.moment, digits=9),
    f"{_CONNECT}Time": partial(logical.time_of_day, digits=3),
    f"{_DEBEZIUM}time.Time": partial(logical.time_of_day, digits=3),
    f"{_DEBEZIUM}time.MicroTime": partial(logical.time_of_day, digits=6),
    f"{_DEBEZIUM}time.NanoTime": partial(logical.time_of_day, digits=9),
}
_COUNT = re.compile(r"(-?\d{1,19})(?:\.0)?", re.ASCII)
_COST = 8  # of a value that is converted, in values that are only read
_NUMBER_OR_BASE64 = re.compile(r"(?=(?:.{4})+\Z)\+?\d+(?:[Ee]\+?\d+)?", re.ASCII)


def unwrap(document: Any) -> tuple[Any, Any]:
    """The payload and its schema, which Connect's JSON converter puts beside it; or `None`."""
    if isinstance(document, dict) and document.keys() == {"schema", "payload"}:
        return document["payload"], document["schema"]
    return document, None


def column(schema: Any, path: str) -> dict[str, Any]:
    """The schema of a struct's field, or of one further in. Empty if there is none."""
    fields = _fields(schema)
    head, _, rest = path.partition(".")
    return fields.get(path) or (column(fields.get(head), rest) if rest else {})


def default_for_null(schema: Any, path: str) -> Any:
    """What Connect writes in place of a NULL in that column, or `None` if it writes null."""
    found = column(schema, path)
    default = found.get("default") if found.get("optional") else None
    return logical.as_features(Declared().read(default, found))


class Declared:
    """Reads one record's values as their schema means them."""

    def __init__(self) -> None:
        self.opened_json = False  # a column held a document as text
        self._allowance = Allowance()

    def read(self, value: Any, schema: Any) -> Any:
        if value is None or not isinstance(schema, dict):
            return value
        name = schema.get("name")
        if isinstance(value, list):
            items = schema.get("items")
            if not isinstance(items, dict) or _is_plain(items):
                return value
            self._allowance.take(_COST * len(value))
            return [self.read(part, items) for part in value]
        if isinstance(value, dict):
            if name == f"{_DEBEZIUM}data.VariableScaleDecimal":
                return logical.decimal(value.get("value"), value.get("scale"))
            self._allowance.take(len(value))
            fields, other = _fields(schema), schema.get("values")
            return {key: self.read(part, fields.get(key, other)) for key, part in value.items()}
        if isinstance(name, str) and name in _COUNTS and (count := _COUNT.fullmatch(str(value))):
            return _COUNTS[name](int(count[1]))
        if isinstance(value, str | bytes) and name == f"{_CONNECT}Decimal":
            given = schema.get("parameters")
            return logical.decimal(value, given.get("scale") if isinstance(given, dict) else None)
        if isinstance(value, str) and schema.get("type") == "bytes":
            return Logical(value, None, f"bytes in base64 ({shown(value)})")
        if isinstance(value, str) and name == f"{_DEBEZIUM}data.Json":
            self.opened_json = True
            with suppress(UnusableError):
                return parse_json(value.encode(errors="replace"))
        return value


def undeclared(row: dict[str, Any], before: Any) -> dict[str, Any]:
    """A Debezium row without its schema.

    `"1234"` is a number under `decimal.handling.mode=string` and base64 under the default. It is
    not read as a number if another value of the change shows that base64 is in use.
    """
    row = {name: _variable_scale(value) for name, value in row.items()}
    texts = {name: value for name, value in row.items() if isinstance(value, str)}
    if doubtful := [name for name, text in texts.items() if _NUMBER_OR_BASE64.fullmatch(text)]:
        others = [*row.values(), *(before.values() if isinstance(before, dict) else ())]
        if any(map(_shows_base64, others)):
            for name in doubtful:
                why = f"{shown(texts[name])}, which may be base64 ({BASE64_CURE})"
                row[name] = Logical(texts[name], None, why)
    return row


def extended_json(value: Any) -> Any:
    """With each of MongoDB's `{"$type": ...}` read."""
    allowance = Allowance()

    def charged(part: Any) -> Any:
        allowance.take(_COST if isinstance(part, dict) else 1)
        return _extended(part)

    return logical.replaced(value, charged)


def _extended(value: Any) -> Any:
    """In a key, Debezium writes it as text."""
    if isinstance(value, str) and value.startswith('{"$'):
        with suppress(UnusableError):
            found = _extended(parse_json(value.encode(errors="replace")))
            return found if isinstance(found, Logical) else value
    if not isinstance(value, dict) or len(value) != 1:
        return value
    match next(iter(value.items())):
        case "$date" | "$oid" | "$uuid", str(text):
            return Logical(text, None)
        case ("$date", int(count)) | ("$date", {"$numberLong": str(count)}):
            with suppress(ValueError):
                return logical.moment(int(count), 3)
        case "$numberInt" | "$numberLong" | "$numberDouble" | "$numberDecimal", str(text):
            with suppress(ArithmeticError):
                return logical.exact(Decimal(text))
    return value


def _fields(schema: Any) -> dict[str, dict[str, Any]]:
    fields = schema.get("fields") if isinstance(schema, dict) else None
    if not isinstance(fields, list):
        return {}
    if "by name" not in schema or not isinstance(schema["by name"], _Fields):  # once for an array
        listed = (field for field in fields if isinstance(field, dict))
        schema["by name"] = _Fields((str(field.get("field")), field) for field in listed)
    found: _Fields = schema["by name"]
    return found


class _Fields(dict[str, dict[str, Any]]):
    """A struct's fields by name, which no message can have supplied."""


def _is_plain(schema: dict[str, Any]) -> bool:
    return schema.get("type") != "bytes" and not any(
        schema.get(key) for key in ("name", "fields", "items", "values")
    )


def _variable_scale(value: Any) -> Any:
    if isinstance(value, dict) and value.keys() == {"scale", "value"}:
        return logical.decimal(value["value"], value["scale"])
    return value


def _shows_base64(value: Any) -> bool:
    value = _variable_scale(value)
    return isinstance(value, Logical) or bool(
        isinstance(value, str) and PADDED_BASE64.fullmatch(value)
    )
