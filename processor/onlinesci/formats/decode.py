"""The records of one input to what the engine takes. No input, however odd, raises here."""

from collections.abc import Callable, Sequence
from typing import Any

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import UnusableError
from onlinesci.formats.codecs.json import may_nest_deeply
from onlinesci.formats.contents import Contents
from onlinesci.formats.documents import Documents, Registry, as_text
from onlinesci.formats.paths import Find, Record, header, is_outside, look_up
from onlinesci.formats.typed import typed_covariates, typed_labels
from onlinesci.records import Batch, Covariate, Item, Label, Rejected, Skipped
from onlinesci.times import NO_TIME, time_ms


class Decoder:
    """Only a registry outage escapes, as `RegistryUnavailableError`.

    `labels` says which input this is. It is `None` for one topic that holds both kinds.
    """

    def __init__(
        self, config: Config, labels: bool | None, registry: Registry | None = None
    ) -> None:
        self._registry = registry
        self._documents = Documents(config, registry)
        self._contents = Contents(config, labels)
        self._typed = None
        if labels is not None and not self._contents.has_roles:
            self._typed = typed_labels(config) if labels else typed_covariates(config)
        self._fields = config.fields

    def decode(self, values: list[Any], records: Sequence[Record]) -> list[Item]:
        items = self._decode_typed(values)
        if items is None and self._registry is not None:
            items = self._decode_framed(self._registry.decode_batch(values, records), records)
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
        return (
            self._extract(self._documents.value, value, record) if value is not None else Skipped()
        )

    def _extract(self, opened: Callable[[Any, Record], Any], value: Any, record: Record) -> Item:
        try:
            if self._contents.is_foreign(self._finder({}, record)):
                return Skipped()
            document = opened(value, record)
            if document is None:
                return Skipped()
            return self._contents.item(document, self._finder(document, record))
        except UnusableError as error:
            return Rejected(error.reason, str(error))

    def _decode_one(self, value: bytes | None, record: Record) -> Item:
        items = self._decode_typed([value]) if value and value[0] > 1 else None
        return items[0] if items else self.decode_plainly(value, record)

    def _decode_framed(
        self, parsed: list[Any] | None, records: Sequence[Record]
    ) -> list[Item] | None:
        if parsed is None:
            return None
        items = self._typed and self._typed.convert(parsed)
        opened = self._documents.parsed_value
        return items or [self._extract(opened, *p) for p in zip(parsed, records, strict=True)]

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
        return self._typed.read(values)

    def _finder(self, document: dict[str, Any], record: Record) -> Find:
        def find(path: str) -> Any:
            if path[0] != "@" or not is_outside(path):
                return look_up(document, path)
            source, _, rest = path.partition(".")
            if source == "@header":
                return as_text(header(record, rest))
            key = self._documents.key(record, structured=bool(rest))
            return look_up(key, rest) if rest else key

        return find
