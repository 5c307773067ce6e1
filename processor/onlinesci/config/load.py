"""A TOML file and the environment to a `Config`, or to one message that names the key."""

import codecs
import contextlib
import copy
import difflib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar, get_args, get_origin

import msgspec

from onlinesci import limits
from onlinesci.config.schema import Config
from onlinesci.errors import InputError
from onlinesci.method.settings import SelectionConfig
from onlinesci.section import Section

T = TypeVar("T")

_PREFIX = "ONLINESCI_"
_PATHS = (
    ("model", "file"),
    ("warmup", "holdout"),
    ("format", "descriptor"),
    ("cache", "directory"),
)
_NAMES_OR_IMPORTS = ("model.kind", "task.score")
_UNSET_IF_EMPTY = ("alerts", "selections")  # Compose passes on a variable that has no value
_TOO_DEEP = f"it is nested more than the limit of {limits.CONFIG_NESTING} deep"
_PASTED = re.compile(
    r"""(?P<kept>#[^\n]*|"{3}(?:\\.|[^\\])*?"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^\\"\n])*"|'[^'\n]*')"""
    r"|^```\w* *$|[\xa0\u2007\u200b\u202f\u3000]",
    re.DOTALL | re.MULTILINE,
)
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){100}""")


def load_config(path: Path, environ: Mapping[str, str] | None = None) -> Config:
    """Read a file. `ONLINESCI_SECTION__KEY` overrides it; paths in it are relative to it."""
    try:
        with path.open("rb") as file:
            if len(raw := file.read(limits.CONFIG_BYTES + 1)) > limits.CONFIG_BYTES:
                limit = f"the limit of {limits.CONFIG_BYTES >> 20} MiB"
                raise InputError(f"{path} is larger than {limit} for a configuration")
        if _LONG_KEY.search(text := _unpasted(_decode(raw))):
            raise RecursionError  # the parser would take minutes to find that out
        data = tomllib.loads(text)
    except OSError as error:
        raise InputError(f"cannot read the configuration {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(path, error)}") from None
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except UnicodeError:
        raise InputError(f"{path} is not text in a known encoding: save it as UTF-8") from None
    for section, key in _PATHS:
        table = data.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = str(path.parent / Path(table[key]).expanduser())
    try:
        for name, text in (os.environ if environ is None else environ).items():
            if name.startswith(_PREFIX) and "__" in name:
                _override(data, name, text)
        return make_config(data)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def make_config(data: Mapping[str, Any]) -> Config:
    """Check nested dictionaries shaped like the TOML file."""
    level: list[Any] = [dict(data)]
    for _ in range(limits.CONFIG_NESTING + 1):
        nested = (one for one in level if isinstance(one, dict | list))
        level = [x for one in nested for x in (one.values() if isinstance(one, dict) else one)]
    if level:
        raise InputError(_TOO_DEEP)
    data = copy.deepcopy(dict(data))
    for name, table in data.items():
        if name != "selections":
            _tidy(_section(name), name, table)
        elif not isinstance(table, dict):
            raise InputError("selections must be sections: [selections.NAME]")
        else:
            for own, selection in table.items():
                _tidy(SelectionConfig, f"selections.{own}", selection)
                _convert(selection, SelectionConfig, f"selections.{own}")
    if "kind" not in data.get("task", {}):
        raise InputError('task.kind is required: "regression", "classification" or "testing"')
    return _convert(data, Config, "")


def _tidy(section: type[Section], name: str, table: Any) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a section: [{name}]")
    for key, value in table.items():
        is_choice = _is_choice(_field_type(section, name, key))
        is_name = (f"{name}.{key}" in _NAMES_OR_IMPORTS or key == "rule") and ":" not in str(value)
        if isinstance(value, str) and (is_choice or is_name):
            table[key] = value.strip().lower()
        if section is SelectionConfig and key in ("threshold", "budget") and value is not None:
            _tidy(_section(key), f"{name}.{key}", value)
    if isinstance(table.get("client"), dict):
        table["client"] = dict(_flatten(table["client"]))


def _convert(data: dict[str, Any], kind: type[T], within: str) -> T:
    try:
        return msgspec.convert(data, kind, strict=False)
    except msgspec.ValidationError as error:
        message = str(error)
        if within:
            problem, _, where = message.partition(" - at `$")
            message = f"{problem} - at `$.{within}{where}"
        raise InputError(_explain(message)) from None


def _decode(raw: bytes) -> str:
    """Text as Windows editors save it: with a byte-order mark, as UTF-16, or in a code page."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16")
    elif b"\0" in raw[:2]:
        text = raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252")
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")


def _unpasted(text: str) -> str:
    """Without what a web page adds outside strings: code fences and non-breaking spaces."""
    return _PASTED.sub(lambda found: found["kept"] or " ", text)


def _is_choice(kind: Any) -> bool:
    return any(get_origin(option) is Literal for option in (kind, *get_args(kind)))


def _hint(path: Path, error: tomllib.TOMLDecodeError) -> str:
    """Name the usual causes of a syntax error. The line is not quoted: it may hold a secret."""
    number = re.search(r"line (\d+)", str(error))
    lines = _decode(path.read_bytes()).split("\n")
    line = lines[int(number[1]) - 1] if number else lines[-1]
    if re.search("[“”„‘’]", line):
        return '; replace the curly quotes with straight ones (")'
    if "\\" in line:
        return "; put a Windows path in single quotes, or write it with /"
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write decimals with a point"
    return ""


def _sections() -> dict[str, type[Section]]:
    return {
        field.name: (get_args(field.type) or (field.type,))[0]
        for field in msgspec.structs.fields(Config)
    } | {"selections": SelectionConfig}


def _section(name: str) -> type[Section]:
    sections = _sections()
    if name not in sections:
        homes = [f"{s}.{name}" for s, kind in sections.items() if name in kind.__struct_fields__]
        raise InputError(f"unknown section {name!r}{_suggest(name, list(sections), homes)}")
    return sections[name]


def _field_type(section: type[Section], name: str, key: str) -> Any:
    types = {field.name: field.type for field in msgspec.structs.fields(section)}
    if key not in types:
        homes = [f"{s}.{key}" for s, kind in _sections().items() if key in kind.__struct_fields__]
        raise InputError(f"unknown key {name}.{key}{_suggest(key, list(types), homes, name + '.')}")
    return types[key]


def _suggest(word: str, known: list[str], elsewhere: list[str], prefix: str = "") -> str:
    near = [prefix + match for match in difflib.get_close_matches(word.lower(), known, n=1)]
    guesses = near + elsewhere
    return f"; did you mean {guesses[0]}?" if guesses else f"; known: {', '.join(known)}"


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted `sasl.username` as a nested table; clients want the dotted name."""
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _override(data: dict[str, Any], variable: str, text: str) -> None:
    name, key, *inner = variable.removeprefix(_PREFIX).lower().split("__")
    if name in _UNSET_IF_EMPTY and not text.strip():
        return
    table, section = data.setdefault(name, {}), name
    if name == "selections" and inner and isinstance(table, dict):
        own = next((one for one in table if one.lower().replace("-", "_") == key), key)
        table, name, (key, *inner) = table.setdefault(own, {}), f"selections.{own}", inner
    try:
        wanted = _field_type(_section(section), name, key)
    except InputError as error:
        raise InputError(f"{variable}: {error}") from None
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a section: [{name}]")
    if key == "client" and inner:
        table[key] = dict(_flatten(table.get(key, {})))
        table[key][".".join(inner).replace("_", ".")] = text
        return
    value: Any = text
    with contextlib.suppress(tomllib.TOMLDecodeError, msgspec.ValidationError, RecursionError):
        parsed = tomllib.loads(f"value = {text}")["value"]
        if not inner:
            msgspec.convert(parsed, wanted)
        value = parsed
    if inner:
        table.setdefault(key, {})["__".join(inner)] = value
    else:
        table[key] = value


def _explain(message: str) -> str:
    problem, _, where = message.partition(" - at `$.")
    where = where.rstrip("`")
    name, _, key = where.partition(".")
    if not key:
        return problem if name in problem else f"[{name}]: {problem}"
    if where == "fields.time" and "length" in problem:
        return "fields.time is one name, or a list of two: a date and an hour"
    if problem.startswith("Invalid enum value"):
        choices = ", ".join(map(repr, get_args(_field_type(_section(name), name, key))))
        return f"{where} is {problem.removeprefix('Invalid enum value ')}; use one of {choices}"
    hint = "; it is a share, not a percentage: for 10%, write 0.1" if key.endswith("alpha") else ""
    return f"{where}: {problem[0].lower()}{problem[1:].replace('`', '')}{hint}"
