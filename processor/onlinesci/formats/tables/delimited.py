"""CSV, TSV and their relatives, without the rows that are not data.

Those are: whatever is above the header, which must be within the first 1,000 lines; empty rows,
repeats of the header, code fences and remarks that start with `# `; a first row of units; and a
last row of totals. A short row has empty cells at its end, and a long one is malformed.
"""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice, tee
from operator import itemgetter

from onlinesci import limits
from onlinesci.formats.tables.header import find_header, first_row
from onlinesci.formats.tables.source import BATCH_ROWS, Source
from onlinesci.formats.tables.table import FIGURE, TOO_LARGE, Batch, Row, Table, batched
from onlinesci.formats.tables.text import BLANKS, is_missing
from onlinesci.records import Rejected

_ROW_LINES = 1000  # a quote that is open for longer is a stray one
_OPEN_QUOTE = Rejected("malformed", "the row has a quote that is never closed")
_TOTAL = re.compile(
    r"(?i)(grand )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|合计|合計):?"
)


class Delimited(Table):
    def __init__(
        self, source: Source, head: Sequence[str], wanted: Sequence[str], delimiter: str | None
    ) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
        self._source, self.encoding = source, source.encoding
        self.names, self._delimiter, self._header_line = find_header(head, wanted, delimiter)
        self.has_points = self._delimiter == ","

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        picks = {name: itemgetter(self.names.index(name)) for name in columns}
        return batched(_between_units_and_totals(self._rows()), picks, [""] * len(self.names))

    def _rows(self) -> Iterator[Row]:
        """Each as wide as the header, but for empty ones, remarks and repeats of the header."""
        names, delimiter, width = self.names, self._delimiter, len(self.names)
        advice = f"a cell that holds {delimiter!r} needs quotes"
        wide = Rejected("malformed", f"the row has more cells than the header's {width}: {advice}")
        (lines,) = tee(islice(self._source.lines(), self._header_line, None), 1)
        for line, text, block in lines:
            if len(text) > limits.RECORD_BYTES:
                yield line, TOO_LARGE, block
                continue
            if '"' in text or delimiter == " ":
                ahead = map(itemgetter(1), islice(tee(lines)[1], _ROW_LINES))
                row, count = first_row(text, ahead, delimiter)
                deque(islice(lines, count - 1), 0)
            else:
                row = text.split(delimiter)
            if row is None or (len(row) > width and "".join(row[width:]).strip(BLANKS)):
                yield line, _OPEN_QUOTE if row is None else wide, block
                continue
            if len(row) != width:
                row = row[:width] + [""] * (width - len(row))
            first = row[0].strip(BLANKS)
            if not first or first == names[0] or first[0] in "#`":
                cells = [cell.strip(BLANKS) for cell in row]
                remark = first.startswith(("# ", "```")) and not any(map(FIGURE.match, cells))
                if remark or cells == names or not any(cells):
                    continue
            yield line, row, block


def _between_units_and_totals(rows: Iterator[Row]) -> Iterator[Row]:
    start = list(islice(rows, 2))
    if len(start) == 2 and _is_units(*map(_cells, start)):
        del start[0]
    last, above = None, deque[str](maxlen=BATCH_ROWS)
    for row in chain(start, rows):
        if last:
            yield last
            if isinstance(last[1], list):
                above.append(next(filter(None, last[1]))[:20])
        last = row
    if last and not _is_totals(_cells(last), [cell.strip(BLANKS) for cell in above]):
        yield last


def _cells(row: Row) -> list[str]:
    return [] if isinstance(row[1], Rejected) else [cell.strip(BLANKS) for cell in row[1]]


def _is_units(row: list[str], next_row: list[str]) -> bool:
    """Words or dashes above the columns of figures, and nothing above the others."""
    return len(row) == len(next_row) > 1 and all(
        not FIGURE.match(unit) and (unit in ("", "-") or not is_missing(unit))
        if FIGURE.match(below)
        else unit in ("", "-") or unit[0] in "[("
        for unit, below in zip(row, next_row, strict=True)
    )


def _is_totals(row: list[str], above: list[str]) -> bool:
    """A word such as "Total", which starts none of the rows just above, and then only figures."""
    word, *others = list(filter(None, row)) or [""]
    figures = all(FIGURE.match(cell) and not re.search(r"\d[-/:]\d", cell) for cell in others)
    return bool(_TOTAL.fullmatch(word) and figures and above and word not in above)
