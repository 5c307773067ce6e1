"""Numbers as people and spreadsheets write them.

Most cells can be read in one way only (`12,5`, `1,234.5`). For the others (`1.234`), the rest of
the column decides, then the rest of the file.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import msgspec

from onlinesci import limits
from onlinesci.errors import InputError
from onlinesci.formats.tables.table import Batch, Table
from onlinesci.formats.tables.text import BLANKS, is_missing

_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans(
    "−–’\xa0\u2009\u202f", "--'   ", "€$£¥₹"
)
_SHAPE = str.maketrans("23456789", "11111111")
_NUMBER = re.compile(r"([-+]?) ?([.,]?\d(?:[\d.,' ]*[\d.,])?)(?:[eE]([-+]?\d{1,20}))?( ?%)?")
_BY_MARK = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([, '])\d{3}(?:\2\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([. '])\d{3}(?:\2\d{3})*)(,\d*)?"),
}
_NOT_DIGIT = re.compile(r"\D")
_decode = msgspec.json.Decoder(list[float]).decode  # several times as fast as `float`


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    text = (cell if cell.isascii() and "$" not in cell else cell.translate(_PLAIN)).strip(BLANKS)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    if not (number := _NUMBER.fullmatch(text)):
        return {}
    sign, body, exponent, percent = number.groups()
    power = int(exponent or 0) - (2 if percent else 0)
    found = {}
    for mark, pattern in _BY_MARK.items():
        if (parts := pattern.fullmatch(body)) and (exponent is None or not parts[2]):
            whole, fraction = _NOT_DIGIT.sub("", parts[1]), (parts[3] or "")[1:]
            found[mark] = float(f"{sign}{whole}.{fraction}e{power}")
    return found


class Numbers:
    """Reads the numeric columns of one table, and remembers the decimal mark of each."""

    def __init__(self, table: Table, columns: list[str], decimal: str | None) -> None:
        self._table, self._columns, self._decimal = table, columns, decimal
        self._marks: dict[str, str | None] = {}

    def read(
        self,
        batch: Batch,
        column: str,
        check: Callable[[Any], Any],
        low: float = -limits.MAGNITUDE,
        high: float = limits.MAGNITUDE,
    ) -> list[Any]:
        """Each cell as a float, as `None` if it is missing, or else as it is, through `check`.

        `check` is not asked when the cells are all finite numbers from `low` to `high`.
        """
        cells = batch.columns[column]
        mark = self._decimal or self._marks.get(column)
        if mark is None:
            mark = self._marks[column] = _verdict(_evidence(cells))
        numbers = _plain(cells, mark)
        if numbers and low <= min(numbers) and max(numbers) <= high:
            return numbers
        return batch.convert(column, lambda cell: check(self._cell(cell, mark)))

    def _cell(self, cell: Any, mark: str | None) -> Any:
        if not isinstance(cell, str):
            return None if is_missing(cell) else cell
        if (mark == "." or "." not in cell) and "_" not in cell:
            try:
                if math.isfinite(number := float(cell)):
                    return number
            except ValueError:
                pass
        if is_missing(cell):
            return None
        found = readings(cell)
        if self._decimal and found:
            # The remark also keeps `check` from reading "12.5" under a decimal comma.
            return found.get(self._decimal, f"{cell} (against table.decimal)")
        if len(set(found.values())) > 1:
            return found[mark or self._file_mark(cell, found)]
        return next(iter(found.values()), cell)

    def _file_mark(self, cell: str, found: dict[str, float]) -> str:
        mark, any_comma = self._file
        if mark is None and self._table.has_points and "." in cell and not any_comma:
            return "."
        if mark is None:
            raise InputError(
                f'is {found["."]:.15g} with table.decimal = "." and {found[","]:.15g} with '
                'table.decimal = ",", and the rest of the file does not tell which: set one'
            )
        return mark

    @cached_property
    def _file(self) -> tuple[str | None, bool]:
        """The file's mark, and whether any cell has a decimal comma."""
        columns = self._columns if self._table.has_points else self._table.names
        evidence: Counter[str] = Counter()
        for batch in self._table.batches(columns):
            for cells in batch.columns.values():
                evidence += _evidence(cells)
            if mark := _verdict(evidence):
                return mark, mark == ","
        return None, evidence[","] > 0


def _plain(cells: list[Any], mark: str | None) -> list[float] | None:
    """The column in one call, if every cell is a finite number as JSON writes it."""
    with suppress(msgspec.MsgspecError, TypeError, ValueError, OverflowError):
        if not isinstance(cells[0], str):
            numbers = msgspec.convert(cells, list[float])
        elif ("." in (text := "\n".join(cells)) and mark != ".") or ("," in text and mark != ","):
            return None
        else:
            numbers = _decode(f"[{text.replace(',', '.')}]".replace("\n", ","))
        return numbers if len(numbers) == len(cells) and math.isfinite(sum(numbers)) else None
    return None


def _evidence(cells: Iterable[Any]) -> Counter[str]:
    """How many cells need each mark ("."), and how many hold it and can go either way (".?")."""
    text = "\n".join(cell for cell in cells if isinstance(cell, str))
    counts: Counter[str] = Counter()
    for shape, count in Counter(text.translate(_SHAPE).split("\n")).items():
        found = readings(shape)
        if len(found) == 1:
            counts[next(iter(found))] += count
        elif len(set(found.values())) == 2:
            counts[".?" if "." in shape else ",?"] += count
    return counts


def _verdict(evidence: Counter[str]) -> str | None:
    """A stray cell neither overturns the others nor makes thousands of all their decimals."""
    for mark, other in (".,", ",."):
        votes = evidence[mark]
        if votes > 9 * evidence[other] and 10 * votes >= evidence[f"{other}?"]:
            return mark
    return None
