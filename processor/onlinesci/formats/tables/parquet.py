"""Parquet, with each value as the same table would give it in JSON Lines."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from onlinesci.errors import InputError
from onlinesci.formats.tables.source import BATCH_ROWS, Source
from onlinesci.formats.tables.table import Batch, Table


class Parquet(Table):
    """A row's line is its place in the file, from 1."""

    def __init__(self, source: Source) -> None:
        self._source = source
        with self._open() as file:
            paths = list(_paths(file.schema_arrow, ()))
        self.names = [".".join(path) for path in paths]
        self._paths = dict(zip(self.names, paths, strict=True))

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        outer, done = list({self._paths[name][0] for name in columns}), 0
        with self._open() as file:
            for rows in file.iter_batches(BATCH_ROWS, columns=outer, use_threads=False):
                if rows.num_rows:
                    cells = {name: _cells(rows, self._paths[name]) for name in columns}
                    lines = range(done + 1, done + rows.num_rows + 1)
                    done += rows.num_rows
                    yield Batch(cells, lines, {}, done / file.metadata.num_rows)

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with self._source.open() as (content, _):
            try:
                yield pq.ParquetFile(content, buffer_size=64 * 1024, pre_buffer=False)
            except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
                cause = f"the Parquet file is cut short, or cannot be read ({error})"
                raise InputError(cause) from None


def _paths(fields: Iterable[Any], above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for field in fields:
        yield (*above, field.name)
        if pa.types.is_struct(field.type):
            yield from _paths(field.type, (*above, field.name))


def _cells(rows: Any, path: tuple[str, ...]) -> list[Any]:
    array = rows.column(path[0])
    for name in path[1:]:
        array = pc.struct_field(array, [name])
    if pa.types.is_dictionary(array.type):
        array = array.dictionary_decode()
    kind = array.type
    if pa.types.is_timestamp(kind):
        array = array.cast(pa.timestamp(kind.unit)).cast(pa.string())
        array = pc.replace_substring_regex(array, r"\.0+$|(\.(?:\d{3})+?)(?:000)+$", r"\1")
        if kind.tz:
            array = pc.binary_join_element_wise(array, "Z", "")
    elif pa.types.is_date(kind) or pa.types.is_time(kind):
        array = array.cast(pa.string())
    elif pa.types.is_float32(kind):  # 46.6, and not 46.599998474121094
        array = array.cast(pa.string()).cast(pa.float64())
    cells: list[Any] = array.to_pylist()
    if pa.types.is_map(kind):
        return [None if cell is None else dict(cell) for cell in cells]
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        return [None if cell is None else cell.decode(errors="surrogateescape") for cell in cells]
    return cells
