"""A Protobuf message to a document.

proto3 does not write a zero or a false, so a plain field always has a value. One that can be
unset (`optional`, a wrapper, a message, a member of a `oneof`) is then null, as is an empty list.
"""

from collections.abc import Callable
from datetime import date
from functools import lru_cache
from typing import Any

from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from onlinesci import limits
from onlinesci.errors import UnusableError
from onlinesci.formats import logical
from onlinesci.formats.codecs.base import Allowance, Read, read_varint, too_deep
from onlinesci.records import class_name

_SMALL_BYTES = 16_384  # too few to fill the memory
_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")


def _day(message: Any) -> Any:
    try:
        return logical.day((date(message.year, message.month, message.day) - date(1970, 1, 1)).days)
    except ValueError:
        return logical.unreadable("a date", f"{message.year}-{message.month}-{message.day}")


_WELL_KNOWN: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{kind}Value": lambda m: m.value for kind in _WRAPPED},
    "google.protobuf.Timestamp": lambda m: logical.moment(m.seconds * 10**9 + m.nanos, 9),
    "google.protobuf.Duration": lambda m: m.seconds + m.nanos / 1e9,
    "google.type.Date": _day,
    "google.type.Decimal": lambda m: m.value,
    "google.type.Money": lambda m: m.units + m.nanos / 1e9,
    "confluent.type.Decimal": lambda m: logical.decimal(m.value or b"\0", m.scale),
}
_ONLY_FIELD = {  # JSON's own shapes, and the field or `oneof` that holds each
    "google.protobuf.Struct": "fields",
    "google.protobuf.ListValue": "values",
    "google.protobuf.Value": "kind",
}


def reader(kind: Any) -> Read:
    def read(payload: bytes) -> Any:
        if len(payload) > _SMALL_BYTES:
            _measure(payload, kind.DESCRIPTOR)
        try:
            return _message(kind.FromString(payload), Allowance())
        except (DecodeError, UnicodeError) as error:
            _measure(payload, kind.DESCRIPTOR)  # the error does not always say that it is too deep
            raise _misfit(str(error)) from None

    return read


def _measure(payload: bytes, root: Any) -> None:
    """The parser sets aside room for every field of each message, though that may take 2 bytes."""
    allowance, at, inside = Allowance(), 0, [(root, len(payload))]
    while at < len(payload):
        while at >= inside[-1][1]:
            inside.pop()
        tag, at = read_varint(payload, at)
        allowance.take(2)
        if tag & 7 not in (0, 2):
            at += {1: 8, 5: 4}.get(tag & 7, 0)
            continue
        size, at = read_varint(payload, at)
        if tag & 7 == 2:
            field = inside[-1][0].fields_by_number.get(min(tag >> 3, 2**29))
            if field and field.message_type:
                allowance.take(len(field.message_type.fields))
                inside.append((field.message_type, at + size))
                if len(inside) > limits.NESTING:
                    raise too_deep()
            else:
                at += size


def _misfit(cause: str) -> UnusableError:
    return UnusableError("malformed", f"it does not fit its Protobuf schema: {cause}")


def _message(message: Any, allowance: Allowance) -> Any:
    kind = message.DESCRIPTOR
    empty, oneofs = _layout(kind)
    allowance.take(len(empty) + 3)
    if known := _WELL_KNOWN.get(kind.full_name):
        return known(message)
    if kind.name == "VariableScaleDecimal" and empty.keys() == {"scale", "value"}:
        return logical.decimal(message.value, message.scale)
    set_aside: Any = UnknownFieldSet(message)
    for unknown in set_aside:
        # Protobuf sets aside a value of the wrong type, and the field would be read as zero.
        if (field := kind.fields_by_number.get(unknown.field_number)) and not field.enum_type:
            raise _misfit(f"{field.name} was written as another type")
    document = empty.copy()
    for field, value in message.ListFields():
        if not field.is_extension:
            document[field.name] = _field(field, value, allowance)
            if field.name in oneofs:
                document[oneofs[field.name]] = document[field.name]
    return document[_ONLY_FIELD[kind.full_name]] if kind.full_name in _ONLY_FIELD else document


@lru_cache(1000)
def _layout(kind: Any) -> tuple[dict[str, Any], dict[str, str]]:
    """The document of an empty message, and for each member of a `oneof`, the name of that."""
    empty: dict[str, Any] = {}
    for field in kind.fields:
        has_zero = not field.has_presence and field.default_value != []
        given = has_zero or field.has_default_value  # proto2 can declare one
        empty[field.name] = _single(field, field.default_value, Allowance()) if given else None
    declared = [oneof for oneof in kind.oneofs if not oneof.name.startswith("_")]
    empty |= dict.fromkeys(oneof.name for oneof in declared)
    return empty, {field.name: oneof.name for oneof in declared for field in oneof.fields}


def _field(field: Any, value: Any, allowance: Allowance) -> Any:
    if field.has_presence or field.default_value != []:
        return _single(field, value, allowance)
    allowance.take(len(value))
    if field.message_type and field.message_type.GetOptions().map_entry:
        entry = field.message_type.fields_by_name["value"]
        # A map has no order, and a result must not depend on the one that it happens to get.
        return {class_name(key): _single(entry, value[key], allowance) for key in sorted(value)}
    if field.message_type or field.enum_type:
        return [_single(field, one, allowance) for one in value]
    return list(value)


def _single(field: Any, value: Any, allowance: Allowance) -> Any:
    if field.message_type:
        return _message(value, allowance)
    if enum := field.enum_type:
        if enum.full_name == "google.protobuf.NullValue":
            return None
        return enum.values_by_number[value].name if value in enum.values_by_number else value
    return value
