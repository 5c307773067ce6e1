"""The paper's tuning procedure on a table, with the evidence for its choice."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError, shown
from onlinesci.formats.rows import study_table
from onlinesci.method.evidence import Rows
from onlinesci.method.restart import diagnose
from onlinesci.method.tasks import Task
from onlinesci.method.tuning import Plan, Trial, trial, trials

RUNS = 200
RUN_EVENTS = 5000
_STRIKES = 3  # a threshold must stand on 8/α selections, so that a lucky few do not pass for one
_LEVEL_GROWTH = 1.05


@dataclass(frozen=True)
class Tuning:
    events: int  # labelled, and used
    streams: int
    rejected: int
    trials: list[Trial]  # the one to keep first
    informative: bool  # only then can a threshold freeze
    freezing: float  # the share of resampled runs that ended frozen
    critical_level: float | None  # the lowest α within reach, if the one asked for is not


def tune(config: Config, table: Path, stream: str | None = None) -> Tuning:
    """One `[threshold]` section serves all streams, so their events are pooled."""
    setup = Setup(replace(config, warmup=replace(config.warmup, holdout=None)))
    studied = study_table(setup, table)
    chosen = [found for found in studied.indexed if stream in (None, found.name)]
    if not chosen:
        some = ", ".join(map(shown, list(studied.streams)[:10]))
        raise InputError(f"{table} has no stream {shown(stream)}; it has {some}")
    rows = np.concatenate([found.calibrator.evidence.rows() for found in chosen])
    task, alpha = setup.task, config.task.alpha
    eligible = int((rows[:, 0] > -np.inf).sum())
    if eligible < 2 / alpha:
        raise InputError(
            f"{table} has {eligible} labelled events that the rule could select, and tuning at "
            f"α = {alpha:g} needs {np.ceil(2 / alpha):.0f} or more"
        )
    level, initial = _lowest_level(task, rows, alpha)
    results = trials(task, rows, alpha, initial)
    return Tuning(
        len(rows),
        len(chosen),
        sum(studied.counts.rejected.values()),
        results,
        task.informative,
        _freezing(task, rows, alpha, results[0].plan) if task.informative else 0.0,
        level if level > alpha else None,
    )


def _lowest_level(task: Task, rows: Rows, alpha: float) -> tuple[float, float]:
    """α, or else the first level above it that a threshold meets; and that threshold."""
    level = alpha
    while (threshold := diagnose(task, rows, level, 0.0, _STRIKES).threshold) is None:
        if level >= 1:
            return 1.0, task.prior
        level = min(level * _LEVEL_GROWTH, 1.0)
    return level, threshold


def _freezing(task: Task, rows: Rows, alpha: float, plan: Plan) -> float:
    """Run the plan, with no restart, on streams drawn from the events with replacement."""
    draws = np.random.default_rng(0).integers(len(rows), size=(RUNS, RUN_EVENTS))
    listed = rows.tolist()
    runs = (trial(task, [listed[index] for index in draw.tolist()], alpha, plan) for draw in draws)
    return sum(run.froze for run in runs) / RUNS
