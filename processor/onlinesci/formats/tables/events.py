"""Batches of cells to covariates and labels, a column at a time."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.formats import values
from onlinesci.formats.hours import apart
from onlinesci.formats.tables import groups
from onlinesci.formats.tables.columns import Columns
from onlinesci.formats.tables.doubled import DoubledIds
from onlinesci.formats.tables.labels import read_labels
from onlinesci.formats.tables.numbers import Numbers
from onlinesci.formats.tables.table import Batch, Table
from onlinesci.formats.tables.text import read_ids, read_streams
from onlinesci.formats.tables.times import Times
from onlinesci.records import DEFAULT_STREAM, Covariate, Item, Label, Overdue, Rejected, Time

_to_number = partial(values.to_number, reason="bad_prediction")


class Rows(NamedTuple):
    """Consecutive rows of a table, as three parallel sequences."""

    covariates: list[Covariate | Rejected]
    labels: list[Item | None]  # `None`: no label, or a rejected covariate
    lines: Sequence[int]  # where each row starts in the file, from 1
    columns: Columns
    cells: dict[str, list[Any]]  # as they are written
    label_times: list[Time] | None  # under `fields.label_time`


class Events:
    """Turns the batches of one table, in order, into `Rows`."""

    def __init__(self, table: Table, columns: Columns, config: Config) -> None:
        self._columns, self._config, self._reads = columns, config, config.reads()
        self._numbers = Numbers(table, columns.numeric(), config.table.decimal)
        self._times = Times(table, columns.time, config.table)
        self._label_times = Times(table, columns.label_time, config.table)
        self._doubled = DoubledIds(columns.id, columns.time, config.table)
        # A table's record clock never reaches the timeout, so a blank label has to say so itself.
        self._assumes = config.missing_label is not None and config.join.clock == "record"
        self._rows = 0

    def rows(self, batch: Batch) -> Rows:
        columns, numbers, config = self._columns, self._numbers, self._config
        batch, label_batch = (batch._replace(problems=p) for p in (dict(batch.problems), {}))
        ids, streams, times, due, shared = self._identities(batch, label_batch)
        group = columns.probabilities
        probabilities = groups.read_probabilities(batch, group, numbers, config) if group else None
        attributes = [  # in the order of `Covariate`
            times,
            self._number(batch, "prediction", _to_number),
            self._number(batch, "scale", values.to_scale, 0),
            probabilities,
            self._number(batch, "probability", values.to_probability, 0, 1),
            columns.features and groups.read_features(batch, columns.features, numbers, config),
            groups.read_rule_features(batch, columns, numbers, config),
            self._number(batch, "lower", _to_number),
            self._number(batch, "upper", _to_number),
            shared,
        ]
        filled: list[Any] = [attribute or repeat(None) for attribute in attributes]
        covariates: list[Covariate | Rejected] = list(map(Covariate, ids, streams, *filled))
        found = read_labels(label_batch, columns.label, numbers, config.task, probabilities)
        labels: list[Item | None] = [
            Label(key, value) if value is not None else Overdue(own) if self._assumes else None
            for own, key, value in zip(ids, shared or ids, found, strict=True)
        ]
        for at, problem in label_batch.problems.items():
            labels[at] = problem
        for at, problem in batch.problems.items():
            covariates[at], labels[at] = problem, None
        self._rows += len(ids)
        return Rows(covariates, labels, batch.lines, columns, batch.columns, due)

    def _identities(self, batch: Batch, label_batch: Batch) -> tuple[Any, ...]:
        """Ids, streams, both times and groups. An id may hold a time, so they are read together."""
        columns, rows = self._columns, range(self._rows, self._rows + len(batch.lines))
        timed = columns.time + columns.label_time
        parts = {name: read_ids(batch, name) for name in columns.id if name not in timed}
        streams = _streams(batch, columns.stream)
        keys = [streams, *parts.values()] if set(timed) & set(columns.id) else [streams]
        times = due = None
        if columns.label_time:
            cells = [map(str, batch.columns[name]) for name in columns.time]
            due = self._label_times.read(label_batch, zip(*keys, *cells, strict=True))
            keys.append(due)
        if columns.time:
            times = self._times.read(batch, zip(*keys, strict=True))
        for names, found in ((columns.time, times), (columns.label_time, due)):
            if found and (set(names) <= set(columns.id) or set(names) <= set(columns.join_on)):
                normal: list[Any] = [found]
                if len(names) > 1:
                    pairs = (apart(t, self._config.table) if t else (None, None) for t in found)
                    normal = list(map(list, zip(*pairs, strict=True)))
                spelled = batch._replace(columns=dict(zip(names, normal, strict=True)))
                parts |= {name: read_ids(spelled, name) for name in names}
        shared = _join(batch, [parts.get(n) or read_ids(batch, n) for n in columns.join_on]) or None
        if not columns.id:
            return list(map(str, rows)), streams, times, due, shared
        written = _join(batch, [parts.get(n) or read_ids(batch, n) for n in columns.id])
        ids = self._doubled.separate(written, batch)
        if shared and self._doubled.is_within(columns.join_on):  # each hour has its own label
            shared = [
                group if group is None or new == old else group + new.removeprefix(old)
                for group, new, old in zip(shared, ids, written, strict=True)
            ]
        return ids, streams, times, due, shared

    def _number(
        self, batch: Batch, role: str, check: Callable[[Any, str], float], *ends: float
    ) -> list[Any] | None:
        if (column := getattr(self._columns, role)) is None:
            return None
        required = self._reads[role]

        def read(value: Any) -> float | None:
            return None if value is None and not required else check(value, column)

        return self._numbers.read(batch, column, read, *ends)


def _streams(batch: Batch, columns: list[str]) -> list[Any]:
    if len(columns) > 1:
        return _join(batch, [read_ids(batch, name, "bad_stream") for name in columns], "stream")
    return read_streams(batch, *columns) if columns else [DEFAULT_STREAM] * len(batch.lines)


def _join(batch: Batch, parts: list[list[Any]], what: str = "id") -> list[Any]:
    if len(parts) == 1:
        return parts[0]
    ids = [None if None in row else values.join_id(row) for row in zip(*parts, strict=True)]
    for at, event_id in enumerate(ids):
        if event_id and len(event_id) > limits.TEXT_LENGTH:
            detail = f"the {what} is longer than {limits.TEXT_LENGTH} characters"
            batch.reject(at, f"bad_{what}", detail)
    return ids
