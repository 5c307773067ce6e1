"""The JSON output messages as Faust records, for `app.topic(..., value_type=PredictionSet)`.

They mirror `onlinesci.records`, whose types check each message. A field added by a later release
is ignored.
"""

from collections.abc import Mapping
from typing import Any, Self

import faust
import msgspec

from onlinesci import records
from onlinesci.errors import UnusableError
from onlinesci.formats.schemas import ADDED
from onlinesci.times import time_ms


class _Record(faust.Record, abstract=True, serializer="json", include_metadata=False):
    @classmethod
    def from_data(cls, data: Mapping[str, Any], *, preferred_type: Any = None) -> Self:
        """Raises `ValueError`, with the field's name, for a message of another shape."""
        if isinstance(data, cls):
            return data
        if not isinstance(data, Mapping):
            raise ValueError(f"a {cls.__name__} must be an object")
        return cls(**{field.name: _read(data, field) for field in _FIELDS[cls.__name__]})

    def to_representation(self) -> dict[str, Any]:
        """As the worker writes it: an optional field with no value is left out."""
        optional = _optional(self)
        given = super().to_representation()
        return {k: v for k, v in given.items() if v is not None or k not in optional}


class Interval(_Record):
    """A set of numbers. An unbounded end is `None`."""

    lower: float | None
    upper: float | None


class Classes(_Record):
    """A set of classes."""

    labels: list[str]


def _initialise(self: Any, **values: Any) -> None:
    """The constructor that Faust writes calls `set()`, and so breaks on a field of that name."""
    values = dict.fromkeys(_optional(self)) | values
    if wrong := values.keys() ^ self._options.fieldset:
        raise TypeError(f"{type(self).__name__}: missing or unknown: {', '.join(sorted(wrong))}")
    self.__dict__.update(values, __evaluated_fields__=set(values))


class PredictionSet(_Record):
    """A message of `topics.output`."""

    event_id: str
    stream: str
    time: str | int | float | None
    set: Interval | Classes
    prediction: float | str | None
    probability: float | None
    threshold: float
    alpha: float
    epoch: int
    model_version: int | None
    centre: float | None = None
    selection: str | None = None

    __init__ = _initialise

    @property
    def time_ms(self) -> int | None:
        """`time` in epoch milliseconds, or `None` if the event has no time that can be read."""
        try:
            return time_ms(self.time, "time")
        except UnusableError:
            return None


class Outcome(_Record):
    """A message of `topics.outcomes`."""

    event_id: str
    stream: str
    outcome: str
    set: Interval | Classes
    label: float | str | None
    error: float | None
    epoch: int
    delay_ms: int
    selection: str | None = None

    __init__ = _initialise


_FIELDS = {
    kind.__name__: msgspec.structs.fields(kind)
    for kind in (records.Interval, records.Classes, records.PredictionSet, records.Outcome)
}


def _optional(record: _Record) -> list[str]:
    """Faust counts every field that can be null as optional; a message has most of them always."""
    return [name for name in ADDED if name in record._options.fieldset]


def _read(data: Mapping[str, Any], field: msgspec.structs.FieldInfo) -> Any:
    name = field.name
    if name not in data and field.required:
        raise ValueError(f"{name} is missing")
    value: Any = data.get(name)
    try:
        if name == "set":
            has_classes = isinstance(value, Mapping) and "labels" in value
            return (Classes if has_classes else Interval).from_data(value)
        return msgspec.convert(value, field.type)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
