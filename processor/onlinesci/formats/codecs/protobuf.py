"""Protobuf, under the registry's framing or by a descriptor file. Needs the `registry` extra.

A framed payload begins with the indexes that lead to its message among those of the schema.
"""

import textwrap
from functools import cache
from importlib.util import find_spec
from types import NoneType
from typing import Any, NamedTuple, get_args, get_origin

import msgspec

from onlinesci import limits
from onlinesci.errors import InputError, UnusableError
from onlinesci.formats.codecs.base import Read, Write, read_long
from onlinesci.formats.schemas import MESSAGES, description, fields_of
from onlinesci.records import Interval

_SCALARS = {
    str: ("string", "text"),
    int: ("int64", "integer"),
    float: ("double", "number"),
    bool: ("bool", "boolean"),
}
_SET = """
  message Set {
    // Unset if there is no lower bound.
    optional double lower = 1;
    // Unset if there is no upper bound.
    optional double upper = 2;
    // The classes in the set.
    repeated string labels = 3;
    // Whether it is a set of classes, and not an interval.
    bool of_classes = 4;
  }"""


class Protobuf:
    schema_type: str | None = "PROTOBUF"
    suffix: str | None = "proto"

    def reader(self, schema: str, references: dict[str, str]) -> Read:
        _check_installed()
        from onlinesci.formats.codecs import proto_files, proto_values

        file = proto_files.ProtoFile(schema, references)
        reader_at = cache(lambda indexes: proto_values.reader(file.message_at(indexes)))

        def read(payload: bytes) -> Any:
            indexes, rest = split_indexes(payload)
            return reader_at(indexes)(rest)

        return read

    def schema(self, message: str, version: int | None = None) -> str:
        kind, lines, number = MESSAGES[message], [], 0
        for field in fields_of(message, version):
            members = []
            for member in _members(field):
                number += 1
                members.append(f"{member.declared} {member.name} = {number};")
            if len(members) > 1:
                members = [f"oneof {field.name} {{", *(f"  {line}" for line in members), "}"]
            said = description(kind, field.name).replace("null", "unset").replace("Null", "Unset")
            lines += [f"// {said}", *members]
        body = textwrap.indent("\n".join(lines), "  ")
        body += f"\n{_SET}" if " Set " in body else ""
        imports = 'import "google/protobuf/struct.proto";\n\n' * ("google.protobuf" in body)
        return (
            f'syntax = "proto3";\n\npackage onlinesci;\n\n{imports}'
            f"// {kind.__doc__}\nmessage {kind.__name__} {{\n{body}\n}}\n"
        )

    def writer(self, message: str, version: int | None = None) -> Write:
        _check_installed()
        from onlinesci.formats.codecs import proto_files

        make = proto_files.ProtoFile(self.schema(message, version), {}).message_at((0,))
        names = {
            field.name: {member.kind: member.name for member in _members(field)}
            for field in fields_of(message, version)
        }

        def write(struct: Any) -> bytes:
            given = {}
            for name, by_kind in names.items():
                value = getattr(struct, name)
                if isinstance(value, msgspec.Struct):
                    of_classes = not isinstance(value, Interval)
                    given[name] = msgspec.structs.asdict(value) | {"of_classes": of_classes}
                elif value is not None:
                    given[by_kind.get(type(value)) or by_kind.get(float, name)] = value
            return b"\0" + bytes(make(**given).SerializeToString())  # the file's first message

        return write


@cache
def described(path: str, name: str) -> Read:
    """For the message of that name in a descriptor file. Its payloads have no indexes."""
    _check_installed()
    from onlinesci.formats.codecs import proto_files, proto_values

    return proto_values.reader(proto_files.message_in(path, name))


def split_indexes(payload: bytes) -> tuple[tuple[int, ...], bytes]:
    count, at = read_long(payload, 0)
    if not 0 <= count <= limits.NESTING:
        raise UnusableError("malformed", "its Protobuf message indexes are damaged")
    indexes = []
    for _ in range(count):
        index, at = read_long(payload, at)
        indexes.append(index)
    return tuple(indexes) or (0,), payload[at:]


class _Member(NamedTuple):
    kind: Any
    declared: str
    name: str


def _members(field: msgspec.structs.FieldInfo) -> list[_Member]:
    """One for each type that the field can have. Whatever can be null can be told from zero."""
    options = get_args(field.type) or (field.type,)
    kinds = [kind for kind in options if kind is not NoneType]
    if Interval in kinds:
        return [_Member(None, "Set", field.name)]
    if get_origin(kinds[0]) is dict:
        of_numbers = get_args(kinds[0])[1] is float
        declared = "map<string, double>" if of_numbers else "google.protobuf.Value"
        return [_Member(dict, declared, field.name)]
    if len(kinds) > 1:
        return [_Member(k, _SCALARS[k][0], f"{field.name}_{_SCALARS[k][1]}") for k in kinds]
    optional = "optional " * (NoneType in options)
    return [_Member(kinds[0], optional + _SCALARS[kinds[0]][0], field.name)]


def _check_installed() -> None:
    if find_spec("grpc_tools") is None:
        raise InputError("Protobuf needs the registry extra: pip install 'onlinesci[registry]'")
