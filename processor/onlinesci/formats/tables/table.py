"""What every kind of table offers: named columns, read in batches."""

import difflib
import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

from onlinesci import limits
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats.tables.source import FRAME_ROAD, UNDECODED, Block
from onlinesci.records import Rejected

T = TypeVar("T")

Row = tuple[int, Any, Block]  # its line, its cells or `Rejected`, and its block

FIGURE = re.compile(r"\s*[-+−(]?[.,]?\d")
TOO_WIDE = f"the table has more than the limit of {limits.COLUMNS:,} columns"
TOO_LARGE = Rejected("too_large", f"the line is longer than {limits.RECORD_BYTES} characters")
ENCODING_ADVICE = (
    'set table.encoding ("cp1252" for Western European Windows, "cp1250", "cp1251", "gbk", '
    '"cp932"...) or save the file as UTF-8'
)
_LISTED = 60
_HOUR = re.compile(r"(?i)(?:he?|hr|hour)?[ _]?(\d\d?)(?::00.*|h)?")


class Batch(NamedTuple):
    """Consecutive rows, by column. A cell is text, or any value in JSON Lines and Parquet."""

    columns: dict[str, list[Any]]
    lines: Sequence[int]
    problems: dict[int, Rejected]  # the first of each row, by its place in the batch
    share: float  # of the file, read so far
    undecoded: bool = False  # whether some cell may hold bytes that are not in the encoding

    def convert(self, column: str, read: Callable[[Any], T]) -> list[T | None]:
        """A column cell by cell. A cell that cannot be used gives `None` and a problem."""
        result: list[T | None] = []
        for at, cell in enumerate(self.columns[column]):
            try:
                result.append(read(cell))
            except UnusableError as error:
                result.append(None)
                self.reject(at, error.reason, str(error))
            except InputError as error:
                raise self.error(column, at, str(error)) from None
        return result

    def reject(self, at: int, reason: str, detail: str) -> None:
        self.problems.setdefault(at, Rejected(reason, detail))

    def error(self, column: str, at: int, complaint: str) -> InputError:
        cell = shown(readable(str(self.columns[column][at])))
        return InputError(f"line {self.lines[at]}, column {shown(column)}: {cell} {complaint}")


class Table(ABC):
    """Rows under named columns. A value nested in an object is also a column, `outer.inner`."""

    names: list[str]
    encoding = "utf-8"
    has_points = True  # the format itself suggests that `1.234` has a decimal point

    @abstractmethod
    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        """These columns from the first row on. No batch is empty."""

    def find(self, name: str) -> str | None:
        """The column that a user means by `name`: the exact one, or else one spelled like it."""
        alike = self._by_spelling.get(spelling(name), [])
        matches = [column for column in alike if column == name] or alike
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named {shown(name)}: rename all but one")
        return matches[0] if matches else None

    def optional(self, name: str) -> str | None:
        """The column, unless it is certain that no row has it."""
        return self.find(name)

    def require(self, name: str, key: str) -> str:
        """The column, or an error that lists those found. `key` is the setting that names it."""
        if (column := self.find(name)) is not None:
            return column
        if len(self.names) > limits.COLUMNS:
            raise InputError(TOO_WIDE)
        names = [readable(column) for column in self.names if column]
        listed = ", ".join(map(shown, names[:_LISTED])) or "none"
        if len(names) > _LISTED:
            listed += f" and {len(names) - _LISTED} more"
        message = f"there is no column {name!r} ({key}). Columns found: {listed}"
        if any(map(UNDECODED.search, self.names)):
            message += f". The header is in another encoding: {ENCODING_ADVICE}"
        elif {int(h[1]) for h in map(_HOUR.fullmatch, names) if h} >= set(range(1, 24)):
            message += f". The hours run across the columns: melt them into rows. {FRAME_ROAD}"
        elif 2 * sum(bool(FIGURE.match(column)) for column in names) >= len(names) > 0:
            message += ". These look like values: add a header row that names the columns"
        elif near := difflib.get_close_matches(name, names, n=1):
            message += f". Did you mean {near[0]!r}?"
        raise InputError(message)

    def family(self, name: str) -> dict[str, str]:
        """The columns `name.x`, by x."""
        depth, wanted = name.count(".") + 1, spelling(name)
        members = {}
        for column in self.names:
            *head, member = column.split(".", depth)
            if member and spelling(".".join(head)) == wanted:
                members[member] = self.require(column, name)
        return members

    @cached_property
    def _by_spelling(self) -> dict[str, list[str]]:
        columns = defaultdict(list)
        for column in self.names:
            columns[spelling(column)].append(column)
        return columns


def batched(
    rows: Iterable[Row], picks: Mapping[str, Callable[[Any], Any]], blank: Any
) -> Iterator[Batch]:
    """A batch for each block. `picks` take each column's cell from a row, or from `blank`."""
    for block, group in groupby(rows, itemgetter(2)):
        lines, found, _ = zip(*group, strict=True)
        problems = {at: row for at, row in enumerate(found) if isinstance(row, Rejected)}
        cells = [blank if at in problems else row for at, row in enumerate(found)]
        columns = {name: list(map(pick, cells)) for name, pick in picks.items()}
        yield Batch(columns, lines, problems, block.share, block.undecoded)


def spelling(name: str) -> str:
    """A name without what varies from one export to the next: case, spaces and underscores."""
    return re.sub(r"[\s_]+|(?<=\w)-(?=[^\W\d])", "", unicodedata.normalize("NFKC", name).casefold())


def readable(text: str) -> str:
    return UNDECODED.sub("\ufffd", text)
