"""A table as the sequence of covariates and labels that it stands for.

With a delay of n, row i's label comes just after the covariate of row i + n, and the last labels
come at the end. The clock is the time column under `join.clock = "field"`. Otherwise it counts one
millisecond a row, as the timestamps that `publish` gives do.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import compress
from pathlib import Path
from typing import Any

from onlinesci.config import Config
from onlinesci.engine import holdout
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.join import NO_TIME
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError
from onlinesci.formats.decode import Decoder, Item
from onlinesci.formats.tables import Rows, read_side_by_side
from onlinesci.records import Label, Rejected


def table_lanes(
    path: Path,
    config: Config,
    label_delay: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Iterator[Lane]:
    """The table in order, a batch at a time. Each record's source is its line in the file."""
    for (lane,) in lanes_side_by_side(path, [config], label_delay, progress):
        yield lane


def lanes_side_by_side(
    path: Path,
    configs: list[Config],
    label_delay: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Iterator[list[Lane]]:
    """`table_lanes` under each configuration, in one pass."""
    orders = [_Order(config, label_delay) for config in configs]
    for batches in read_side_by_side(path, configs, progress):
        yield list(map(_Order.lane, orders, batches))
    yield [order.last_lane() for order in orders]


class _Order:
    """Holds each label back until its turn."""

    def __init__(self, config: Config, label_delay: int) -> None:
        self._decoder = Decoder(config, labels=False) if config.join.clock == "field" else None
        self._delay = label_delay
        self._labels: deque[Label | Rejected | None] = deque()
        self._lines: deque[int] = deque()
        self._row = 0
        self._latest_ms = NO_TIME

    def lane(self, rows: Rows) -> Lane:
        covariates: list[Item] = list(rows.covariates)
        count, row, decoder = len(covariates), self._row, self._decoder
        clocks = decoder.field_clocks(covariates) if decoder else list(range(row, row + count))
        self._row += count
        if clocks and clocks[-1] != NO_TIME:
            self._latest_ms = clocks[-1]
        self._labels.extend(rows.labels)
        self._lines.extend(rows.lines)
        early = min(max(0, self._delay - row), count)  # rows that no label follows yet
        lane = Lane()
        lane.extend(covariates[:early], clocks[:early], list(rows.lines[:early]))
        labels = [self._labels.popleft() for _ in range(count - early)]
        label_lines = [self._lines.popleft() for _ in labels]
        items = _interleave(covariates[early:], labels)
        times = _interleave(clocks[early:], clocks[early:])
        lines = _interleave(list(rows.lines[early:]), label_lines)
        if not all(labels):
            items, times, lines = (list(compress(part, items)) for part in (items, times, lines))
        lane.extend(items, times, lines)
        return lane

    def last_lane(self) -> Lane:
        labels, lane = list(filter(None, self._labels)), Lane()
        lines = list(compress(self._lines, self._labels))
        lane.extend(labels, [self._latest_ms] * len(labels), lines)
        return lane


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
