"""The quick way to read a message: straight from flat JSON into its struct, checked on the way.

It accepts only what `Extractor` would read to the same values, and leaves the rest to it.
"""

from collections.abc import Callable
from types import GenericAlias
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.formats.paths import is_outside
from onlinesci.records import DEFAULT_STREAM, Covariate, Label
from onlinesci.section import Number

_Text = Annotated[str, Meta(min_length=1, max_length=limits.TEXT_LENGTH)]
_Integer = Annotated[int, Meta(gt=-(2**63), le=2**63 - 1)]
_Probability = Annotated[float, Meta(ge=0, le=1)]
_Scale = Annotated[float, Meta(ge=0, le=limits.MAGNITUDE)]
_Time = _Text | _Integer | Number | None
_REQUIRED = msgspec.NODEFAULT

_Wanted = dict[str, tuple[Any, Any, Any]]
"""For each attribute: its name in the message, its type and its default."""


class Typed:
    def __init__(self, base: type[Any], wanted: _Wanted) -> None:
        self._texts = [name for name, (_, kind, _) in wanted.items() if kind is _Text]
        self._strict = _decoder(base, wanted)
        numbered = {
            name: (wanted[name][0], _Text | _Integer, wanted[name][2]) for name in self._texts
        }
        self._numbered = _decoder(base, wanted | numbered)
        self._documents: Any = GenericAlias(list, _struct(base, wanted | numbered))

    def read(self, values: list[Any]) -> list[Any] | None:
        """All the records, or `None` if any of them is out of the ordinary."""
        try:
            try:
                return list(map(self._strict, values))
            except msgspec.ValidationError:
                items = list(map(self._numbered, values))
        except (msgspec.DecodeError, UnicodeError):
            return None
        return self._with_texts(items)

    def convert(self, documents: list[Any]) -> list[Any] | None:
        """The same, for records that have been parsed already."""
        try:
            return self._with_texts(msgspec.convert(documents, self._documents))
        except (msgspec.ValidationError, UnicodeError):
            return None

    def _with_texts(self, items: list[Any]) -> list[Any]:
        for name in self._texts:
            for item in items:
                setattr(item, name, str(getattr(item, name)))
        return items


def typed_covariates(config: Config) -> Typed | None:
    fields, reads, features = config.fields, config.reads(), config.rule_features
    optional: _Wanted = {
        "prediction": (
            (fields.prediction, Number | None, None)
            if "lower" in reads
            else (fields.prediction, Number, _REQUIRED)
        ),
        "lower": (fields.lower, Number, _REQUIRED),
        "upper": (fields.upper, Number, _REQUIRED),
        "scale": (fields.scale, _Scale | None, None),
        "probabilities": (
            fields.probabilities,
            Annotated[dict[_Text, _Probability], Meta(min_length=1)],
            _REQUIRED,
        ),
        "probability": (
            (fields.probability, _Probability, _REQUIRED)
            if reads.get("probability")
            else (fields.probability, _Probability | None, None)
        ),
        "features": (fields.features, dict[str, Any] | list[Any], _REQUIRED),
        "feature": (
            features[0] if len(features) == 1 else features,
            str | int | float | bool,
            _REQUIRED,
        ),
    }
    wanted: _Wanted = {
        "id": (fields.id, _Text, _REQUIRED),
        "stream": (fields.stream, _Text, DEFAULT_STREAM),
        "time": (fields.time, _Time, None),
    }
    if fields.join_on is not None:
        wanted["group"] = (fields.join_on, _Text, _REQUIRED)
    return _typed(config, Covariate, wanted | {name: optional[name] for name in reads})


def typed_labels(config: Config) -> Typed | None:
    fields = config.fields
    wanted: _Wanted = {
        "id": (fields.label_key, _Text, _REQUIRED),
        "value": (fields.label, Number if config.task.kind == "regression" else _Text, _REQUIRED),
    }
    if config.join.clock == "field":
        wanted["time"] = (fields.label_time or fields.time, _Time, None)
    return _typed(config, Label, wanted)


def _typed(config: Config, base: type[Any], wanted: _Wanted) -> Typed | None:
    paths = [path for path, _, _ in wanted.values()]
    flat = all(
        isinstance(path, str) and path.isprintable() and not is_outside(path)
        and not {".", '"', "\\"} & set(path)
        for path in paths
    )  # fmt: skip
    if not flat or len(set(paths)) < len(paths) or config.format.envelope != "none":
        return None
    return None if config.format.batched else Typed(base, wanted)


def _decoder(base: type[Any], wanted: _Wanted) -> Callable[[bytes], Any]:
    return msgspec.json.Decoder(_struct(base, wanted)).decode


def _struct(base: type[Any], wanted: _Wanted) -> type[Any]:
    fields = []
    for name in base.__struct_fields__:
        # An attribute that is not read gets a name that no message has, and can only be null.
        path, kind, default = wanted.get(name, (f"(unread {name})", None, None))
        fields.append((name, kind, msgspec.field(name=path, default=default)))
    return msgspec.defstruct(base.__name__, fields, bases=(base,), kw_only=True, gc=False)
