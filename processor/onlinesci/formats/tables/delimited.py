"""CSV, TSV and their relatives, without the rows that are not data."""

import contextlib
import csv
import re
from collections.abc import Collection, Generator, Iterator, Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

from onlinesci import limits
from onlinesci.formats.tables.header import find_header
from onlinesci.formats.tables.source import UNDECODED, Block, Source
from onlinesci.formats.tables.table import TOO_LARGE, Batch, Problems, Table
from onlinesci.formats.tables.text import BLANKS, is_missing
from onlinesci.records import Rejected

_ROW_LINES = 1000  # a quote that is open for longer is a stray one
_OPEN_QUOTE = Rejected("malformed", "the row has a quote that is never closed")
_REMARKS = ("# ", "```")
_FIGURE = re.compile(r"\s*[-+−(]?[.,]?\d")
_TOTAL = re.compile(
    r"(?i)(grand )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|итого|合计|合計):?"
)


class _Grid(NamedTuple):
    """Rows by column, with at least as many columns as the header."""

    columns: list[list[str]]
    lines: Sequence[int]
    problems: Problems

    def row(self, at: int) -> list[str]:
        return [column[at].strip(BLANKS) for column in self.columns]

    def without(self, dropped: Collection[int]) -> "_Grid":
        if not dropped:
            return self
        kept = [at for at in range(len(self.lines)) if at not in dropped]
        return _Grid(
            [[column[at] for at in kept] for column in self.columns],
            [self.lines[at] for at in kept],
            {new: self.problems[at] for new, at in enumerate(kept) if at in self.problems},
        )


class Delimited(Table):
    def __init__(
        self, source: Source, head: Sequence[str], wanted: Sequence[str], delimiter: str | None
    ) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_BYTES))
        self._source = source
        self.names, self._delimiter, self._header_line = find_header(head, wanted, delimiter)
        self.has_points = self._delimiter == ","

    def batches(self, columns: Sequence[str]) -> Generator[Batch, None, None]:
        places = {name: self.names.index(name) for name in columns}

        def batch(grid: _Grid, block: Block) -> Iterator[Batch]:
            if grid.lines:
                cells = {name: grid.columns[place] for name, place in places.items()}
                undecoded = not block.text.isascii() and bool(UNDECODED.search(block.text))
                yield Batch(cells, grid.lines, grid.problems, block.share, undecoded)

        above, held = None, None  # one batch is held back, because only the last can end in totals
        for grid, block in self._grids():
            grid = self._data_rows(grid, block.text)
            if not grid.lines:
                continue
            if held is not None:
                above = held[0]
                yield from batch(*held)
            elif _starts_with_units(grid):
                grid = grid.without({0})
            held = grid, block
        if held is not None:
            grid, block = held
            last = {len(grid.lines) - 1} if _ends_in_totals(grid, above) else set()
            yield from batch(grid.without(last), block)

    def _grids(self) -> Iterator[tuple[_Grid, Block]]:
        unread, next_line = "", self._header_line + 1
        for block in chain(self._source.blocks(), [Block("", 0, 0, 1.0)]):
            text, count, more = block.text, block.lines, block.lines > 0
            if more and (above := next_line - block.first_line) > 0:
                text, count = text.split("\n", min(above, count))[-1], max(count - above, 0)
            text, count = unread + text, count + unread.count("\n")
            if not text:
                continue
            numbers = range(next_line, next_line + count)
            grid, unread = self._split_plain(text, numbers), ""
            if grid is None:
                grid, unread = self._split_rows(text, numbers, more)
            next_line += count - unread.count("\n")
            missing = len(self.names) - len(grid.columns)
            grid.columns.extend([""] * len(grid.lines) for _ in range(missing))
            yield grid, block._replace(text=text)

    def _split_plain(self, text: str, numbers: range) -> _Grid | None:
        """All the cells in one call, when there is no quote and all rows are as wide."""
        delimiter = self._delimiter
        if '"' in text or delimiter == " " or len(text) > limits.RECORD_BYTES:
            return None
        width = text.count(delimiter, 0, text.index("\n")) + 1
        cells = text.replace("\n", f"{delimiter}\n{delimiter}").split(delimiter)
        cells.pop()
        step, count = width + 1, len(numbers)
        if len(cells) != step * count or cells[width::step].count("\n") != count:
            return None
        if width > len(self.names) + 1:
            return None
        return _Grid([cells[place::step] for place in range(width)], numbers, {})

    def _split_rows(self, text: str, numbers: range, more: bool) -> tuple[_Grid, str]:
        """The rows, and the text of a last one that goes on in the next block."""
        lines = [line + "\n" for line in text.split("\n")[:-1]]
        if len(text) <= limits.RECORD_BYTES:
            with contextlib.suppress(csv.Error):
                if len(rows := self._parse(lines)) == len(lines):
                    return _Grid(self._transpose(rows), numbers, {}), ""
        rows, starts, problems, at = [], [], {}, 0
        while at < len(lines):
            row, count = self._first_row(lines, at)
            if row is _OPEN_QUOTE and more and at + count == len(lines) and count < _ROW_LINES:
                break
            if isinstance(row, Rejected):
                problems[len(rows)], row, count = row, [], 1
            rows.append(row)
            starts.append(numbers[at])
            at += count
        return _Grid(self._transpose(rows), starts, problems), "".join(lines[at:])

    def _first_row(self, lines: list[str], at: int) -> tuple[list[str] | Rejected, int]:
        """The row that starts at this line, and how many lines were read for it."""
        if len(lines[at]) > limits.RECORD_BYTES:
            return TOO_LARGE, 1
        following = map(lines.__getitem__, range(at, min(at + _ROW_LINES, len(lines))))
        reader = csv.reader(
            following, delimiter=self._delimiter, skipinitialspace=True, strict=True
        )
        try:
            return next(reader), reader.line_num
        except csv.Error:
            if reader.line_num == 1 and lines[at].count('"') % 2 == 0:  # text after a closing quote
                return self._parse([lines[at][:-1]], strict=False)[0], 1
            return _OPEN_QUOTE, reader.line_num

    def _parse(self, lines: list[str], strict: bool = True) -> list[list[str]]:
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True, strict=strict)
        return list(reader)

    def _transpose(self, rows: list[list[str]]) -> list[list[str]]:
        """The cells past the header become one, so that a wide row cannot take much memory."""
        width = len(self.names)
        if max(map(len, rows), default=0) > width + 1:
            rows = [[*row[:width], "".join(row[width:])] for row in rows]
        return list(map(list, zip_longest(*rows, fillvalue="")))

    def _data_rows(self, grid: _Grid, text: str) -> _Grid:
        """Drop empty rows, remarks and repeats of the header, and mark rows that are too wide."""
        width, dropped = len(self.names), set()
        for extra in grid.columns[width:]:
            detail = (
                f"the row has more cells than the header's {width}: "
                f"a cell that holds {self._delimiter!r} needs quotes"
            )
            wide = (at for at, cell in enumerate(extra) if cell.strip(BLANKS))
            grid.problems.update(dict.fromkeys(wide, Rejected("malformed", detail)))
        signs = (max(self.names, key=len), *"#`\0\x1a\u200b")
        if not all(map(str.strip, grid.columns[0])) or any(sign in text for sign in signs):
            for at, cell in enumerate(grid.columns[0]):
                first = cell.strip(BLANKS)
                if not first:
                    if at not in grid.problems and not any(grid.row(at)):
                        dropped.add(at)
                elif first == self.names[0]:
                    if grid.row(at)[:width] == self.names:
                        dropped.add(at)
                elif first.startswith(_REMARKS) and not any(map(_FIGURE.match, grid.row(at))):
                    dropped.add(at)
        for at in grid.problems:
            for column in grid.columns:
                column[at] = ""
        return grid.without(dropped)


def _starts_with_units(grid: _Grid) -> bool:
    """Words or dashes above the columns of figures, and nothing above the others."""
    if len(grid.lines) < 2 or len(grid.columns) < 2 or 0 in grid.problems:
        return False
    return all(
        not _FIGURE.match(unit) and (unit in ("", "-") or not is_missing(unit))
        if _FIGURE.match(below)
        else unit in ("", "-") or unit[0] in "[("
        for unit, below in zip(grid.row(0), grid.row(1), strict=True)
    )


def _ends_in_totals(grid: _Grid, above: _Grid | None) -> bool:
    """A word such as "Total", not in the rows just above, with only figures beside it."""
    row = grid.row(-1)
    words = [(at, cell) for at, cell in enumerate(row) if cell and not _FIGURE.match(cell)]
    if len(words) != 1:
        return False
    place, word = words[0]
    column = grid.columns[place]
    if above and place < len(above.columns):
        column = above.columns[place] + column
    is_first = not any(row[:place])
    has_time = any(re.search(r"\d[-/:]\d", cell) for cell in row)
    is_new = len(column) > 1 and column.count(column[-1]) == 1
    return bool(_TOTAL.fullmatch(word)) and is_first and is_new and not has_time
