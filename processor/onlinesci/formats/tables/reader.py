"""A file to batches of covariates and labels."""

from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.errors import InputError, shown
from onlinesci.formats.tables.columns import Columns, choose_columns, wanted_names
from onlinesci.formats.tables.detect import open_table
from onlinesci.formats.tables.events import Events, Rows
from onlinesci.formats.tables.labels import require_a_label
from onlinesci.formats.tables.settling import SharedLabels, mark_overdue
from onlinesci.formats.tables.source import UNDECODED, Source
from onlinesci.formats.tables.table import ENCODING_ADVICE, Batch, Table, readable


def read_table(
    path: Path, config: Config, progress: Callable[[float], None] | None = None
) -> Iterator[Rows]:
    """Stream a table in row order, in bounded memory. `progress` gets the share read so far.

    A row that cannot be used is `Rejected`. A file that cannot be read, or that can be read in
    two ways, raises `InputError`: before the first batch, unless the cause lies further on.
    """
    with closing(read_side_by_side(path, [config], progress)) as batches:
        for (rows,) in batches:
            yield rows


def read_side_by_side(
    path: Path,
    configs: list[Config],
    progress: Callable[[float], None] | None = None,
    timed: bool = False,
) -> Generator[list[Rows], None, None]:
    """`read_table` under each configuration, in one pass. Those that read alike share objects.

    `timed` says that the caller rejects a row with no usable time, whatever the configuration.
    """
    readings = list(map(_reading, configs))
    firsts = list(map(readings.index, readings))
    try:
        with ExitStack() as cleanup:
            source = Source(path, _agreed(configs, "encoding"), cleanup)
            wanted = [name for config in configs for name in wanted_names(config)]
            table = open_table(source, wanted, _agreed(configs, "delimiter"))
            chosen = {at: choose_columns(table, configs[at]) for at in dict.fromkeys(firsts)}
            used = list(dict.fromkeys(name for some in chosen.values() for name in some.used()))
            for name in filter(UNDECODED.search, used):
                raise InputError(
                    f"the column name {shown(readable(name))} is not {source.encoding} text: "
                    + ENCODING_ADVICE
                )
            for label, assumed in dict.fromkeys(
                (columns.label, configs[at].missing_label is not None)
                for at, columns in chosen.items()
            ):
                require_a_label(table, label, assumed)

            def batches() -> Iterator[Batch]:
                for batch in cleanup.enter_context(closing(table.batches(used))):
                    if batch.undecoded:
                        _require_decoded(batch, source.encoding)
                    yield batch

            readers = {
                at: _reader(table, columns, configs[at], batches, timed, cleanup)
                for at, columns in chosen.items()
            }
            for batch in batches():
                rows = {
                    at: read(batch._replace(problems=batch.problems.copy()))
                    for at, read in readers.items()
                }
                yield [rows[at] for at in firsts]
                if progress:
                    progress(batch.share)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if progress:
        progress(1.0)


def _reader(
    table: Table,
    columns: Columns,
    config: Config,
    batches: Callable[[], Iterator[Batch]],
    timed: bool,
    cleanup: ExitStack,
) -> Callable[[Batch], Rows]:
    events, by_field = Events(table, columns, config), config.join.clock == "field"
    assumes = config.missing_label is not None and not by_field

    def read(batch: Batch) -> Rows:
        return mark_overdue(events.rows(batch)) if assumes else events.rows(batch)

    if not columns.join_on:
        return read
    shared = cleanup.enter_context(closing(SharedLabels(timed or by_field or config.has_cooldown)))
    shared.survey(map(Events(table, columns, config).rows, batches()))
    return lambda batch: shared.thin(read(batch))


def _reading(config: Config) -> tuple[object, ...]:
    """All that can change how a row is read."""
    task = replace(config.task, alpha=0.5)
    rules = [replace(one, alpha=None) for one in config.selections.values()] or config.select
    return config.fields, config.table, task, rules, config.model, config.join


def _agreed(configs: list[Config], key: str) -> str | None:
    """A fact about the file, which any of the configurations may give."""
    given: set[str] = {getattr(config.table, key) for config in configs} - {None}
    if len(given) > 1:
        listed = " and ".join(sorted(map(shown, given)))
        raise InputError(f"the configurations give table.{key} as {listed}: make them agree")
    return next(iter(given), None)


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
