"""JSON Lines: one object a line, whose keys can differ from one line to the next."""

import contextlib
import json
from collections.abc import Generator, Iterator, Sequence
from itertools import repeat
from typing import Any

import msgspec

from onlinesci import limits
from onlinesci.errors import shown
from onlinesci.formats.tables.source import UNDECODED, Block, Source
from onlinesci.formats.tables.table import MAX_COLUMNS, TOO_LARGE, Batch, Problems, Table
from onlinesci.formats.tables.text import BLANKS
from onlinesci.records import Rejected

REMARKS = ("//", "#", "```")

_DEPTH = 8  # of the keys that count as columns
_decode = msgspec.json.Decoder(dict).decode


class JsonLines(Table):
    """The columns are the keys of the first block, or of all once a required one is not there."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._paths: dict[str, tuple[str, ...]] = {}
        self._learn_names(whole=False)

    def optional(self, name: str) -> str:
        return self.find(name) or name

    def require(self, name: str, key: str) -> str:
        if self.find(name) is None:
            self._learn_names(whole=True)
        return super().require(name, key)

    def batches(self, columns: Sequence[str]) -> Generator[Batch, None, None]:
        for block in self._source.blocks():
            rows, lines, problems = _objects(block)
            if rows:
                cells = {name: _pick(rows, self._paths.get(name, (name,))) for name in columns}
                undecoded = not block.text.isascii() and bool(UNDECODED.search(block.text))
                yield Batch(cells, lines, problems, block.share, undecoded)

    def _learn_names(self, whole: bool) -> None:
        for block in self._source.blocks():
            for row in _objects(block)[0]:
                if len(self._paths) < MAX_COLUMNS:
                    for path in _paths(row, ()):
                        self._paths.setdefault(".".join(path), path)
            if self._paths and not whole:
                break
        self.names = list(self._paths)
        self.__dict__.pop("_by_spelling", None)


def _objects(block: Block) -> tuple[list[dict[str, Any]], Sequence[int], Problems]:
    texts = block.text.split("\n")[:-1]
    numbers = range(block.first_line, block.first_line + block.lines)
    if len(block.text) <= limits.RECORD_BYTES:
        with contextlib.suppress(ValueError, RecursionError, msgspec.DecodeError):
            return list(map(_decode, texts)), numbers, {}
    rows: list[dict[str, Any]] = []
    lines, problems = [], {}
    for number, text in zip(numbers, texts, strict=True):
        if text.strip(BLANKS) and not text.lstrip().startswith(REMARKS):
            row = _object(text)
            if isinstance(row, Rejected):
                problems[len(rows)], row = row, {}
            rows.append(row)
            lines.append(number)
    return rows, lines, problems


def _object(text: str) -> dict[str, Any] | Rejected:
    """Unlike the fast decoder, this one takes `NaN`, as Python writes it, and a last comma."""
    if len(text) > limits.RECORD_BYTES:
        return TOO_LARGE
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


def _pick(rows: list[dict[str, Any]], path: tuple[str, ...]) -> list[Any]:
    cells = list(map(dict.get, rows, repeat(path[0])))
    for key in path[1:]:
        cells = [cell.get(key) if isinstance(cell, dict) else None for cell in cells]
    return cells
