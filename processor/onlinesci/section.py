"""What the sections of the configuration share."""

import importlib
import os
import re
import sys
from typing import Annotated, Any

from msgspec import Meta, Struct

from onlinesci import limits
from onlinesci.errors import InputError

Name = Annotated[str, Meta(min_length=1)]
Count = Annotated[int, Meta(ge=1)]
Number = Annotated[float, Meta(ge=-limits.MAGNITUDE, le=limits.MAGNITUDE)]
Positive = Annotated[float, Meta(gt=0, le=limits.MAGNITUDE)]
Scalar = str | int | float | bool


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """A table of the TOML file. A `ValueError` from `__post_init__` is shown to the user."""


_UNITS_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}


def duration_ms(text: str, key: str, least: int = 1) -> int:
    match = re.fullmatch(r"\s*(\d{1,9}(?:\.\d+)?)\s*(ms|s|m|h|d|w)\s*", text)
    value = round(float(match[1]) * _UNITS_MS[match[2]]) if match else -1
    if value < least:
        raise ValueError(f"{key} is {text!r}; give a duration such as '500ms', '90m' or '7d'")
    return value


def import_object(path: str, key: str) -> Any:
    """Resolve `package.module:name`, given under `key`. The working directory is searched last."""
    module, _, name = path.partition(":")
    if not (module and name):
        raise InputError(f"{key}: {path!r} is not an import path such as 'package.module:name'")
    if (here := os.getcwd()) not in sys.path:  # noqa: PTH109
        sys.path.append(here)
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(f"{key}: cannot import {path!r}: {error}") from error
