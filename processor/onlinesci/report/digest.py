"""All that the report needs of one selection, in memory that does not grow with the events."""

from collections import deque
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, Final

import numpy as np

from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Effects
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import DELAY_BOUNDS_MS
from onlinesci.engine.status import StreamStatus
from onlinesci.method.settings import Spec
from onlinesci.records import Interval, Outcome, PredictionSet
from onlinesci.report.marks import Marks
from onlinesci.report.timeline import (
    FOLLOWED,
    Floats,
    Ints,
    Sum,
    Thresholds,
    Timeline,
    Track,
)
from onlinesci.report.verdict import concern

_DRAWN: Final = 4  # streams with figures of their own
_LATEST: Final = 120  # outcomes of a followed stream
_PAIRS: Final = 5000  # of an emitted set of classes and a label
_EXAMPLES: Final = 5  # of each reason for a rejection
_ROW_BOUNDS: Final = (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000, 100_000)


@dataclass(frozen=True)
class Followed:
    status: StreamStatus
    track: Track
    thresholds: Thresholds
    latest: list[tuple[PredictionSet, Outcome]]


class Digest:
    """`in_rows` says that the join's clock counts the rows of a table, and not milliseconds."""

    def __init__(self, setup: Setup, in_rows: bool, selection: str = "") -> None:
        self.setup = setup
        self.selection = selection
        self.spec = setup.methods[selection].spec
        self.alpha = setup.methods[selection].alpha
        # Where a probability selects, ACI's set may be empty, which is an error but no false
        # alert, or hold every label, which is no alert at all. Only intervals are like for like.
        self.shows_aci = not setup.methods[selection].score.by_chance
        self.in_rows = in_rows
        self.side = _side(self.spec)
        self.tracks: list[Track] = []
        self.followed: list[Followed] = []
        self.delay_bounds = _ROW_BOUNDS if in_rows else (0, *DELAY_BOUNDS_MS)
        self.delays = np.zeros(len(self.delay_bounds) + 1, np.int64)
        self.longest_delay = 0
        self.pairs: dict[tuple[tuple[str, ...], Any], int] = {}
        self.examples: dict[str, list[dict[str, str]]] = {}
        self._streams = 0
        self._timeline = Timeline()
        self._latest: dict[str, deque[tuple[PredictionSet, Outcome]]] = {}
        self._waiting: dict[str, PredictionSet] = {}  # of the streams in `_latest`, by event

    def watch(self, engine: Engine) -> None:
        self._marks = Marks(self.selection, engine.comparison)
        engine.watch(self._marks)

    def add(self, effects: Effects, rejected: list[dict[str, str]]) -> None:
        for row in rejected:
            if len(examples := self.examples.setdefault(row["reason"], [])) < _EXAMPLES:
                examples.append(row)
        for name in self._marks.followed:
            self._latest.setdefault(name, deque(maxlen=_LATEST))
        start, own = self._timeline.events, self.selection or None
        if self._marks.events:
            self._add_events([made for made in effects.sets if made.selection == own])
        if outcomes := [outcome for outcome in effects.outcomes if outcome.selection == own]:
            self._add_outcomes(outcomes, start)
        self._marks.clear()

    def aci(self) -> tuple[float, float]:
        """ACI's errors and settlements, on the same selections."""
        errors, settled = (
            sum(float(track.sums[row].sum()) for track in self.tracks)
            for row in (Sum.ACI_ERRORS, Sum.ACI_SETTLED)
        )
        return errors, settled

    def end_partition(self, engine: Engine) -> None:
        timeline, latest = self._timeline, self._latest
        self._timeline, self._latest, self._waiting = Timeline(), {}, {}
        if not timeline.events:
            return
        self.tracks.append(track := timeline.track())
        for index in range(FOLLOWED):
            if (stream := engine.streams.by_index.get(index)) is not None:
                status = engine.status_of(stream)[list(self.setup.methods).index(self.selection)]
                outcomes = list(latest.get(stream.name, ()))
                self.followed.append(Followed(status, track, timeline.thresholds(index), outcomes))
        self._streams += len(engine.streams)
        self.followed.sort(key=lambda one: concern(one.status, max(self._streams, 1)))
        del self.followed[_DRAWN:]

    def _add_events(self, sets: list[Any]) -> None:
        timeline, marks = self._timeline, self._marks.events

        def column(place: int, kind: type) -> Any:
            return np.fromiter(map(itemgetter(place), marks), kind, len(marks))

        numbers = timeline.add_events([mark[0] for mark in marks])
        streams, restarts = column(1, np.int64), column(3, np.int64)
        timeline.follow(numbers, streams, column(2, float), restarts, column(5, float))
        selected = numbers[column(4, bool)]
        timeline.add(Sum.SELECTED, selected)
        if self.spec.task.kind != "regression":
            return
        self._waiting.update((made.event_id, made) for made in sets if made.stream in self._latest)
        if self.spec.select.rule != "by_prediction":
            self._add_known(Sum.MEASURED, Sum.WIDTH, selected, self._widths(sets))

    def _widths(self, sets: list[Any]) -> Floats:
        """A one-sided set is measured from its centre. One that holds every label is left out."""
        task = self.spec.task
        everything = Interval(task.label_at_least, task.label_at_most)
        lower = np.array([made.set.lower for made in sets], float)
        upper = np.array([made.set.upper for made in sets], float)
        if self.side:
            centres = [made.prediction if made.centre is None else made.centre for made in sets]
            (upper if self.side == "lower" else lower)[:] = np.array(centres, float)
        return np.where([made.set == everything for made in sets], np.nan, upper - lower)

    def _add_outcomes(self, outcomes: list[Outcome], start: int) -> None:
        numbers = np.array(self._marks.events_before) + (start - 1)
        errors = np.array([outcome.error for outcome in outcomes], float)
        self._add_known(Sum.SETTLED, Sum.ERRORS, numbers, errors)
        aci_errors = np.array(self._marks.aci_errors, float)
        self._add_known(Sum.ACI_SETTLED, Sum.ACI_ERRORS, numbers, aci_errors)

        settled: list[Any] = [outcome for outcome in outcomes if outcome.error is not None]
        delays = np.array([outcome.delay_ms for outcome in settled], float)
        self.delays += np.bincount(
            np.searchsorted(self.delay_bounds, delays), None, len(self.delays)
        )
        self.longest_delay = int(delays.max(initial=self.longest_delay))
        if self.spec.task.kind == "regression":
            for outcome in outcomes:
                made = self._waiting.pop(outcome.event_id, None)
                if made is not None and outcome.error is not None:
                    self._latest[made.stream].append((made, outcome))
        else:
            pairs = self.pairs
            for outcome in settled:
                pair = tuple(sorted(outcome.set.labels)), outcome.label if outcome.error else None
                if pair in pairs or len(pairs) < _PAIRS:
                    pairs[pair] = pairs.get(pair, 0) + 1

    def _add_known(self, count: Sum, total: Sum, numbers: Ints, values: Floats) -> None:
        known = np.isfinite(values)
        self._timeline.add(count, numbers[known])
        self._timeline.add(total, numbers[known], values[known])


def _side(spec: Spec) -> str | None:
    """The end that a one-sided interval has."""
    if spec.select.rule == "beyond":
        return "upper" if spec.select.at_least is None else "lower"
    return None if spec.task.side == "both" else spec.task.side
