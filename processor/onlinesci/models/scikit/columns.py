"""Features for a pipeline that takes text, or fills in missing values itself.

An estimator that was fitted with feature names is fed by name, and one that picks columns by name
needs pandas. Text must be listed in `fields.features`: a table's default leaves it out.
"""

import math
from collections.abc import Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from onlinesci.errors import shown
from onlinesci.models.base import Row
from onlinesci.models.features import Features, Floats, Layout, number, unusable
from onlinesci.records import class_name

_LONGEST_TEXT = 100_000  # characters


class Columns(Features):
    """`text` holds the names or places of the text columns, and is `None` when all are text."""

    def __init__(
        self,
        listed: Sequence[str] | None,
        layout: Layout | None,
        text: set[str | int] | None,
        imputes: bool,
    ) -> None:
        super().__init__(listed, layout)
        self._text = text
        self._imputes = imputes

    def fits(self, row: Row) -> bool:
        return self.layout is not None

    def matrix(self, rows: Sequence[Row]) -> NDArray[Any]:
        kind = float if self._text == set() else object
        return np.array([msgspec.msgpack.decode(row) for row in rows], kind)

    def numbers(self, rows: Sequence[Row]) -> Floats:
        x = self.matrix(rows)
        chosen = [not (self._imputes or isinstance(value, str)) for value in x[0]]
        return x[:, chosen].astype(float)

    def _pack(self, values: Sequence[Any], layout: Layout) -> Row:
        text, packed = self._text, list[str | float]()
        for place, value in enumerate(values):
            name = layout.names[place] if layout.names else place
            if self._imputes and (value is None or value == "" or value != value):
                packed.append(math.nan)
            elif text is None or not text.isdisjoint((name, place, place - layout.width)):
                packed.append(_text(value, name))
            else:
                packed.append(number(value, name))
        try:
            return msgspec.msgpack.encode(packed)
        except UnicodeError:
            raise unusable("a feature's text is not valid Unicode") from None


def _text(value: object, name: str | int) -> str:
    if not isinstance(value, str | int | float) or value != value:
        raise unusable(f"feature {shown(name)} is missing, or not text: {shown(value)}")
    if len(text := class_name(value)) > _LONGEST_TEXT:
        raise unusable(f"feature {shown(name)} is longer than {_LONGEST_TEXT} characters")
    return text
