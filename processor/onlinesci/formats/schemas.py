"""The JSON Schema and the Avro schema of each message, made from the types of its fields.

`python -m onlinesci.formats.schemas FOLDER` writes them out.
"""

import json
import sys
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, get_args, get_origin

from msgspec import Struct, structs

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


class Label(Struct):
    """The outcome of an event, under the default field names. Other fields are ignored."""

    event_id: str | int
    label: float | str | bool
    time: Time = None


MESSAGES: dict[str, type[Struct]] = {
    "covariate": Covariate,
    "label": Label,
    "prediction-set": PredictionSet,
    "outcome": Outcome,
}

_DESCRIPTIONS = {
    "event_id": "Joins a label to its covariate.",
    "stream": "Each stream has its own threshold.",
    "time": "ISO 8601, or an epoch number in seconds, milliseconds, microseconds or nanoseconds.",
    "prediction": "The point prediction, or the class.",
    "scale": "Regression: the expected size of the residual; positive.",
    "probabilities": "Classification: the probability of each class.",
    "probability": "The probability that is compared with the threshold.",
    "features": "What a model in the worker predicts from.",
    "label": "The true value: a number in regression, and otherwise a class.",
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


def json_schema(message: str) -> dict[str, Any]:
    """In draft 7, which every release of the registry reads."""
    return {"$schema": "http://json-schema.org/draft-07/schema#"} | _json(MESSAGES[message])


def avro_schema(message: str) -> dict[str, Any]:
    return {"namespace": "onlinesci", **_avro(MESSAGES[message])}


def files() -> dict[str, str]:
    """The text of each file of `schemas/`."""
    kinds = {"schema.json": json_schema, "avsc": avro_schema}
    return {
        f"{message}.{suffix}": json.dumps(make(message), indent=2) + "\n"
        for message in MESSAGES
        for suffix, make in kinds.items()
    }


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
            field.name: {"description": _DESCRIPTIONS[field.name], **_json(field.type)}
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
        {"name": field.name, "doc": _DESCRIPTIONS[field.name], "type": _avro(field.type)}
        | ({} if field.required else {"default": None})
        for field in structs.fields(kind)
    ]
    return {"type": "record", "name": kind.__name__, "doc": kind.__doc__, "fields": fields}


if __name__ == "__main__":
    for name, text in files().items():
        Path(sys.argv[1], name).write_text(text)
