"""A file to batches of covariates and labels."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import InputError, shown
from onlinesci.formats.tables.columns import choose_columns, wanted_names
from onlinesci.formats.tables.detect import open_table
from onlinesci.formats.tables.events import Events, Rows
from onlinesci.formats.tables.labels import require_a_label
from onlinesci.formats.tables.source import UNDECODED, Source
from onlinesci.formats.tables.table import ENCODING_ADVICE, Batch, readable


def read_table(
    path: Path, config: Config, progress: Callable[[float], None] | None = None
) -> Iterator[Rows]:
    """Stream a table in row order, in bounded memory. `progress` gets the share read so far.

    A row that cannot be used is `Rejected`. A file that cannot be read, or that can be read in
    two ways, raises `InputError`: before the first batch, unless the cause lies further on.
    """
    try:
        with ExitStack() as cleanup:
            source = Source(path, config.table.encoding, cleanup)
            table = open_table(source, wanted_names(config), config.table)
            columns = choose_columns(table, config)
            for name in filter(UNDECODED.search, columns.used()):
                raise InputError(
                    f"the column name {shown(readable(name))} is not {source.encoding} text: "
                    + ENCODING_ADVICE
                )
            require_a_label(table, columns.label)
            events = Events(table, columns, config)
            for batch in cleanup.enter_context(closing(table.batches(columns.used()))):
                if batch.undecoded:
                    _require_decoded(batch, source.encoding)
                yield events.rows(batch)
                if progress:
                    progress(batch.share)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if progress:
        progress(1.0)


def _require_decoded(batch: Batch, encoding: str) -> None:
    """A code page cannot be told from the bytes, so it is asked for when a cell needs it."""
    for column, cells in batch.columns.items():
        for at, cell in enumerate(cells):
            if _is_undecoded(cell):
                raise batch.error(column, at, f"is not {encoding} text: {ENCODING_ADVICE}")


def _is_undecoded(cell: Any) -> bool:
    pending = [cell]
    while pending:
        value = pending.pop()
        if isinstance(value, str) and UNDECODED.search(value):
            return True
        if isinstance(value, dict | list):
            pending += [*value, *value.values()] if isinstance(value, dict) else value
    return False
