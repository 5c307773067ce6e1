"""Where a delimited table starts, and what separates its cells."""

import contextlib
import csv
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

from onlinesci.formats.tables.source import UNDECODED
from onlinesci.formats.tables.table import MAX_COLUMNS, spelling

NO_DELIMITER = "\x1f"
"""For a table of one column, whose commas are then part of its cells."""

_DELIMITERS = "\t;|,"  # on a tie, the one less likely to be part of a name
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 850)),
    *("iso8859-15", "mac-roman", "gbk", "cp932", "cp949", "cp950"),
)
_WORD = re.compile(r"(?![-+]?\d).*?[^\W\d]")
_FIRST_LINES = 30  # where a header is looked for when no name matches


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    last_line: int


def find_header(lines: Sequence[str], wanted: Sequence[str], delimiter: str | None) -> Header:
    """The line and delimiter that give `wanted[0]`, the most other names, then the most words."""
    declared = re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE)
    delimiters = delimiter or (declared[1] if declared else _DELIMITERS)
    spellings, needed = set(map(spelling, wanted)), spelling(wanted[0])
    best, best_score = Header([], delimiters[0], 0), (False, -1, -1)
    for at in range(bool(declared), len(lines)):
        if at >= _FIRST_LINES and best_score[0]:
            break
        if at >= _FIRST_LINES and needed not in spelling(lines[at]):
            continue
        for candidate in delimiters:
            cells, count = _split(lines[at : at + 10], candidate)
            names = [_name(cell, spellings) for cell in cells]
            matches = spellings.intersection(map(spelling, names))
            score = needed in matches, len(matches), sum(bool(_WORD.match(name)) for name in names)
            if score > best_score:
                best, best_score = Header(names, candidate, at + count), score
    if len(best.names) == 1 and len(delimiters) > 1:
        return best._replace(delimiter=NO_DELIMITER)
    while best.names and not best.names[-1]:
        best.names.pop()
    return best


def _split(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """The first row, and how many lines it takes: a name in quotes can hold a line break."""
    for strict in (True, False):
        text = [line + "\n" for line in (lines if strict else lines[:1])]
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict)
        with contextlib.suppress(csv.Error):
            if len(cells := next(reader)) <= MAX_COLUMNS:
                return cells, reader.line_num
    return [], 1


def _name(cell: str, spellings: Collection[str]) -> str:
    """A name in a legacy code page is known when some code page makes it a wanted one."""
    if UNDECODED.search(cell):
        for page in _CODE_PAGES:
            reading = cell.encode(errors="surrogateescape").decode(page, "replace")
            if spelling(reading) in spellings:
                cell = reading
                break
    if cell.startswith("#") and spelling(cell) not in spellings and spelling(cell[1:]) in spellings:
        cell = cell[1:]  # as numpy.savetxt writes its header
    return unicodedata.normalize("NFC", cell.strip())
