"""Where a repartitioned record goes: to the partition of what its covariate and label both have.

A batch whose events join on different keys is copied whole to each of their partitions, with a
header that says which of them are that partition's share.
"""

import re
from collections.abc import Sequence
from typing import Any, Final

from confluent_kafka import murmur2

from onlinesci.config import Config
from onlinesci.formats.decode import Decoder
from onlinesci.formats.paths import Record, header
from onlinesci.records import Batch, Covariate, Item, Label, join_key

SHARE_HEADER: Final = "onlinesci.share"

_INDEX: Final = re.compile(r"(?:/\d+)+$", re.ASCII)


def shares(config: Config, item: Item, count: int, as_text: bool) -> dict[int, str | None]:
    """The header of each partition's copy, if it needs one. Empty if the record has no id.

    With `as_text`, an id that is a time is placed by its spelling.
    """
    parts = item.items if isinstance(item, Batch) else [item]
    targets: list[int | None] = []
    for part in parts:
        if isinstance(part, Covariate | Label):
            key = (part.group if isinstance(part, Covariate) else None) or part.id
            if config.format.batched:  # ID/0, ID/1, ... stay together, however their labels come
                key = _INDEX.sub("", key)
            targets.append(murmur2((key if as_text else join_key(key)).encode(), count))
        else:
            targets.append(None)
    found = [target for target in dict.fromkeys(targets) if target is not None]
    if len(found) < 2:
        return dict.fromkeys(found)
    targets = [found[0] if target is None else target for target in targets]
    return {own: "".join("01"[target == own] for target in targets) for own in found}


class ShareDecoder(Decoder):
    """Keeps, of each batch, the parts that its header marks."""

    def decode(self, values: list[Any], records: Sequence[Record]) -> list[Item]:
        items = super().decode(values, records)
        for item, record in zip(items, records, strict=True):
            if isinstance(item, Batch) and (marks := header(record, SHARE_HEADER)):
                pairs = zip(item.items, marks, strict=False)
                item.items = [part for part, mark in pairs if mark == ord("1")]
        return items
