"""JSON Lines: one object a line, whose keys can differ from one line to the next."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from operator import methodcaller
from typing import Any

import msgspec

from onlinesci import limits
from onlinesci.errors import shown
from onlinesci.formats.tables.source import BATCH_ROWS, UNDECODED, Source
from onlinesci.formats.tables.table import TOO_LARGE, Batch, Row, Table, batched
from onlinesci.formats.tables.text import BLANKS
from onlinesci.records import Rejected

REMARKS = ("//", "#", "```")

_DEPTH = 8  # of the keys that count as columns
_decode = msgspec.json.Decoder(dict).decode


class JsonLines(Table):
    """The columns are the keys of the first rows, or of all once a required one is not there."""

    def __init__(self, source: Source) -> None:
        self._source, self.encoding = source, source.encoding
        self._paths: dict[str, tuple[str, ...]] = {}
        self._learn_names(BATCH_ROWS)

    def optional(self, name: str) -> str:
        return self.find(name) or name

    def require(self, name: str, key: str) -> str:
        if self.find(name) is None:
            self._learn_names(None)
        return super().require(name, key)

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        paths = {name: path for name in columns if len(path := self._paths.get(name, ())) > 1}
        picks: dict[str, Any] = {name: methodcaller("get", name) for name in columns}
        return batched(self._rows(), picks | {n: partial(_pick, p) for n, p in paths.items()}, {})

    def _rows(self) -> Iterator[Row]:
        for line, text, block in self._source.lines():
            try:
                yield line, _decode(text) if len(text) <= limits.RECORD_BYTES else TOO_LARGE, block
            except (ValueError, RecursionError, msgspec.DecodeError):
                if text.strip(BLANKS) and not text.lstrip().startswith(REMARKS):
                    yield line, _lenient(text), block

    def _learn_names(self, rows: int | None) -> None:
        for row in islice((row for _, row, _ in self._rows() if isinstance(row, dict)), rows):
            for path in _paths(row, ()) if len(self._paths) <= limits.COLUMNS else ():
                self._paths.setdefault(".".join(path), path)
        self.names = list(self._paths)
        self.__dict__.pop("_by_spelling", None)


def _lenient(text: str) -> dict[str, Any] | Rejected:
    """Unlike the fast decoder, this one takes `NaN`, as Python writes it, and a last comma."""
    text = text.strip(BLANKS).removesuffix(",")
    if text.endswith("}"):
        text = text[:-1].rstrip().removesuffix(",") + "}"
    try:
        row = json.loads(text)
        if not UNDECODED.search(text):
            msgspec.json.encode(row)  # refuses an escape that is half of a character
    except RecursionError:
        return Rejected("too_large", "the line is nested too deeply")
    except ValueError:
        row = None
    if isinstance(row, dict):
        return row
    return Rejected("malformed", f"the line is not a JSON object: {shown(text)}")


def _paths(row: dict[str, Any], above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    for key, value in row.items():
        yield (*above, key)
        if isinstance(value, dict) and len(above) < _DEPTH:
            yield from _paths(value, (*above, key))


def _pick(path: tuple[str, ...], cell: Any) -> Any:
    for key in path:
        cell = cell.get(key) if isinstance(cell, dict) else None
    return cell
