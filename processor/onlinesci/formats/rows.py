"""A table as the sequence of covariates and labels that it stands for.

With a delay of n, row i's label comes just after the covariate of row i + n, and the last labels
come at the end. The clock is the time column under `join.clock = "field"`. Otherwise it counts one
millisecond a row, as the timestamps that `publish` gives do.
"""

from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from onlinesci.config import Config
from onlinesci.engine import holdout
from onlinesci.engine.core import NO_TIME, Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError
from onlinesci.formats.decode import Decoder, Item
from onlinesci.formats.tables import read_table
from onlinesci.records import Label, Rejected


def table_lanes(
    path: Path,
    config: Config,
    label_delay: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Lane]:
    """The table in order, a batch at a time. Each record's source is its line in the file."""
    decoder = Decoder(config, labels=False) if config.join.clock == "field" else None
    waiting: deque[tuple[Label | Rejected | None, int]] = deque()
    row = 0
    latest_ms = NO_TIME
    for rows in read_table(path, config, progress):
        covariates: list[Item] = list(rows.covariates)
        count = len(covariates)
        clocks = decoder.field_clocks(covariates) if decoder else list(range(row, row + count))
        row += count
        waiting.extend(zip(rows.labels, rows.lines, strict=True))
        early = max(0, label_delay + count - len(waiting))  # rows that no label follows yet
        due = [waiting.popleft() for _ in range(count - early)]
        lane = Lane()
        lane.extend(covariates[:early], clocks[:early], list(rows.lines[:early]))
        if due:
            labels, label_lines = zip(*due, strict=True)
            items = _interleave(covariates[early:], list(labels))
            times = _interleave(clocks[early:], clocks[early:])
            lines = _interleave(list(rows.lines[early:]), list(label_lines))
            if any(label is None for label in labels):
                kept = [index for index, item in enumerate(items) if item is not None]
                items, times, lines = ([part[i] for i in kept] for part in (items, times, lines))
            lane.extend(items, times, lines)
        latest_ms = clocks[-1] if clocks and clocks[-1] != NO_TIME else latest_ms
        yield lane
    last = [(label, line) for label, line in waiting if label is not None]
    lane = Lane()
    lane.extend([label for label, _ in last], [latest_ms] * len(last), [line for _, line in last])
    yield lane


def _interleave(first: list[Any], second: list[Any]) -> list[Any]:
    both = first + second
    both[::2], both[1::2] = first, second
    return both


def study_table(setup: Setup, path: Path) -> Engine:
    """Learn from a labelled table without selecting anything."""
    studied = holdout.study(setup, table_lanes(path, setup.config))
    if not any(stream.labelled for stream in studied.indexed):
        raise InputError(f"{path} has no usable row with a label")
    return studied


def make_setup(config: Config, outcomes: bool = False, compare: bool = False) -> Setup:
    """Load all that the configuration names: the rule, the model and the holdout."""
    setup = Setup(config, outcomes, compare)
    if config.warmup.holdout is not None:
        holdout.start_from(setup, study_table(setup, Path(config.warmup.holdout)))
    return setup
