"""A table that runs backwards in time, turned round."""

import contextlib
import pickle
import tempfile
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import pairwise
from typing import Any

from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.errors import InputError, UnusableError
from onlinesci.formats.tables.columns import choose_columns
from onlinesci.formats.tables.dates import take_apart
from onlinesci.formats.tables.events import Events
from onlinesci.formats.tables.table import Batch, Table
from onlinesci.formats.tables.text import BLANKS
from onlinesci.records import Covariate
from onlinesci.times import time_ms

_MOSTLY, _FEWEST_STEPS = 0.9, 10  # so that dates in no order are not taken to go back
_SAMPLE_COLUMNS = 100
_SAMPLE_STEPS = 2000
_SAMPLE_ROWS = 250_000  # a table of many streams takes long to show a step in any


def runs_backwards(table: Table, config: Config) -> bool:
    """From the first steps of each stream. What the rest does otherwise is named as disorder."""
    columns = choose_columns(table, config)
    if not columns.time:
        return False
    # With a zone, a doubled hour would be read as going forwards.
    events = Events(table, columns, replace(config, table=replace(config.table, timezone=None)))
    latest_ms: dict[str, int] = {}
    steps_ms, rows = [], 0
    with contextlib.suppress(InputError):  # the reading proper reports it
        for batch in table.batches(columns.used()):
            for event in events.rows(batch).covariates:
                if isinstance(event, Covariate) and event.time is not None:
                    with contextlib.suppress(UnusableError):
                        at_ms = time_ms(event.time, "time")
                        if step_ms := at_ms - latest_ms.get(event.stream, at_ms):
                            steps_ms.append(step_ms)
                        latest_ms[event.stream] = at_ms
            rows += len(batch.lines)
            if len(steps_ms) > _SAMPLE_STEPS or rows > (_SAMPLE_ROWS if latest_ms else 5000):
                break
    mostly = sum(step_ms < 0 for step_ms in steps_ms) > 0.75 * len(steps_ms)
    # The horizons of one forecast may go either way, so their steps say nothing.
    return sum(steps_ms) < 0 and (mostly or bool(columns.join_on))


def unnamed_backward_time(table: Table, config: Config) -> str | None:
    """With no time named: a column of dates whose first rows go back, if no other goes forwards."""
    columns = choose_columns(table, config)
    if columns.time:
        return None
    taken = {"", *columns.numeric()}
    names = [name for name in table.names if name not in taken][:_SAMPLE_COLUMNS]
    backward, first = None, {}
    with contextlib.suppress(InputError, StopIteration):  # an unused column need not be readable
        first = next(table.batches(names)).columns
    for name, cells in first.items():
        for moments in _moments(cells):
            steps = [later > earlier for earlier, later in pairwise(moments) if later != earlier]
            if steps and sum(steps) >= _MOSTLY * len(steps):
                return None
            if len(steps) >= _FEWEST_STEPS and sum(steps) <= (1 - _MOSTLY) * len(steps):
                backward = backward or name
    return backward


def _moments(cells: list[Any]) -> Iterator[Sequence[tuple[datetime, tuple[int, ...]]]]:
    """The cells as times, under each order of day and month that reads most of them."""
    texts = (cell.strip(BLANKS) for cell in cells if isinstance(cell, str))
    written = list(filter(None, map(take_apart, texts)))
    for order in ("", "dmy", "mdy"):
        moments = [(one.dates[order], one.clock or ()) for one in written if order in one.dates]
        if len(moments) >= _MOSTLY * len(cells):
            yield moments


class Reversed(Table):
    """Last row first. The batches wait in a temporary file, which keeps memory flat."""

    def __init__(self, table: Table) -> None:
        self._table = table
        self.names, self.encoding, self.has_points = table.names, table.encoding, table.has_points

    def find(self, name: str) -> str | None:
        return self._table.find(name)

    def optional(self, name: str) -> str | None:
        return self._table.optional(name)

    def require(self, name: str, key: str) -> str:
        return self._table.require(name, key)

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        try:
            with tempfile.TemporaryFile() as spool:
                starts = []
                for batch in self._table.batches(columns):
                    starts.append(spool.tell())
                    pickle.dump(batch, spool)
                for done, start in enumerate(reversed(starts), 1):
                    spool.seek(start)
                    yield _turned(pickle.load(spool), done / len(starts))
        except (OSError, RecursionError) as error:
            cause = f"it runs backwards in time, and cannot be turned round ({error})"
            raise InputError(f"{cause}: sort it oldest first") from None


def _turned(batch: Batch, share: float) -> Batch:
    last = len(batch.lines) - 1
    columns = {name: cells[::-1] for name, cells in batch.columns.items()}
    problems = {last - at: problem for at, problem in batch.problems.items()}
    return Batch(columns, batch.lines[::-1], problems, share, batch.undecoded)
