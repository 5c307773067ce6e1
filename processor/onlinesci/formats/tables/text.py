"""Cells that hold ids and names, and the ways of saying that a cell holds nothing."""

import re
import unicodedata
from typing import Any

from onlinesci import limits
from onlinesci.formats import values
from onlinesci.formats.tables.table import Batch, joined
from onlinesci.records import DEFAULT_STREAM

BLANKS = " \t\n\r\v\f\0\x1a\xa0\u2007\u200b\u202f\u3000"

_MISSING = frozenset(
    {"", "-", "--", "–", "—", "−", ".", "..", "...", "?", "\\n", "n/e", "n/a", "n.a.", "na"}
    | {"nan", "nat", "<na>", "null", "none", "#n/a", "#nv"}
)
_PRINTABLE = bytes(range(0x20, 0x7F))
# Not `1.000`, which may be a thousand.
_WHOLE = re.compile(r"(-?\d+)[.,](?:00?|0{4,})")
_WHOLE_END = re.compile(r"[.,]0+$", re.MULTILINE)


def is_missing(cell: Any) -> bool:
    if isinstance(cell, str):
        return cell.strip(BLANKS).lower() in _MISSING
    return cell is None or (isinstance(cell, float) and cell != cell)


def clean(cell: Any) -> Any:
    """Text without its padding, with composed accents, and `42.0` as `42`. Other values stay."""
    if not isinstance(cell, str):
        return cell
    text = unicodedata.normalize("NFC", cell.strip(BLANKS))
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def read_ids(batch: Batch, column: str, reason: str = "bad_id") -> list[Any]:
    if (ids := _plain(batch.columns[column])) is not None:
        return ids
    return batch.convert(column, lambda cell: values.to_text(clean(cell), column, reason))


def read_streams(batch: Batch, column: str) -> list[Any]:
    """Only an empty cell is the default stream: `NA` can be North America."""
    cells = batch.columns[column]
    if cells[0] is None and cells.count(None) == len(cells):
        return [DEFAULT_STREAM] * len(cells)
    if (streams := _plain(cells)) is not None:
        return streams

    def read(cell: Any) -> str:
        name = clean(cell)
        if name == "" or (not isinstance(name, str) and is_missing(name)):
            return DEFAULT_STREAM
        return values.to_text(name, column, "bad_stream")

    return batch.convert(column, read)


def _plain(cells: list[Any]) -> list[str] | None:
    """The column as names, if none of its cells needs cleaning or is refused."""
    text = joined(cells)
    if text is None:
        if set(map(type, cells)) != {int} or max(map(abs, cells)) >= 10**100:
            return None
        return list(map(str, cells))
    if not all(cells) or not unicodedata.is_normalized("NFC", text):
        return None
    if text.isascii():
        if len(text.encode().translate(None, _PRINTABLE)) >= len(cells):  # more than the breaks
            return None
    elif not "".join(cells).isprintable():
        return None
    if " " in text and ("\n " in f"\n{text}" or " \n" in f"{text}\n"):
        return None
    if ("." in text or "," in text) and _WHOLE_END.search(text):
        return None
    half = limits.TEXT_LENGTH // 2  # a name that is too long would fill one of these stretches
    stretches = range(0, len(text) - half + 1, half)
    return cells if all(text.find("\n", at, at + half) >= 0 for at in stretches) else None
