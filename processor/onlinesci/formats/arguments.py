"""The arguments of the Python API to covariates and labels."""

import math
import os
from typing import Any

from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.config.schema import FieldsConfig
from onlinesci.errors import InputError, shown
from onlinesci.formats import values
from onlinesci.formats.extract import Extractor
from onlinesci.formats.paths import look_up, names
from onlinesci.records import DEFAULT_STREAM, Covariate, Label, class_name
from onlinesci.times import time_ms


class Arguments:
    """They have fixed names, wherever the configuration finds them in a message."""

    def __init__(self, config: Config) -> None:
        self._fields, self._has_cooldown = config.fields, config.has_cooldown
        self._quantiles = "lower" in config.reads()
        fields = FieldsConfig(lower="lower", upper="upper") if self._quantiles else FieldsConfig()
        unmarked = replace(config.format, covariate_role=None, label_role=None)
        self._extractor = Extractor(replace(config, fields=fields, format=unmarked))

    def covariate(self, **arguments: Any) -> Covariate:
        fields, given = self._fields, plain(arguments)
        if not self._quantiles and (given["lower"] is not None or given["upper"] is not None):
            raise InputError(
                'lower and upper need fields.lower = "lower" and fields.upper = "upper" in the '
                "configuration, for a regression task with no [model]"
            )
        for name in ("probabilities", "features"):
            listed = getattr(fields, name)
            if isinstance(listed, list) and isinstance(given[name], list):
                if len(listed) != len(given[name]):
                    raise InputError(f"{name} must have the {len(listed)} of fields.{name}")
                given[name] = dict(zip(listed, given[name], strict=True))
        given["event_id"] = _name(given["event_id"], "event_id", fields.id)
        given["stream"] = self.stream(given["stream"])
        covariate = self._extractor.covariate(lambda path: look_up(given, path))
        if fields.join_on is not None:
            covariate.group = self._group(covariate, given["join_on"], names(fields.join_on))
        elif given["join_on"] is not None:
            raise InputError("join_on needs fields.join_on in the configuration")
        if self._has_cooldown:  # there is no record's timestamp to fall back on
            time_ms(covariate.time, "time, which select.cooldown needs,")
        return covariate

    def label(self, **arguments: Any) -> Label:
        fields, given = self._fields, plain(arguments)
        parts = fields.id if fields.join_on is None else names(fields.join_on)
        given["event_id"] = _name(given["event_id"], "event_id", parts)
        return self._extractor.label(given.get)

    def stream(self, stream: Any) -> str:
        stream = plain(stream)
        if stream in (None, "") or (isinstance(stream, float) and math.isnan(stream)):
            return DEFAULT_STREAM
        return _name(stream, "stream", self._fields.stream, "bad_stream")

    def _group(self, covariate: Covariate, given: Any, wanted: list[str]) -> str:
        """If it is not given, it is taken from the parts of the id and the stream, or the time."""
        if given is None:
            fields = self._fields
            known: dict[str, Any] = {str(fields.time): covariate.time}
            for field, name in ((fields.stream, covariate.stream), (fields.id, covariate.id)):
                parts = values.split_id(name) if len(names(field)) > 1 else [name]
                if len(parts) == len(names(field)):
                    known.update(zip(names(field), parts, strict=True))
            given = list(map(known.get, wanted))
            if None in given:
                raise InputError(
                    f"give join_on, the event's {' and '.join(wanted)}: its label has that id"
                )
        return _name(given, "join_on", wanted)


def _name(value: Any, argument: str, field: str | list[str], reason: str = "bad_id") -> str:
    """A tuple is spelled as the fields of a message would be."""
    if not isinstance(value, list):
        return values.to_text(value, argument, reason)
    if isinstance(field, list) and len(field) != len(value):
        raise InputError(f"{argument} is {shown(value)}, and should be ({', '.join(field)})")
    parts = [values.to_text(part, f"a part of {argument}", reason) for part in value]
    return values.to_text(values.join_id(parts), argument, reason)


def plain(value: Any) -> Any:
    """numpy's and pandas' values, and paths, as those of a JSON message."""
    if value is None or type(value) in (str, float, int):
        return value
    if hasattr(value, "items"):
        return {class_name(plain(key)): plain(item) for key, item in value.items()}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if type(value).__name__ in ("NAType", "NaTType"):
        return None
    if hasattr(value, "tolist"):
        is_time = hasattr(value, "dtype") and value.dtype.kind == "M"
        return str(value) if is_time else value.tolist()
    return list(map(plain, value)) if isinstance(value, list | tuple) else value
