"""A document to a covariate or a label, for any layout that `[fields]` can describe."""

from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats import values
from onlinesci.formats.logical import as_features
from onlinesci.formats.paths import Find, look_up, names
from onlinesci.formats.twofields import find_time
from onlinesci.records import DEFAULT_STREAM, Covariate, Label


class Extractor:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._fields = config.fields
        self._reads = config.reads()
        self._rule_features = config.rule_features
        self._by_name = config.has_custom_rule or ":" in (config.model.kind if config.model else "")

    def label(self, find: Find) -> Label:
        fields = self._fields
        key = _name(find, fields.label_key, "bad_id")
        value = values.to_label(find(fields.label), fields.label, self._config.task)
        if self._config.join.clock == "record":
            return Label(key, value)
        field = fields.label_time or fields.time
        return Label(key, value, find_time(find, field, self._config.table))

    def covariate(self, find: Find) -> Covariate:
        fields, reads = self._fields, self._reads
        covariate = Covariate(_name(find, fields.id, "bad_id"))
        if fields.join_on is not None:
            covariate.group = _name(find, fields.join_on, "bad_id")
        if isinstance(fields.stream, list):
            covariate.stream = _name(find, fields.stream, "bad_stream")
        elif (stream := find(fields.stream)) not in (None, "", DEFAULT_STREAM):
            covariate.stream = values.to_text(stream, fields.stream, "bad_stream")
        covariate.time = find_time(find, fields.time, self._config.table)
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
            covariate.features = as_features(self._features(find))
            if covariate.features is None and reads["features"]:
                raise UnusableError("bad_features", f"{fields.features} is missing or null")
        if "feature" in reads:
            named = {name: as_features(self._feature(find, name)) for name in self._rule_features}
            covariate.feature = named if len(named) > 1 else named.popitem()[1]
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

    def _feature(self, find: Find, name: str) -> Any:
        found = find(name)
        if found is None:
            found = look_up(find(names(self._fields.features)[0]), name)
        return found


def _name(find: Find, field: str | list[str], reason: str) -> str:
    if isinstance(field, str):
        return values.to_text(find(field), field, reason)
    return values.join_id([values.to_text(find(part), part, reason) for part in field])
