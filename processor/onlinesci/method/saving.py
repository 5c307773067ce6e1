"""An object's attributes as a plain list. The order of the names is part of the stored format."""

import math
from typing import Any

Saved = list[Any]


def save_fields(owner: object, names: tuple[str, ...]) -> Saved:
    return [getattr(owner, name) for name in names]


def restore_fields(owner: object, names: tuple[str, ...], values: Saved) -> None:
    """Set each attribute of a new object, which must already hold a value of the right type."""
    for name, value in zip(names, values, strict=True):
        if type(value) is not type(getattr(owner, name)):
            raise ValueError(f"{name} has the wrong type")
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError(f"{name} is not finite")
        setattr(owner, name, list(value) if isinstance(value, list) else value)
