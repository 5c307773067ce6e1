"""What a message holds: a covariate, a label, both, several of them, or nothing for us.

On one topic a record with a forecast is a covariate, and one with a label that is not null is a
label, so a row can be sent again when its label is filled in. A request is skipped: it has
`instances` or `inputs`, or its `ce-type` header or a top-level value is `request` or ends in
`.request`. On one topic, so is a record with only features. With `fields.role`, any other role is
skipped.
"""

from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats import values
from onlinesci.formats.batches import Splitter, each_event
from onlinesci.formats.extract import Extractor
from onlinesci.formats.paths import Find, is_null, is_outside, names
from onlinesci.records import Batch, Covariate, Item, Label, Rejected, Skipped, class_name

_FORECASTS = ("prediction", "probability", "probabilities", "lower", "upper")
_REQUEST_FIELDS = ("instances", "inputs")  # of KServe's two protocols
_REQUEST_HEADERS = ("@header.ce-type", "@header.ce_type")


class Contents:
    """`labels` says which topic this is. It is `None` for one topic that holds both kinds."""

    def __init__(self, config: Config, labels: bool | None) -> None:
        self._fields = fields = config.fields
        self._labels, self._batched = labels, config.format.batched
        self._extractor, self._splitter = Extractor(config), Splitter(config)
        read = [n for n in config.reads() if n in (("features",) if config.model else _FORECASTS)]
        self._forecasts = [path for name in read for path in names(getattr(fields, name))]
        roles = {False: config.format.covariate_role, True: config.format.label_role}
        self._roles = {
            class_name(role): is_label
            for is_label, role in roles.items()
            if role is not None and labels in (None, is_label)
        }

    @property
    def has_roles(self) -> bool:
        return bool(self._roles)

    def is_foreign(self, find: Find) -> bool:
        """Whether the key or a header says that the value, whatever it is, is not for us."""
        return self.has_roles and is_outside(self._fields.role or "") and self._role(find) is None

    def item(self, document: dict[str, Any], find: Find) -> Item:
        unknown = is_null(document, self._fields.label)
        covariate, label = self._kinds(document, find, unknown)
        if not covariate and (unknown or not label):
            return Skipped()
        # A row is sent again whenever one of its columns changes.
        is_row = covariate and self._labels is None and (label or unknown)
        if self._batched and (arrays := self._splitter.arrays(find, covariate, label)):
            items = self._split(find, arrays, covariate, label)
            return Batch(items, is_row) if items else Skipped()
        kinds = [False] * covariate + [True] * label
        items = [self._whole(find, is_label) for is_label in kinds]
        return Batch(items, is_row) if is_row else items[0]

    def _kinds(self, document: dict[str, Any], find: Find, unknown: bool) -> tuple[bool, bool]:
        """Whether there is a covariate, and whether there is a label."""
        if self._roles:
            is_label = self._role(find)
            return is_label is False, is_label is True
        if self._labels:
            return False, True
        has_forecast = any(self._is_given(find, path) for path in self._forecasts)
        if self._labels is False:
            return has_forecast or not (self._forecasts and _is_request(document, find)), False
        if self._is_given(find, self._fields.label):
            if not self._forecasts:  # the model needs nothing but the event
                return isinstance(self._one(find, is_label=False), Covariate), True
            return has_forecast, True
        if has_forecast or not self._forecasts:
            return True, False
        has_features = any(find(path) is not None for path in names(self._fields.features))
        if unknown or has_features or _is_request(document, find):
            return False, False
        raise UnusableError(
            "malformed",
            f"it has neither {self._forecasts[0]} nor {self._fields.label}; if the topic holds "
            "other kinds of record too, tell them apart with fields.role",
        )

    def _is_given(self, find: Find, path: str) -> bool:
        return find(path.partition(".*.")[0] if self._batched else path) is not None

    def _role(self, find: Find) -> bool | None:
        field = self._fields.role or ""
        return self._roles.get(values.to_text(find(field), f"{field} (fields.role)", "malformed"))

    def _one(self, find: Find, is_label: bool) -> Covariate | Label | Rejected:
        try:
            return self._extractor.label(find) if is_label else self._extractor.covariate(find)
        except UnusableError as error:
            return Rejected(error.reason, str(error))

    def _whole(self, find: Find, is_label: bool) -> Item:
        item = self._one(find, is_label)
        if isinstance(item, Rejected) and not self._batched:
            try:
                batch = any(self._splitter.arrays(find, not is_label, is_label).values())
            except UnusableError:
                batch = True
            if batch:
                item.detail += "; if an array holds several events, set format.batched = true"
        return item

    def _split(
        self, find: Find, arrays: dict[str, list[Any]], covariate: bool, label: bool
    ) -> list[Item]:
        """All the covariates go first: they were forecast together."""
        fields, items = self._fields, list[Item]()
        for is_label in [False] * covariate + [True] * label:
            numbered = arrays.keys().isdisjoint(names(fields.label_key if is_label else fields.id))
            if is_label and numbered and fields.join_on is not None:
                if fields.label in arrays:
                    raise UnusableError(
                        "bad_id", "under fields.join_on, an array of labels needs an array of ids"
                    )
                return [*items, self._one(find, is_label)]
            for index, own in enumerate(each_event(find, arrays)):
                if is_label and fields.label in arrays and own(fields.label) is None:
                    items += [] if covariate else [Skipped()]
                    continue
                item = self._one(own, is_label)
                if isinstance(item, Rejected):
                    item.detail = f"at index {index}: {item.detail}"
                elif numbered:
                    item.id = f"{item.id}/{index}"
                items.append(item)
        return items


def _is_request(document: dict[str, Any], find: Find) -> bool:
    """A model's input, which a server logs beside its response."""
    if any(name in document for name in _REQUEST_FIELDS):
        return True
    said = [*map(find, _REQUEST_HEADERS), *document.values()]
    return any(isinstance(s, str) and s.rpartition(".")[2].lower() == "request" for s in said)
