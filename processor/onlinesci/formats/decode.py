"""The records of one input to what the engine takes. No input, however odd, raises here."""

from collections.abc import Sequence
from typing import Any

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats import connect, logical
from onlinesci.formats.codecs.json import may_nest_deeply
from onlinesci.formats.contents import Contents
from onlinesci.formats.documents import LOGICAL_TYPES, Documents, Registry, as_text
from onlinesci.formats.paths import Find, Record, header, is_outside, look_up
from onlinesci.formats.typed import typed_covariates, typed_labels
from onlinesci.formats.values import scored_classes
from onlinesci.records import Batch, Covariate, Item, Label, Rejected, Skipped
from onlinesci.times import NO_TIME, time_ms

_EXTENDED = b'"$'  # a record without it has none of MongoDB's types
_SCORES = "it refused probabilities given as a list of labels and scores"
_UNPARSED = object()


class Decoder:
    """Only a registry outage escapes, as `RegistryUnavailableError`.

    `labels` says which input this is. It is `None` for one topic that holds both kinds.
    """

    def __init__(
        self, config: Config, labels: bool | None, registry: Registry | None = None
    ) -> None:
        topic = config.topics.labels if labels else config.topics.covariates
        self._registry, self._subject = registry, f"{topic}-value"
        self._documents = Documents(config, registry, topic)
        self._contents = Contents(config, labels)
        self._typed = None
        if labels is not None and not self._contents.has_roles:
            self._typed = typed_labels(config) if labels else typed_covariates(config)
        self._fields = config.fields
        self._has_features = not labels and "features" in config.reads()

    def decode(self, values: list[Any], records: Sequence[Record]) -> list[Item]:
        items = self._decode_typed(values)
        if items is None and self._registry is not None:
            items = self._decode_framed(self._registry, values, records)
        if items is None:
            return [self._decode_one(*pair) for pair in zip(values, records, strict=True)]
        return items

    def field_clocks(self, items: list[Item]) -> list[int]:
        """The clocks under `join.clock = "field"`. An item with no usable time is rejected."""
        clocks = []
        for index, item in enumerate(items):
            clock = NO_TIME
            if isinstance(item, Covariate | Label):
                field = self._fields.label_time if isinstance(item, Label) else None
                try:
                    clock = time_ms(item.time, field or self._fields.time)
                except UnusableError as error:
                    items[index] = Rejected(error.reason, str(error))
            elif isinstance(item, Batch):  # it was not sent before the last of its parts
                clock = max(self.field_clocks(item.items), default=NO_TIME)
            clocks.append(clock)
        return clocks

    def decode_plainly(self, value: bytes | None, record: Record) -> Item:
        """The general path, which defines the result."""
        return Skipped() if value is None else self._extract(value, record)

    def mended(self, records: Sequence[Any]) -> set[str]:
        """The first release's faults in reading these records, which are read again to find out."""
        self._documents.mended = faults = set[str]()
        try:
            for record in records:
                self.decode_plainly(record.value(), record)
        finally:
            self._documents.mended = None
        return faults

    def _extract(self, value: bytes, record: Record, parsed: Any = _UNPARSED) -> Item:
        try:
            if self._contents.is_foreign(self._finder({}, value, record)):
                return Skipped()
            if parsed is _UNPARSED:
                document = self._documents.value(value, record)
            else:
                document = self._documents.parsed_value(parsed, record)
            if document is None:
                return Skipped()
            return self._contents.item(document, self._finder(document, value, record))
        except UnusableError as error:
            return Rejected(error.reason, str(error))

    def _decode_one(self, value: bytes | None, record: Record) -> Item:
        items = self._decode_typed([value]) if value and value[0] > 1 else None
        return items[0] if items else self.decode_plainly(value, record)

    def _decode_framed(
        self, registry: Registry, values: list[Any], records: Sequence[Record]
    ) -> list[Item] | None:
        parsed = registry.decode_batch(values, records, self._subject)
        if parsed is None:
            return None
        items = self._typed and self._typed.convert(parsed)
        if items and self._has_features:  # which are taken unchecked
            features = [item.features for item in items]
            if _EXTENDED in b"".join(values) or logical.within(features):
                items = None
        return items or [self._extract(*each) for each in zip(values, records, parsed, strict=True)]

    def _decode_typed(self, values: list[Any]) -> list[Item] | None:
        if self._typed is None or not values:
            return None
        try:
            longest = max(map(len, values))
        except TypeError:  # a tombstone
            return None
        if longest > 2 * limits.NESTING and (
            longest > limits.RECORD_BYTES or any(map(may_nest_deeply, values))
        ):
            return None
        if self._has_features and _EXTENDED in b"".join(values):
            return None
        return self._typed.read(values)

    def _finder(self, document: dict[str, Any], value: bytes, record: Record) -> Find:
        is_extended, faults = _EXTENDED in value, self._documents.mended

        def find(path: str) -> Any:
            if path[0] != "@" or not is_outside(path):
                found = look_up(document, path)
                return connect.extended_json(found) if is_extended else found
            source, _, rest = path.partition(".")
            if source == "@header":
                return as_text(header(record, rest))
            key = self._documents.key(record, bool(rest), value)
            return connect.extended_json(look_up(key, rest) if rest else key)

        if faults is None:
            return find

        def find_and_note(path: str) -> Any:
            found = find(path)
            if logical.within(found):
                faults.add(LOGICAL_TYPES)
            if path == self._fields.probabilities and scored_classes(found):
                faults.add(_SCORES)
            return found

        return find_and_note
