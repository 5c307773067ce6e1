"""A table as the sequence of covariates and labels that it stands for.

The clock is the time column under `join.clock = "field"`. Otherwise it counts one millisecond a
row, as the timestamps that `publish` gives do.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from onlinesci.config import Config
from onlinesci.engine import holdout
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError
from onlinesci.formats.arrivals import RowDelay, Scheduled
from onlinesci.formats.backwards import Reversed, runs_backwards
from onlinesci.formats.decode import Decoder
from onlinesci.formats.disorder import Disorder
from onlinesci.formats.schedule import RowSpans, Schedule
from onlinesci.formats.tables import Rows, open_table, read_side_by_side
from onlinesci.formats.tables.columns import Columns, choose_columns
from onlinesci.records import Rejected
from onlinesci.times import NO_TIME


def table_lanes(
    path: Path,
    config: Config,
    label_delay: int | Schedule = 0,
    progress: Callable[[float], None] | None = None,
    warn: Callable[[str], None] | None = None,
) -> Iterator[Lane]:
    """The table oldest first, a batch at a time. Each record's source is its line in the file."""
    causes: list[dict[str, str]] | None = [] if warn else None
    for (lane,) in lanes_side_by_side(path, [config], label_delay, progress, warn, causes):
        yield lane
    if warn and causes:
        for text in causes[0].values():
            warn(text.removesuffix("."))


def lanes_side_by_side(
    path: Path,
    configs: list[Config],
    label_delay: int | Schedule = 0,
    progress: Callable[[float], None] | None = None,
    warn: Callable[[str], None] | None = None,
    causes: list[dict[str, str]] | None = None,
) -> Iterator[list[Lane]]:
    """`table_lanes` under each configuration, in one pass.

    At the end, `causes` gets what the table's order puts in doubt, for each configuration.
    """
    schedule = label_delay if isinstance(label_delay, Schedule) else Schedule(label_delay)
    spans, notes = RowSpans(schedule), []
    with open_table(path, configs) as table:
        orders = [_Order(choose_columns(table, config), config, schedule) for config in configs]
        if any(runs_backwards(table, config) for config in configs):
            table = Reversed(table)
            notes.append("the table runs backwards in time, so it is read from its last row up")
        watchers = [Disorder(table, config) for config in configs if causes is not None]
        for batches in read_side_by_side(table, configs, progress, schedule.is_timed):
            spans.watch(batches[0].covariates)
            for watcher, rows in zip(watchers, batches, strict=False):
                watcher.watch(rows)
            yield list(map(_Order.lane, orders, batches))
        yield [order.last_lane() for order in orders]
        if causes is not None:
            causes += [watcher.causes() for watcher in watchers]
        notes += [*spans.warnings(), *(note for one in watchers for note in one.warnings())]
    if warn:
        for note in dict.fromkeys(notes):
            warn(note)


class _Order:
    """Reads the rows' times if anything needs them, and puts each label in its place."""

    def __init__(self, columns: Columns, config: Config, schedule: Schedule) -> None:
        self._needs_time = None  # what cannot do without a time column
        if schedule.is_timed:
            self._needs_time = f"a duration in --label-{'delay' if schedule.delay_ms else 'batch'}"
        elif columns.label_time:
            self._needs_time = "fields.label_time"
        elif config.has_cooldown:
            self._needs_time = "select.cooldown"
        if self._needs_time and not columns.time:
            raise InputError(
                f"{self._needs_time} needs each row's time, and there is no time column: "
                "name one in fields.time"
            )
        timed = self._needs_time or config.join.clock == "field"
        self._decoder = Decoder(config, labels=False) if timed else None
        self._arrivals = (
            Scheduled(config, schedule, bool(columns.label_time))
            if schedule.is_timed or columns.label_time or schedule.batch_rows
            else RowDelay(config, schedule.delay_rows)
        )
        self._any_time = False
        self._bad_time: str | None = None  # the first

    def lane(self, rows: Rows) -> Lane:
        times_ms = [NO_TIME] * len(rows.lines)
        if self._decoder:
            covariates: list[Any] = list(rows.covariates)  # other configurations share the lists
            times_ms = self._decoder.field_clocks(covariates)
            rows = rows._replace(covariates=covariates, labels=list(rows.labels))
            self._any_time = self._any_time or max(times_ms) != NO_TIME
            for at, covariate in enumerate(covariates if NO_TIME in times_ms else ()):
                if isinstance(covariate, Rejected) and covariate.reason == "bad_time":
                    rows.labels[at] = None
                    self._bad_time = self._bad_time or f"line {rows.lines[at]}: {covariate.detail}"
        return self._arrivals.lane(rows, times_ms)

    def last_lane(self) -> Lane:
        if self._needs_time and self._bad_time and not self._any_time:
            raise InputError(
                f"{self._needs_time} needs each row's time, and no row has one "
                f"that can be read (fields.time); {self._bad_time}"
            )
        return self._arrivals.last_lane()


def study_table(setup: Setup, path: Path) -> Engine:
    """Learn from a labelled table without selecting anything."""
    untimed = setup.config.without_cooldowns()
    studied = holdout.study(setup, table_lanes(path, untimed))
    if not any(stream.labelled for stream in studied.streams):
        raise InputError(f"{path} has no usable row with a label")
    return studied


def make_setup(config: Config, outcomes: bool = False, compare: bool = False) -> Setup:
    """Load all that the configuration names: the rule, the model and the holdout."""
    setup = Setup(config, outcomes, compare)
    setup.maker = make_setup
    if config.warmup.holdout is not None:
        holdout.start_from(setup, study_table(setup, Path(config.warmup.holdout)))
    return setup
