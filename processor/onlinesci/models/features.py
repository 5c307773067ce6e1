"""An event's features, checked and put in a fixed order."""

import contextlib
import struct
from collections.abc import Callable, Sequence
from decimal import Decimal
from functools import lru_cache
from numbers import Real
from typing import Any, Final

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from onlinesci import limits
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.models.base import Row

Floats = NDArray[np.float64]

LARGEST: Final = 1e20
"""Above an epoch time in nanoseconds, and well within the single precision that trees use."""


def unusable(detail: str) -> UnusableError:
    return UnusableError("bad_features", detail)


def number(value: object, name: str | int) -> float:
    """A feature as a float. Text that spells a number counts, and booleans are 0 and 1."""
    if value is None or (isinstance(value, str) and not value.strip()):
        raise unusable(f"feature {shown(name)} is missing")
    if isinstance(value, str):
        value = {"true": 1.0, "false": 0.0}.get(value.strip().lower(), value)
    if isinstance(value, str | Real | Decimal | np.bool_):
        with contextlib.suppress(ValueError, OverflowError):
            if abs(result := float(value)) <= LARGEST:
                return result
    raise unusable(f"feature {shown(name)} is {shown(value)}, not a number within ±{LARGEST:g}")


class Layout(Struct, frozen=True):
    """Which features a model takes. Without names they go by position."""

    width: int
    names: tuple[str, ...] | None = None

    @staticmethod
    def named(names: Sequence[str]) -> "Layout":
        return Layout(len(names), tuple(names))


class Features:
    """Packs features as doubles. With no layout given, the first valid event sets it.

    `listed` is `fields.features` where that is a list: the names of what arrives by position.
    """

    def __init__(
        self,
        listed: Sequence[str] | None,
        layout: Layout | None = None,
        most: int = limits.FEATURES,
    ) -> None:
        self._most = most
        self._places: list[int] | None = None
        self._listed = len(listed or ())
        if listed is not None:
            if len(listed) > most:
                raise InputError(f"fields.features lists {len(listed)}; this model takes {most}")
            if layout is not None and layout.names is not None:
                self._places = [_place(name, listed) for name in layout.names]
                if self._places == list(range(len(listed))):
                    self._places = None
            elif layout is not None and layout.width != len(listed):
                raise InputError(
                    f"fields.features lists {len(listed)} features, "
                    f"and the model was fitted on {layout.width}"
                )
            else:
                layout = Layout.named(listed)
        self._positional = layout is not None
        self.layout = layout

    def encode(self, features: Any) -> Row:
        layout = self.layout or self._first_layout(features)
        row = self._pack(self._values(features, layout), layout)
        self.layout = layout
        return row

    def fits(self, row: Row) -> bool:
        return self.layout is not None and len(row) == 8 * self.layout.width

    def matrix(self, rows: Sequence[Row]) -> NDArray[Any]:
        return as_matrix(rows)

    def numbers(self, rows: Sequence[Row]) -> Floats:
        """The columns that always hold a number."""
        return as_matrix(rows)

    def _pack(self, values: Sequence[Any], layout: Layout) -> Row:
        try:
            if sum(map(abs, values)) <= LARGEST:  # false for a NaN too
                return _packer(layout.width)(*values)
        except (TypeError, ValueError, ArithmeticError, struct.error):
            pass
        checked = map(number, values, layout.names or range(layout.width))
        return _packer(layout.width)(*checked)

    def _values(self, features: Any, layout: Layout) -> Sequence[Any]:
        if isinstance(features, dict):
            if layout.names is None:
                raise unusable(
                    f"the features have names, and the model takes {layout.width} by position: "
                    "send an array, or give their order in fields.features"
                )
            return list(map(features.get, layout.names))
        if not isinstance(features, (list, tuple)):
            raise _shapeless(features)
        if layout.names is not None and not self._positional:
            raise unusable("the features are an array, and this stream's earlier ones had names")
        width = self._listed or layout.width
        if len(features) != width:
            raise unusable(f"there are {len(features)} features, and the model takes {width}")
        return features if self._places is None else [features[i] for i in self._places]

    def _first_layout(self, features: Any) -> Layout:
        if not isinstance(features, dict | list | tuple):
            raise _shapeless(features)
        if not 0 < len(features) <= self._most:
            raise unusable(
                f"there are {len(features)} features; this model takes 1 to {self._most}"
            )
        if not isinstance(features, dict):
            return Layout(len(features))
        for name in features:
            if not isinstance(name, str) or len(name) > limits.TEXT_LENGTH:
                raise unusable(f"{shown(name)} is too long for a feature's name, or not text")
        return Layout.named(sorted(features))


def as_matrix(rows: Sequence[Row]) -> Floats:
    return np.frombuffer(b"".join(rows), "<f8").reshape(len(rows), -1)


@lru_cache
def _packer(width: int) -> Callable[..., bytes]:
    return struct.Struct(f"<{width}d").pack


def _shapeless(features: object) -> UnusableError:
    return unusable(f"the features are {shown(features)}, not an object or an array")


def _place(name: str, listed: Sequence[str]) -> int:
    """Where a model's feature is among the listed fields, which may be dotted paths."""
    if name in listed:
        return listed.index(name)
    places = [i for i, path in enumerate(listed) if path.endswith(f".{name}")]
    if len(places) != 1:
        raise InputError(f"the model needs the feature {shown(name)}: add it to fields.features")
    return places[0]
