"""Running a stream: through the engine, or, for very many runs, through its recursion alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Final

import numpy as np

from onlinesci.config import make_config
from onlinesci.engine import holdout
from onlinesci.engine.core import Engine
from onlinesci.engine.setup import Setup
from onlinesci.engine.status import StreamStatus
from onlinesci.experiments.streams import Binary, Events, Flags, Floats
from onlinesci.method.threshold import Epoch
from onlinesci.records import PredictionSet
from onlinesci.times import NEVER

ALPHA: Final = 0.1
DECAY: Final = 0.75

Sections = dict[str, dict[str, Any]]
"""A configuration, shaped like its TOML file."""


def as_in_paper(kind: str, initial: float, step: float, **task: Any) -> Sections:
    """Given parameters: no tuning, no warm-up and no restart."""
    return {
        "task": {"kind": kind, "alpha": ALPHA, **task},
        "threshold": {"initial": initial, "step": step, "decay": DECAY},
        "restart": {"on_freeze": False},
    }


def start(sections: Sections, history: Events | None = None) -> Engine:
    """A new engine. `history` is its holdout."""
    setup = Setup(make_config(sections))
    if history is not None:
        holdout.start_from(setup, holdout.study(setup, [history.lane()]))
    return Engine(setup)


def finish(engine: Engine, events: Events, delay: int = 0) -> StreamStatus:
    """Feed all of a stream, and say how it ended."""
    engine.feed(events.lane(delay), NEVER)
    return engine.status()[0]


def follow(engine: Engine, events: Events, marks: Sequence[int]) -> Iterator[StreamStatus]:
    """Feed a stream, and pause after each of the rising event counts in `marks`."""
    for first, last in zip([0, *marks], marks, strict=False):
        engine.feed(events.lane(0, first, last), NEVER)
        yield engine.status()[0]


def marks_to(count: int, first: int = 10, points: int = 40) -> list[int]:
    """Event counts that are evenly spread on a logarithmic axis."""
    spread = np.geomspace(min(first, count), count, points).round().astype(int)
    return sorted(set(spread.tolist()))


@dataclass(frozen=True)
class Path:
    """What a method did at each event."""

    thresholds: Floats  # in force when the event was decided
    selected: Flags
    errors: Flags  # among the selected

    @property
    def fcp(self) -> Floats:
        """After each event; 0 until something is selected, as in the paper."""
        return np.asarray(self.errors.cumsum() / np.maximum(self.selected.cumsum(), 1))

    @property
    def correct(self) -> int:
        return int(self.selected.sum() - self.errors.sum())


def trace(engine: Engine, events: Events, errors: Flags) -> Path:
    """Run a stream whose sets do not depend on the threshold, given which would be errors."""
    final = finish(engine, events)
    sets: list[PredictionSet] = engine.take_effects().sets
    places = np.array([int(made.event_id) for made in sets], int)
    # Only a selected event moves the threshold, so until the next one it is what that one gets.
    issued = np.array([*(made.threshold for made in sets), final.threshold])
    everyone = np.arange(len(events))
    selected = np.isin(everyone, places)
    return Path(issued[np.searchsorted(places, everyone)], selected, selected & errors)


def recursion(epoch: Epoch, strengths: list[float], errors: list[bool]) -> list[float]:
    """The threshold that each event gets, with immediate labels, until it reaches its bound."""
    threshold, issued = epoch.threshold, []
    for strength, error in zip(strengths, errors, strict=True):
        issued.append(threshold)
        if strength > threshold:
            epoch.select()
            epoch.settle(error, threshold)
            threshold = epoch.threshold
            if threshold >= epoch.bound:
                break
    return issued


def follow_recursion(epoch: Epoch, sample: Binary) -> Path:
    """What `trace` gives with no restart, without an engine."""
    strengths, errors = sample.strengths, sample.errors
    issued = recursion(epoch, strengths.tolist(), errors.tolist())
    thresholds = np.array(issued + [epoch.threshold] * (len(strengths) - len(issued)))
    selected = strengths > thresholds
    return Path(thresholds, selected, selected & errors)
