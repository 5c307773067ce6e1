"""A table to batches of covariates and labels."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.errors import InputError, shown
from onlinesci.formats.tables.columns import choose_columns
from onlinesci.formats.tables.detect import open_table
from onlinesci.formats.tables.events import Events, Rows
from onlinesci.formats.tables.labels import require_a_label
from onlinesci.formats.tables.settling import SharedLabels
from onlinesci.formats.tables.source import UNDECODED
from onlinesci.formats.tables.table import ENCODING_ADVICE, Batch, Table, readable

Progress = Callable[[float], None] | None


def read_table(path: Path, config: Config, progress: Progress = None) -> Iterator[Rows]:
    """Stream a file in row order, in bounded memory. `progress` gets the share read so far.

    A row that cannot be used is `Rejected`. A file that cannot be read, or that can be read in
    two ways, raises `InputError`: before the first batch, unless the cause lies further on.
    """
    with open_table(path, [config]) as table:
        yield from (rows for (rows,) in read_side_by_side(table, [config], progress))


def read_side_by_side(
    table: Table, configs: list[Config], progress: Progress = None, timed: bool = False
) -> Iterator[list[Rows]]:
    """The table under each configuration, in one pass. Those that read alike share objects.

    `timed` says that the caller rejects a row with no usable time, whatever the configuration.
    """
    readings = list(map(_reading, configs))
    firsts = list(map(readings.index, readings))
    chosen = {at: choose_columns(table, configs[at]) for at in dict.fromkeys(firsts)}
    used = list(dict.fromkeys(name for some in chosen.values() for name in some.used()))
    with ExitStack() as cleanup:
        events, shared = {}, {}
        for at, columns in chosen.items():
            config = configs[at]
            require_a_label(table, columns.label, config.missing_label is not None)
            events[at] = Events(table, columns, config)
            if columns.join_on:
                needs = timed, columns.label_time, config.has_cooldown, config.join.clock == "field"
                shared[at] = SharedLabels(any(needs), cleanup)
                shared[at].survey(map(Events(table, columns, config).rows, _decoded(table, used)))
        for batch in _decoded(table, used):
            rows = {at: reader.rows(batch) for at, reader in events.items()}
            rows |= {at: labels.thin(rows[at]) for at, labels in shared.items()}
            yield [rows[at] for at in firsts]
            if progress:
                progress(batch.share)
    if progress:
        progress(1.0)


def _reading(config: Config) -> tuple[object, ...]:
    """All that can change how a row is read."""
    task = replace(config.task, alpha=0.5)
    rules = [replace(one, alpha=None) for one in config.selections.values()] or config.select
    return config.fields, config.table, task, rules, config.model, config.join


def _decoded(table: Table, columns: list[str]) -> Iterator[Batch]:
    """A code page cannot be told from the bytes, so it is asked for when a cell needs it."""
    complaint = f"is not {table.encoding} text: {ENCODING_ADVICE}"
    for name in filter(UNDECODED.search, columns):
        raise InputError(f"the column name {shown(readable(name))} {complaint}")
    for batch in table.batches(columns):
        for column, cells in batch.columns.items() if batch.undecoded else ():
            for at, cell in enumerate(cells):
                if UNDECODED.search(json.dumps(cell, ensure_ascii=False)):
                    raise batch.error(column, at, complaint)
        yield batch
