"""Which column plays which part, from `[fields]` and the table's header."""

from collections import Counter
from collections.abc import Iterator
from itertools import filterfalse, islice
from typing import Any, NamedTuple

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.config.schema import FieldsConfig
from onlinesci.errors import InputError
from onlinesci.formats.tables.numbers import readings
from onlinesci.formats.tables.table import Table, spelling
from onlinesci.formats.tables.text import is_missing

_DEFAULTS = FieldsConfig()
_ROLES = tuple(role for role in _DEFAULTS.__struct_fields__ if role not in ("label_id", "role"))
_SAMPLE_ROWS = 5000  # that show which columns hold numbers

Group = str | dict[str, str] | None
"""One column of objects or arrays, or a column for each name."""


class Columns(NamedTuple):
    """The table's own names for the columns that are read."""

    id: list[str]  # empty: the row's number
    time: list[str]  # none, one, or a date and an hour
    label_time: list[str]  # none or one
    stream: list[str]
    join_on: list[str]
    label: str
    prediction: str | None
    scale: str | None
    probability: str | None
    probabilities: Group
    features: Group
    rule_features: dict[str, tuple[str, str | None]]  # the column, and the key in its objects
    lower: str | None
    upper: str | None

    def numeric(self) -> list[str]:
        groups = (self.probabilities, self.features)
        members = [name for group in groups if isinstance(group, dict) for name in group.values()]
        singles = (self.label, self.prediction, self.scale, self.probability)
        members += [column for column, _ in self.rule_features.values()]
        return [name for name in (*singles, self.lower, self.upper) if name] + members

    def used(self) -> list[str]:
        names = [*self.numeric(), *self.id, *self.join_on, *self.time, *self.label_time]
        nested = [name for name in (self.probabilities, self.features) if isinstance(name, str)]
        return list(dict.fromkeys(names + self.stream + nested))


def field_name(config: Config, role: str) -> Any:
    """A name or a list of names. A Kafka key or header is in no table, so it gets the default."""
    name, default = getattr(config.fields, role) or [], getattr(_DEFAULTS, role) or role
    if isinstance(name, str):
        return default if name.startswith("@") else name
    names = [default if part.startswith("@") else part for part in name]
    return default if set(names) == {default} and names != name else names


def wanted_names(config: Config) -> list[str]:
    """Every name that the configuration could look for in a header, the label's first."""
    return [*_names(config, ("label", *_ROLES)), *config.rule_features]


def choose_columns(table: Table, config: Config) -> Columns:
    reads = config.reads()

    def single(role: str, required: bool | None) -> str | None:
        name = field_name(config, role)
        if required or (required is not None and name != getattr(_DEFAULTS, role)):
            return table.require(name, f"fields.{role}")
        return None if required is None else table.optional(name)

    def several(role: str) -> list[str]:
        if isinstance(names := field_name(config, role), list):
            return [table.require(name, f"fields.{role}") for name in names]
        absent = role == "id" and names == _DEFAULTS.id and table.find(names) is None
        return [] if absent else list(filter(None, [single(role, False)]))

    label = table.require(field_name(config, "label"), "fields.label")
    if reads.get("probability") is False and not table.find(field_name(config, "probability")):
        reads["prediction"] = True  # the rule needs one of the two
    probabilities = _group(table, config, "probabilities") if "probabilities" in reads else None
    time = several("time")
    due = table.find(config.fields.label_time) if config.fields.label_time else None
    columns = Columns(
        id=several("id"),
        time=time,
        label_time=[due] if due and due not in time else [],
        stream=several("stream"),
        join_on=several("join_on"),
        label=label,
        prediction=single("prediction", reads.get("prediction")),
        scale=single("scale", reads.get("scale")),
        probability=single("probability", reads.get("probability")),
        probabilities=probabilities,
        features=_features(table, config, reads["features"]) if "features" in reads else None,
        rule_features={name: _feature(table, config, name) for name in config.rule_features},
        lower=single("lower", reads.get("lower")),
        upper=single("upper", reads.get("upper")),
    )
    for role in ("prediction", "probability", "lower", "upper"):
        if getattr(columns, role) == label:
            raise InputError(f"fields.{role} and fields.label both name the column {label!r}")
    return columns


def _names(config: Config, roles: tuple[str, ...]) -> Iterator[str]:
    for role in roles:
        name = field_name(config, role)
        yield from [name] if isinstance(name, str) else name


def _group(table: Table, config: Config, role: str) -> Group:
    name, key = field_name(config, role), f"fields.{role}"
    if isinstance(name, list):
        return {member: table.require(member, key) for member in name}
    advice = f"{key}, which can also be a list of columns"
    return table.find(name) or table.family(name) or table.require(name, advice)


def _features(table: Table, config: Config, required: bool) -> Group:
    name = field_name(config, "features")
    if name != _DEFAULTS.features or table.find(name) or table.family(name):
        return _group(table, config, "features")
    if not required:
        return None
    taken = {spelling(name) for name in _names(config, _ROLES)}
    # pandas saves its index under no name, as "Unnamed: 0" or as "__index_level_0__".
    free = [
        name
        for name in table.names
        if name and spelling(name) not in taken and not name.startswith(("Unnamed: ", "__index_"))
    ]
    numeric = _holding_numbers(table, free) if free else []
    if len(numeric) > limits.FEATURES:
        raise InputError(f"more than {limits.FEATURES} columns hold numbers: set fields.features")
    if not numeric:
        return table.require(name, "fields.features; and no other column holds numbers")
    return {name: table.require(name, "fields.features") for name in numeric}


def _holding_numbers(table: Table, names: list[str]) -> list[str]:
    """The columns in which most of the first values are numbers or booleans."""
    balance, seen, rows = Counter[str](), Counter[str](), 0
    for batch in table.batches(names):
        for name, cells in batch.columns.items():
            given = filterfalse(is_missing, cells[: _SAMPLE_ROWS - rows])
            votes = [1 if _is_number(cell) else -1 for cell in islice(given, 101 - seen[name])]
            seen[name], balance[name] = seen[name] + len(votes), balance[name] + sum(votes)
        if (rows := rows + len(batch.lines)) >= _SAMPLE_ROWS or min(seen.values()) == 101:
            break
    return [name for name in names if balance[name] > 0]


def _is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(readings(cell)) or cell.strip().lower() in ("true", "false")
    return hasattr(cell, "__float__")


def _feature(table: Table, config: Config, name: str) -> tuple[str, str | None]:
    holder = field_name(config, "features")
    if column := table.find(name) or (isinstance(holder, str) and table.find(f"{holder}.{name}")):
        return column, None
    if isinstance(holder, str) and (column := table.find(holder)):
        return column, name
    section = "a selection's feature" if config.selections else "select.feature"
    return table.require(name, section), None
