"""The worker's sets and outcomes, read back from any `format.output` and `format.layout`."""

from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.config.schema import FormatConfig
from onlinesci.errors import UnusableError
from onlinesci.formats.documents import Documents
from onlinesci.formats.paths import Record
from onlinesci.formats.registry import open_registry
from onlinesci.records import Classes, Interval, Outcome, PredictionSet

Kind = TypeVar("Kind", PredictionSet, Outcome)

UNREADABLE = (UnusableError, ValueError, TypeError, RecursionError)


class Messages:
    """Not for two threads at once."""

    def __init__(self, config: Config) -> None:
        config = replace(config, format=FormatConfig())  # the rest of it describes the inputs
        self._documents = Documents(config, open_registry(config))

    def read(self, kind: type[Kind], record: Record, value: bytes | None) -> Kind:
        """Raises one of `UNREADABLE`, or `RegistryUnavailableError`."""
        found = None if value is None else self._documents.value(value, record)
        if found is None:
            raise ValueError("it is empty")
        if "set" not in found:
            found = _nested(found)
        values: dict[str, Any] = {}
        for field in _FIELDS[kind]:
            wanted = field.type
            if field.name == "set":
                wanted = Classes if _has_classes(found["set"]) else Interval
            elif field.name == "threshold":  # JSON has only null for an infinite one
                wanted = float | None
            try:
                values[field.name] = msgspec.convert(found.get(field.name), wanted)
            except ValueError as error:
                raise ValueError(f"{field.name}: {error}") from None
        return kind(**values)


_FIELDS = {kind: msgspec.structs.fields(kind) for kind in (PredictionSet, Outcome)}


def _has_classes(made: Any) -> bool:
    """A Protobuf set has the fields of both kinds, and says which it is."""
    return isinstance(made, dict) and bool(made.get("of_classes", "labels" in made))


def _nested(row: dict[str, Any]) -> dict[str, Any]:
    made: dict[str, Any]
    if "set_labels" in row:
        made = {"labels": msgspec.json.decode(row["set_labels"], type=list[str])}
    elif "set_lower" in row:
        made = {"lower": row["set_lower"], "upper": row.get("set_upper")}
    else:
        raise ValueError("set is missing")
    selection = row.get("selection") or None
    return row | {"set": made, "time": row.get("time_text"), "selection": selection}
