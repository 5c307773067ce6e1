"""A document to a covariate or a label, for any layout that `[fields]` can describe."""

from collections.abc import Callable
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats import values
from onlinesci.formats.paths import look_up, names
from onlinesci.records import DEFAULT_STREAM, Covariate, Label

Find = Callable[[str], Any]
"""Gives the value of one message under a name from `[fields]`."""


class Extractor:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._fields = config.fields
        self._reads = config.reads()
        self._by_name = config.select.custom or ":" in (config.model.kind if config.model else "")

    def event_id(self, find: Find, of_label: bool) -> str:
        field = (self._fields.label_id if of_label else None) or self._fields.id
        if isinstance(field, str):
            return values.to_text(find(field), field, "bad_id")
        return values.join_id([values.to_text(find(part), part, "bad_id") for part in field])

    def label(self, find: Find) -> Label:
        fields = self._fields
        key = self.event_id(find, of_label=True)
        value = values.to_label(find(fields.label), fields.label, self._config.task)
        if self._config.join.clock == "record":
            return Label(key, value)
        field = fields.label_time or fields.time
        return Label(key, value, values.to_time(find(field), field))

    def covariate(self, find: Find) -> Covariate:
        fields, reads = self._fields, self._reads
        covariate = Covariate(self.event_id(find, of_label=False))
        if isinstance(fields.stream, list):
            parts = [values.to_text(find(part), part, "bad_stream") for part in fields.stream]
            covariate.stream = values.join_id(parts)
        elif (stream := find(fields.stream)) not in (None, "", DEFAULT_STREAM):
            covariate.stream = values.to_text(stream, fields.stream, "bad_stream")
        covariate.time = values.to_time(find(fields.time), fields.time)
        if "probability" in reads:
            found = find(fields.probability)
            if found is not None or reads["probability"]:
                covariate.probability = values.to_probability(found, fields.probability)
        if "lower" in reads:
            covariate.lower, covariate.upper = (
                values.to_number(find(end), end, "bad_prediction")
                for end in (fields.lower or "", fields.upper or "")
            )
        if "prediction" in reads:
            found = find(fields.prediction)
            if found is not None or (covariate.probability is None and covariate.lower is None):
                covariate.prediction = values.to_number(found, fields.prediction, "bad_prediction")
        if "scale" in reads and (found := find(fields.scale)) is not None:
            covariate.scale = values.to_scale(found, fields.scale)
        if "probabilities" in reads:
            covariate.probabilities = self._probabilities(find)
        if "features" in reads:
            covariate.features = self._features(find)
            if covariate.features is None and reads["features"]:
                raise UnusableError("bad_features", f"{fields.features} is missing or null")
        if "feature" in reads:
            covariate.feature = self._feature(find)
        return covariate

    def _probabilities(self, find: Find) -> dict[str, float]:
        field = self._fields.probabilities
        if isinstance(field, str):
            return values.to_probabilities(find(field), field)
        return {name: values.to_probability(find(name), name) for name in field}

    def _features(self, find: Find) -> Any:
        field = self._fields.features
        if isinstance(field, str):
            return find(field)
        return {name: find(name) for name in field} if self._by_name else list(map(find, field))

    def _feature(self, find: Find) -> Any:
        name = self._config.select.feature or ""
        found = find(name)
        if found is None:
            found = look_up(find(names(self._fields.features)[0]), name)
        return found
