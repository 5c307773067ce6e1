"""The values that span several columns, or that one cell holds: probabilities and features."""

import ast
import json
import math
import re
from contextlib import suppress
from functools import partial
from itertools import repeat
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import UnusableError, shown
from onlinesci.formats import values
from onlinesci.formats.tables.columns import Columns, Group, field_name
from onlinesci.formats.tables.numbers import Numbers
from onlinesci.formats.tables.table import Batch
from onlinesci.formats.tables.text import BLANKS, clean, is_missing

_BOOLEANS = {"true": 1.0, "false": 0.0}
_CODE = re.compile(r" *(0[0-9]+|[0-9]{16,}) *")  # digits that a float would change


def read_probabilities(batch: Batch, group: Group, numbers: Numbers, config: Config) -> list[Any]:
    if not isinstance(group, dict):
        nested = partial(_nested, column := str(group), "bad_probabilities")
        return batch.convert(column, lambda cell: values.to_probabilities(nested(cell), column))
    sparse = config.task.partial_probabilities

    def check(column: str, value: Any) -> float | None:
        return None if sparse and value is None else values.to_probability(value, column)

    columns = [numbers.read(batch, name, partial(check, name), 0, 1) for name in group.values()]
    rows = _by_name(list(group), columns)
    if sparse and any(None in column for column in columns):
        rows = [{name: p for name, p in row.items() if p is not None} for row in rows]
        for at, row in enumerate(rows):
            if not row:
                batch.reject(at, "bad_probabilities", "every probability is missing")
    return rows


def read_features(batch: Batch, group: Group, numbers: Numbers, config: Config) -> list[Any]:
    """Built-in models get numbers. A pipeline gets text too; a user's model or rule, names too."""
    if not isinstance(group, dict):
        return batch.convert(str(group), partial(_nested, str(group), "bad_features"))
    custom = config.has_custom_rule or (config.model is not None and config.model.custom)
    pipeline = config.model is not None and config.model.file is not None
    check = _number_or_text if custom or pipeline else _number
    columns = [numbers.read(batch, name, check) for name in group.values()]
    if pipeline:
        columns = list(map(_with_codes, columns, map(batch.columns.__getitem__, group.values())))
    if not custom and isinstance(listed := field_name(config, "features"), list):
        by_name = dict(zip(group, columns, strict=True))
        return list(map(list, zip(*(by_name[name] for name in listed), strict=True)))
    return _by_name(list(group), columns)


def read_rule_features(batch: Batch, columns: Columns, numbers: Numbers, config: Config) -> Any:
    """What the `feature` rules look at: the one value, or several by name."""
    places = columns.rule_features
    found = [_feature(batch, name, *place, numbers, config) for name, place in places.items()]
    return _by_name(list(places), found) if len(found) > 1 else next(iter(found), None)


def _feature(
    batch: Batch, name: str, column: str, key: str | None, numbers: Numbers, config: Config
) -> list[Any]:
    """A value listed in `one_of` stays as listed."""
    if key is not None:
        rows = read_features(batch, column, numbers, config)
        cells = [row.get(key) if isinstance(row, dict) else None for row in rows]
        batch = batch._replace(columns={column: cells})
    found = numbers.read(batch, column, _number_or_text)
    rules = [rule for rule in config.selects() if rule.feature == name]
    choices = [choice for rule in rules for choice in rule.one_of or ()]
    listed: dict[str, Any] = {clean(text): text for text in choices if isinstance(text, str)}
    for choice in (choice for choice in choices if isinstance(choice, bool)):
        listed |= dict.fromkeys((str(choice), str(choice).lower(), str(choice).upper()), choice)
    if not choices:
        return found
    return [
        listed.get(text, (text or None) if value is None else value)  # "NA" is a category here
        if isinstance(text, str)
        else value
        for text, value in zip(map(clean, batch.columns[column]), found, strict=True)
    ]


def _with_codes(found: list[Any], cells: list[Any]) -> list[Any]:
    """`01234` may be a category, so it stays text. A pipeline that wants a number reads one."""
    return [
        cell.strip() if isinstance(cell, str) and _CODE.fullmatch(cell) else value
        for value, cell in zip(found, cells, strict=True)
    ]


def _by_name(names: list[str], columns: list[list[Any]]) -> list[dict[str, Any]]:
    return list(map(dict, map(zip, repeat(names), zip(*columns, strict=True))))


def _nested(column: str, reason: str, cell: Any) -> Any:
    """An object or array, also as text in JSON or as pandas writes it."""
    if is_missing(cell):
        return None
    if isinstance(cell, str):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                cell = parse(cell.strip(BLANKS))
                break
    if isinstance(cell, dict | list):
        return cell
    raise UnusableError(reason, f"{column} is {shown(cell)}, not an object or an array")


def _number(value: Any) -> float | None:
    if isinstance(value, str):
        return _BOOLEANS.get(value.strip(BLANKS).lower())
    try:
        number = float(value)
    except (TypeError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def _number_or_text(value: Any) -> Any:
    return clean(value) if isinstance(value, str | bool | dict | list) else _number(value)
