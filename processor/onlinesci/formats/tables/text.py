"""Cells that hold ids and names, and the ways of saying that a cell holds nothing."""

import contextlib
import re
import unicodedata
from typing import Any

from onlinesci import limits
from onlinesci.formats import values
from onlinesci.formats.tables.table import Batch
from onlinesci.records import DEFAULT_STREAM

BLANKS = " \t\n\r\v\f\0\x1a\xa0\u2007\u200b\u202f\u3000"
NO_BREAK = re.compile("[\xa0\u2007\u202f]")

_MISSING = frozenset(
    {"", "-", "--", "–", "—", "−", ".", "..", "...", "?", "\\n", "n/e", "n/a", "n.a.", "na"}
    | {"nan", "nat", "<na>", "null", "none", "#n/a", "#nv"}
)
# Not `1.000`, which may be a thousand.
_WHOLE = re.compile(r"(-?\d+)[.,](?:00?|0{4,})")
_PLAIN = re.compile(rf"(?!-?\d+[.,]0+$)[!-~][ -~]{{0,{limits.TEXT_LENGTH - 1}}}(?<! )")


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip(BLANKS).lower() in _MISSING
    return cell is None or (isinstance(cell, float) and cell != cell)


def clean(cell: Any) -> Any:
    """Text unpadded, with plain spaces and composed accents, and `42.0` as `42`."""
    if not isinstance(cell, str):
        return cell
    text = unicodedata.normalize("NFC", NO_BREAK.sub(" ", cell.strip(BLANKS)))
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def read_ids(batch: Batch, column: str, reason: str = "bad_id") -> list[Any]:
    if (ids := _plain(batch.columns[column])) is not None:
        return ids
    return batch.convert(column, lambda cell: values.to_text(clean(cell), column, reason))


def read_streams(batch: Batch, column: str) -> list[Any]:
    """Only an empty cell is the default stream: `NA` can be North America."""
    if (streams := _plain(batch.columns[column])) is not None:
        return streams

    def read(cell: Any) -> str:
        name = clean(cell)
        if name == "" or (not isinstance(name, str) and is_missing(name)):
            return DEFAULT_STREAM
        return values.to_text(name, column, "bad_stream")

    return batch.convert(column, read)


def _plain(cells: list[Any]) -> list[str] | None:
    """The column as names, if none of its cells needs cleaning or is refused."""
    with contextlib.suppress(TypeError):
        return cells if all(map(_PLAIN.fullmatch, set(cells))) else None
    return _plain(list(map(str, cells))) if set(map(type, cells)) == {int} else None
