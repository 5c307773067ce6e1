"""Protobuf schemas to message classes: from `.proto` text, a descriptor, or a descriptor file."""

import base64
import importlib
import re
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.runtime_version import VersionError

from onlinesci.errors import InputError, UnusableError, shown

_Files = dict[str, FileDescriptorProto]  # by name, each after those that it imports

_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([\w/]+\.proto)["']""")
_BUILT_IN = re.compile(r"(google/(?:protobuf|type)|confluent(?:/types?)?)/(\w+)\.proto")
# Registries write a map's entry out as a message, with an option that protoc keeps for itself.
_MAP_ENTRY = re.compile(r"\boption\s+map_entry\s*=\s*true\b")
_STAND_IN = "option no_standard_descriptor_accessor = true"
_COMPILE_S = 30


class ProtoFile:
    """A registry's schema, which is `.proto` text or a descriptor in base64."""

    def __init__(self, schema: str, references: dict[str, str]) -> None:
        files: _Files = {}
        try:
            for name, text in [*references.items(), ("(schema)", schema)]:
                self._file = _serialized(text) or _compiled(text, files)
                self._file.name = name
                _add(files, self._file)
            self._pool = _pool(files)
        except (TypeError, ValueError) as error:
            cause = f"its Protobuf schema cannot be used: {str(error)[:300]}"
            raise UnusableError("malformed", cause) from None

    def message_at(self, indexes: tuple[int, ...]) -> Any:
        names, messages = [self._file.package], list(self._file.message_type)
        for index in indexes:
            if not 0 <= index < len(messages) or messages[index].options.map_entry:
                cause = f"its Protobuf schema has no message at {shown(list(indexes))}"
                raise UnusableError("malformed", cause)
            names.append(messages[index].name)
            messages = list(messages[index].nested_type)
        return GetMessageClass(self._pool.FindMessageTypeByName(".".join(filter(None, names))))


def message_in(path: str, name: str) -> Any:
    """The class of a message, named with or without its package."""
    files: _Files = {}
    try:
        given = FileDescriptorSet.FromString(Path(path).read_bytes()).file
        for file in given:
            _add(files, file)
        pool = _pool(files)
    except OSError as error:
        raise InputError(f"cannot read format.descriptor {path}: {error.strerror}") from None
    except (DecodeError, TypeError, ValueError) as error:
        raise InputError(
            f"format.descriptor {path} is not a whole descriptor set ({error}). Make one with: "
            "python -m grpc_tools.protoc -I. --include_imports -o events.desc events.proto"
        ) from None
    own = [file for file in given if not _BUILT_IN.fullmatch(file.name)]
    known = [full for file in own for full, _ in _messages(file.package, file.message_type)]
    found = [name] if name in known else [full for full in known if full.endswith(f".{name}")]
    if len(found) != 1:
        listed = ", ".join((found or known)[:20]) or "no message"
        raise InputError(f"{shown(name)} does not name one message of {path}, which has {listed}")
    return GetMessageClass(pool.FindMessageTypeByName(found[0]))


def _messages(within: str, types: Iterable[DescriptorProto]) -> Iterator[tuple[str, Any]]:
    for message in types:
        if not message.options.map_entry:
            name = f"{within}.{message.name}".lstrip(".")
            yield name, message
            yield from _messages(name, message.nested_type)


def _serialized(text: str) -> FileDescriptorProto | None:
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        return None


def _compiled(text: str, files: _Files) -> FileDescriptorProto:
    """protoc has a process of its own, since it reports only to the standard error."""
    for name in _IMPORT.findall(text):
        _add_built_in(files, name)
    with TemporaryDirectory() as folder:
        Path(folder, "in").write_bytes(FileDescriptorSet(file=files.values()).SerializeToString())
        Path(folder, "registered").write_bytes(_MAP_ENTRY.sub(_STAND_IN, text).encode())
        arguments = ["-I.", "--descriptor_set_in=in", "-oout", "registered"]
        done = subprocess.run(
            [sys.executable, "-m", "grpc_tools.protoc", *arguments],
            cwd=folder,
            capture_output=True,
            timeout=_COMPILE_S,
        )
        said = done.stderr.decode(errors="replace")
        if faults := re.findall(r"^registered:(?!.*warning:)\s*(.*)", said, re.MULTILINE):
            raise ValueError(faults[0])
        if done.returncode:  # no fault of the schema's
            raise OSError(f"protoc failed: {said[-300:]}")
        [file] = FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file
    for _, message in list(_messages("", file.message_type)):
        if message.options.no_standard_descriptor_accessor and _MAP_ENTRY.search(text):
            message.options.map_entry = True
    return file


def _add(files: _Files, file: FileDescriptorProto) -> None:
    for name in file.dependency:
        _add_built_in(files, name)
    files.setdefault(file.name, file)


def _add_built_in(files: _Files, name: str) -> None:
    """Google's and Confluent's own files, which producers import and do not register."""
    if name in files or not (found := _BUILT_IN.fullmatch(name)):
        return
    package = found[1].replace("/", ".")
    if package.startswith("confluent"):
        package = f"confluent_kafka.schema_registry.{package}"
    for home in (package, f"{package}s"):  # earlier clients have `type` as `types`
        try:
            module = importlib.import_module(f"{home}.{found[2]}_pb2")
        except ImportError:
            continue
        except VersionError as error:
            raise OSError(f"{name} needs a later protobuf package: {error}") from None
        file = FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        file.name = name
        return _add(files, file)


def _pool(files: _Files) -> Any:
    pool: Any = DescriptorPool()
    for file in files.values():
        pool.AddSerializedFile(file.SerializeToString())
    return pool
