"""The paper's tuning procedure on a table, with the evidence for its choice."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from onlinesci.config import Config
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError, shown
from onlinesci.formats.rows import study_table
from onlinesci.method.course import Method
from onlinesci.method.evidence import Rows
from onlinesci.method.threshold import Plan
from onlinesci.method.tuning import Trial, diagnose, trial, trials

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
    bound: float


def one_selection(config: Config, name: str | None) -> Config:
    """The configuration with only the selection to tune."""
    if name is None and len(config.selections) < 2:
        return config
    if not config.selections:
        raise InputError("--selection needs [selections] in the configuration")
    if name is None or name not in config.selections:
        listed = ", ".join(config.selections)
        raise InputError(f"each selection has its own threshold: give --selection, one of {listed}")
    return replace(config, selections={name: config.selections[name]})


def tune(config: Config, table: Path, stream: str | None = None) -> Tuning:
    """One `[threshold]` section serves all streams, so their events are pooled."""
    # The section turns the budget's tuning off, and the correction unless it is asked for.
    off = ("budget",) if config.correction.enabled else ("budget", "correction")
    selections = {name: replace(one, budget=None) for name, one in config.selections.items()}
    warmup = replace(config.warmup, holdout=None)
    setup = Setup(replace(config, warmup=warmup, selections=selections)).without(off)
    studied = study_table(setup, table)
    chosen = [found for found in studied.streams if stream in (None, found.name)]
    if not chosen:
        some = ", ".join(map(shown, list(studied.streams.by_name)[:10]))
        raise InputError(f"{table} has no stream {shown(stream)}; it has {some}")
    rows = np.concatenate([found.tracks[0].calibrator.evidence.rows() for found in chosen])
    [method], [spec] = setup.methods.values(), config.specs().values()
    alpha = spec.task.alpha
    eligible = int((rows[:, 0] > -np.inf).sum())
    if eligible < 2 / alpha:
        raise InputError(
            f"{table} has {eligible} labelled events that the rule could select, and tuning at "
            f"α = {alpha:g} needs {np.ceil(2 / alpha):.0f} or more"
        )
    level, initial = _lowest_level(method, rows, alpha)
    results = trials(method, rows, initial)
    return Tuning(
        len(rows),
        len(chosen),
        sum(studied.counts.rejected.values()),
        results,
        method.informative,
        _freezing(method, rows, results[0].plan) if method.informative else 0.0,
        level if level > alpha else None,
        method.score.bound,
    )


def _lowest_level(method: Method, rows: Rows, alpha: float) -> tuple[float, float]:
    """α, or else the first level above it that a threshold meets; and that threshold."""
    level = alpha
    while (threshold := diagnose(method, rows, level, 0.0, _STRIKES).threshold) is None:
        if level >= 1:
            return 1.0, method.score.prior
        level = min(level * _LEVEL_GROWTH, 1.0)
    return level, threshold


def _freezing(method: Method, rows: Rows, plan: Plan) -> float:
    """Run the plan, with no restart, on streams drawn from the events with replacement."""
    draws = np.random.default_rng(0).integers(len(rows), size=(RUNS, RUN_EVENTS))
    listed = rows.tolist()
    runs = (trial(method, [listed[index] for index in draw.tolist()], plan) for draw in draws)
    return sum(run.froze for run in runs) / RUNS
