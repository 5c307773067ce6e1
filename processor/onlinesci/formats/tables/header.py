"""Where a delimited table starts, and what separates its cells."""

import csv
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from itertools import chain

from onlinesci import limits
from onlinesci.errors import InputError
from onlinesci.formats.tables.source import UNDECODED
from onlinesci.formats.tables.table import TOO_WIDE, spelling

_NO_DELIMITER = "\x1f"  # for a table of one column, whose commas are then part of its cells
_DELIMITERS = "\t;|,"  # on a tie, the one less likely to be part of a name
_CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 874, 850)),
    *("iso8859-15", "mac-roman", "gbk", "cp932", "cp949", "cp950"),
)
_WORD = re.compile(r"(?![-+]?\d).*?[^\W\d]")
_FIRST_LINES = 30  # where a header is looked for when no name matches


def find_header(
    lines: Sequence[str], wanted: Sequence[str], delimiter: str | None
) -> tuple[list[str], str, int]:
    """The names, delimiter and last line: with `wanted[0]`, the most others, the most words."""
    declared = re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE)
    delimiters = delimiter or (declared[1] if declared else _DELIMITERS)
    spellings, needed = set(map(spelling, wanted)), spelling(wanted[0])
    header, delimiter, last_line, best = [], delimiters[0], 0, (False, -1, -1, -1)
    for at in range(bool(declared), len(lines)):
        if at >= _FIRST_LINES and (best[0] or needed not in spelling(lines[at])):
            continue
        for candidate in delimiters:
            cells, count = first_row(lines[at], lines[at + 1 : at + 10], candidate)
            if len(cells := cells or lines[at].split(candidate)) > limits.COLUMNS:
                if best[0]:
                    continue
                raise InputError(TOO_WIDE)
            names = [_name(cell, spellings) for cell in cells]
            matches = spellings.intersection(map(spelling, names))
            words = sum(bool(_WORD.match(name)) for name in names)
            score = needed in matches, len(matches), words, 0 if matches else len(names)
            if score > best:
                header, delimiter, last_line, best = names, candidate, at + count, score
    if len(header) == 1 and len(delimiters) > 1:
        delimiter = _NO_DELIMITER
    while header and not header[-1]:
        header.pop()
    return header, delimiter, last_line


def first_row(line: str, following: Iterable[str], delimiter: str) -> tuple[list[str] | None, int]:
    """The row that starts on this line, unless a quote stays open, and how many lines it takes."""
    lines = (text + "\n" for text in chain([line], following))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        if reader.line_num > 1 or line.count('"') % 2 or len(line) > limits.RECORD_BYTES:
            return None, 1
    # Text follows a closing quote.
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)), 1


def _name(cell: str, spellings: Collection[str]) -> str:
    """A name in a legacy code page is known when some code page makes it a wanted one."""
    if UNDECODED.search(cell):
        texts = (cell.encode(errors="surrogateescape").decode(p, "replace") for p in _CODE_PAGES)
        cell = next((text for text in texts if spelling(text) in spellings), cell)
    if cell.startswith("#") and spelling(cell) not in spellings and spelling(cell[1:]) in spellings:
        cell = cell[1:]  # as numpy.savetxt writes its header
    return unicodedata.normalize("NFC", cell.strip())
