"""The JSON Schema and the Avro schema of each message, made from the types of its fields."""

from collections.abc import Callable
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from msgspec import Struct, structs

from onlinesci.config import Config
from onlinesci.records import Classes, Interval, Outcome, PredictionSet, Time


class Covariate(Struct):
    """An event before its label, under the default field names. Other fields are ignored."""

    event_id: str | int
    stream: str | int | None = None
    time: Time = None
    prediction: float | None = None
    scale: float | None = None
    probabilities: dict[str, float] | list[float] | None = None
    probability: float | None = None
    features: dict[str, float | str | bool | None] | list[float | str | bool | None] | None = None
    lower: float | None = None
    upper: float | None = None


class Label(Struct):
    """The outcome of an event, under the default field names. Other fields are ignored."""

    event_id: str | int
    label: float | str | bool | None
    time: Time = None


MESSAGES: dict[str, type[Struct]] = {
    "covariate": Covariate,
    "label": Label,
    "prediction-set": PredictionSet,
    "outcome": Outcome,
}

ADDED: dict[str, Callable[[Config], bool]] = {
    "centre": lambda config: config.corrected,
    "selection": lambda config: bool(config.selections),
}
"""The optional fields that the output has gained, in order, and when each can appear.

Each makes a new version of the schemas that have it. An earlier version must never change, even in
a description: it would get another id from the registry, and the audit compares bytes.
"""

_DESCRIPTIONS = {
    "event_id": "Joins a label to its covariate.",
    "stream": "Each stream has its own threshold.",
    "time": "ISO 8601, or an epoch number in seconds, milliseconds, microseconds or nanoseconds.",
    "prediction": "The point prediction, or the class.",
    "scale": "Regression: the expected size of the residual; not negative.",
    "Covariate.lower": "The lower end of a quantile forecast; read if fields.lower names it.",
    "Covariate.upper": "The upper end of a quantile forecast; read if fields.upper names it.",
    "selection": "The name of the selection that made the set.",
    "centre": "The corrected prediction that the set is built on.",
    "probabilities": "Classification: the probability of each class.",
    "probability": "The probability that is compared with the threshold.",
    "features": "What a model in the worker predicts from.",
    "label": "The true value: a number in regression, and otherwise a class.",
    "Label.label": "A number in regression, and otherwise a class. Null if it is not known yet.",
    "set": "The prediction set.",
    "lower": "Null if there is no lower bound.",
    "upper": "Null if there is no upper bound.",
    "labels": "The classes in the set.",
    "threshold": "The threshold q at the decision.",
    "alpha": "The target for the false coverage proportion.",
    "epoch": "The stream's epoch at the decision, from 0.",
    "model_version": "Updates of the stream's model; null if the covariate gave the prediction.",
    "outcome": "'settled', or 'expired' if the label never came.",
    "error": "0 if the set holds the label; otherwise 1, or its class weight. Null if expired.",
    "delay_ms": "From the decision to the outcome, on the join's clock.",
}
_JSON = {NoneType: "null", bool: "boolean", int: "integer", float: "number", str: "string"}
_AVRO = {NoneType: "null", bool: "boolean", int: "long", float: "double", str: "string"}
_CLOSED = (PredictionSet, Outcome, Interval, Classes)


def added_to(message: str) -> list[str]:
    """Version n of the message's schema has the first n of these."""
    return [name for name in ADDED if name in MESSAGES[message].__struct_fields__]


def json_schema(message: str, version: int | None = None) -> dict[str, Any]:
    """In draft 7, which every release of the registry reads. By default the latest version."""
    schema = _json(MESSAGES[message])
    for name in _later(message, version):
        del schema["properties"][name]
    return {"$schema": "http://json-schema.org/draft-07/schema#"} | schema


def avro_schema(message: str, version: int | None = None) -> dict[str, Any]:
    schema, later = _avro(MESSAGES[message]), _later(message, version)
    fields = [field for field in schema["fields"] if field["name"] not in later]
    return {"namespace": "onlinesci", **schema, "fields": fields}


def fields_of(message: str, version: int | None = None) -> list[structs.FieldInfo]:
    later = _later(message, version)
    return [field for field in structs.fields(MESSAGES[message]) if field.name not in later]


def _later(message: str, version: int | None) -> list[str]:
    return [] if version is None else added_to(message)[version:]


def description(kind: type, name: str) -> str:
    return _DESCRIPTIONS.get(f"{kind.__name__}.{name}") or _DESCRIPTIONS[name]


def _json(kind: Any) -> dict[str, Any]:
    arguments = get_args(kind)
    if kind in _JSON:
        return {"type": _JSON[kind]}
    if isinstance(kind, UnionType):
        if all(option in _JSON for option in arguments):
            return {"type": [_JSON[option] for option in arguments]}
        return {"oneOf": [_json(option) for option in arguments]}
    if get_origin(kind) is list:
        return {"type": "array", "items": _json(arguments[0])}
    if get_origin(kind) is dict:
        return {"type": "object", "additionalProperties": _json(arguments[1])}
    fields = structs.fields(kind)
    return {
        "title": kind.__name__,
        "description": kind.__doc__,
        "type": "object",
        "properties": {
            field.name: {"description": description(kind, field.name), **_json(field.type)}
            for field in fields
        },
        "required": [field.name for field in fields if field.required],
        "additionalProperties": kind not in _CLOSED,
    }


def _avro(kind: Any) -> Any:
    arguments = get_args(kind)
    if kind in _AVRO:
        return _AVRO[kind]
    if isinstance(kind, UnionType):  # null goes first, so that it can be the default
        return [_avro(option) for option in sorted(arguments, key=lambda o: o is not NoneType)]
    if get_origin(kind) is list:
        return {"type": "array", "items": _avro(arguments[0])}
    if get_origin(kind) is dict:
        return {"type": "map", "values": _avro(arguments[1])}
    fields = [
        {"name": field.name, "doc": description(kind, field.name), "type": _avro(field.type)}
        | ({} if field.required else {"default": None})
        for field in structs.fields(kind)
    ]
    return {"type": "record", "name": kind.__name__, "doc": kind.__doc__, "fields": fields}
