"""Batches of cells to covariates and labels, a column at a time."""

from collections.abc import Callable, Sequence
from itertools import compress, repeat
from operator import is_
from typing import Any, NamedTuple

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.formats import values
from onlinesci.formats.tables import groups
from onlinesci.formats.tables.columns import Columns
from onlinesci.formats.tables.doubled import DoubledIds
from onlinesci.formats.tables.labels import read_labels
from onlinesci.formats.tables.numbers import Numbers
from onlinesci.formats.tables.table import Batch, Table
from onlinesci.formats.tables.text import read_ids, read_streams
from onlinesci.formats.tables.times import Times
from onlinesci.records import DEFAULT_STREAM, Covariate, Item, Label, Rejected


class Rows(NamedTuple):
    """Consecutive rows of a table, as three parallel sequences."""

    covariates: list[Covariate | Rejected]
    labels: list[Item | None]  # `None`: no label, or a rejected covariate
    lines: Sequence[int]  # where each row starts in the file, from 1
    numbered: bool  # there is no id column, so the ids are the rows' numbers
    timed: bool  # there is a time column


class Events:
    """Turns the batches of one table, in order, into `Rows`."""

    def __init__(self, table: Table, columns: Columns, config: Config) -> None:
        self._columns, self._config, self._reads = columns, config, config.reads()
        self._numbers = Numbers(table, columns.numeric(), config.table.decimal)
        self._times = Times(table, columns.time, config.table) if columns.time else None
        self._doubled = DoubledIds(columns.id, config.table)
        self._rows = 0

    def rows(self, batch: Batch) -> Rows:
        columns, numbers, config = self._columns, self._numbers, self._config
        ids, streams, times, shared = self._identities(batch)
        probabilities = None
        if columns.probabilities:
            probabilities = groups.read_probabilities(batch, columns.probabilities, numbers, config)
        attributes = [  # in the order of `Covariate`
            times,
            self._number(batch, "prediction", _to_prediction),
            self._number(batch, "scale", values.to_scale, 0),
            probabilities,
            self._number(batch, "probability", values.to_probability, 0, 1),
            columns.features and groups.read_features(batch, columns.features, numbers, config),
            groups.read_rule_features(batch, columns.rule_features, numbers, config),
            self._number(batch, "lower", _to_prediction),
            self._number(batch, "upper", _to_prediction),
            shared,
        ]
        while attributes and attributes[-1] is None:
            attributes.pop()
        filled: list[Any] = [attribute or repeat(None) for attribute in attributes]
        covariates: list[Covariate | Rejected] = list(map(Covariate, ids, streams, *filled))

        label_batch = batch._replace(problems={})
        found = read_labels(label_batch, columns.label, numbers, config.task, probabilities)
        labels: list[Item | None] = list(map(Label, shared or ids, found))
        for at in compress(range(len(ids)), map(is_, found, repeat(None))):
            labels[at] = None
        for at, problem in label_batch.problems.items():
            labels[at] = problem
        for at, problem in batch.problems.items():
            covariates[at], labels[at] = problem, None
        self._rows += len(ids)
        return Rows(covariates, labels, batch.lines, not columns.id, columns.time is not None)

    def _identities(
        self, batch: Batch
    ) -> tuple[list[Any], list[Any], list[Any] | None, list[Any] | None]:
        """Ids, streams, times and groups, which depend on one another when an id holds the time."""
        columns, count = self._columns, len(batch.lines)
        parts = {name: read_ids(batch, name) for name in columns.id if name != columns.time}
        streams = _streams(batch, columns.stream)
        times = None
        if self._times and columns.time:
            in_id = columns.time in columns.id
            series = zip(streams, *parts.values(), strict=True) if in_id else streams
            times = self._times.read(batch, series)
            if in_id or columns.time in columns.join_on:
                normal = batch._replace(columns={columns.time: times})
                parts[columns.time] = read_ids(normal, columns.time)
        shared = None
        if columns.join_on:
            shared = _join(batch, [parts.get(n) or read_ids(batch, n) for n in columns.join_on])
        if not columns.id:
            return list(map(str, range(self._rows, self._rows + count))), streams, times, shared
        written = _join(batch, [parts[name] for name in columns.id])
        ids = self._doubled.separate(written, batch)
        if shared and self._doubled.is_within(columns.join_on):  # each hour has its own label
            shared = [
                group if group is None or new == old else group + new.removeprefix(old)
                for group, new, old in zip(shared, ids, written, strict=True)
            ]
        return ids, streams, times, shared

    def _number(
        self, batch: Batch, role: str, check: Callable[[Any, str], float], *ends: float
    ) -> list[Any] | None:
        if (column := getattr(self._columns, role)) is None:
            return None
        required, cells = self._reads[role], batch.columns[column]
        if not required and cells[0] is None and cells.count(None) == len(cells):
            return None

        def read(value: Any) -> float | None:
            return None if value is None and not required else check(value, column)

        return self._numbers.read(batch, column, read, *ends)


def _to_prediction(value: Any, column: str) -> float:
    return values.to_number(value, column, "bad_prediction")


def _streams(batch: Batch, column: str | list[str] | None) -> list[Any]:
    if isinstance(column, list):
        return _join(batch, [read_ids(batch, name, "bad_stream") for name in column], "stream")
    return read_streams(batch, column) if column else [DEFAULT_STREAM] * len(batch.lines)


def _join(batch: Batch, parts: list[list[Any]], what: str = "id") -> list[Any]:
    if len(parts) == 1:
        return parts[0]
    ids = [None if None in row else values.join_id(row) for row in zip(*parts, strict=True)]
    for at, event_id in enumerate(ids):
        if event_id and len(event_id) > limits.TEXT_LENGTH:
            batch.reject(
                at, f"bad_{what}", f"the {what} is longer than {limits.TEXT_LENGTH} characters"
            )
    return ids
