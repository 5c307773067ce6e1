"""What follows a row when it is not simply its own label: `fields.join_on`.

The rows that share a label give it once, counted from the last of them. Any of them may hold it; if
they differ, the first stands and the others are reported. The table is read twice for this.
"""

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing

from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.formats.tables.events import Rows
from onlinesci.records import Batch, Covariate, Item, Label, Overdue, Rejected, join_key
from onlinesci.times import time_ms

_NOTE = """INSERT INTO groups VALUES (?, ?, ?) ON CONFLICT (key) DO UPDATE
SET last = excluded.last, label = coalesce(label, excluded.label)"""


class SharedLabels:
    """Leaves one label for the rows that share it, on the last of them.

    The rows may be in any order, so a first pass finds the last ones. Its notes are in a temporary
    file, which keeps memory flat. With `timed`, a row with no usable time will be rejected.
    """

    def __init__(self, timed: bool, cleanup: ExitStack) -> None:
        self._timed = timed
        self._notes = cleanup.enter_context(closing(sqlite3.connect("")))
        self._notes.execute("CREATE TABLE groups (key TEXT PRIMARY KEY, last, label) WITHOUT ROWID")
        self._overdue: dict[str, list[Item]] = {}  # of the groups that have begun and have no label
        self._row = 0

    def survey(self, table: Iterable[Rows]) -> None:
        row = 0
        for rows in table:
            notes = [
                (key, row + at, label.value if isinstance(label, Label) else None)
                for at, key, label in self._members(rows)
            ]
            try:
                self._notes.executemany(_NOTE, notes)
            except sqlite3.OperationalError as error:
                raise InputError(f"fields.join_on needs a temporary file: {error}") from None
            row += len(rows.lines)

    def thin(self, rows: Rows) -> Rows:
        labels: list[Item | None] = [None] * len(rows.lines)
        for at, key, own in self._members(rows):
            query = "SELECT last, label FROM groups WHERE key = ?"
            last, label = self._notes.execute(query, (key,)).fetchone() or (None, None)
            items: list[Item] = [own] if isinstance(own, Rejected) else []
            if isinstance(own, Label) and own.value != label:
                detail = (
                    f"{shown(key)} already has the label {shown(label)}; if this row is of "
                    "another series, add the column that says so to fields.join_on"
                )
                items.append(Rejected("corrected_label", detail))
            elif isinstance(own, Overdue) and label is None:
                self._overdue.setdefault(key, []).append(own)
            if last == self._row + at:
                items += self._overdue.pop(key, []) if label is None else [Label(key, label)]
            if items:
                labels[at] = Batch(items) if len(items) > 1 else items[0]
        self._row += len(labels)
        return rows._replace(labels=labels)

    def _members(self, rows: Rows) -> Iterator[tuple[int, str, Item | None]]:
        for at, covariate in enumerate(rows.covariates):
            if isinstance(covariate, Covariate) and covariate.group is not None:
                try:
                    if self._timed:
                        time_ms(covariate.time, "time")
                except UnusableError:
                    continue
                yield at, join_key(covariate.group), rows.labels[at]
