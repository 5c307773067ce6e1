"""An observer that notes, for one selection, what the report's figures are drawn from."""

import math

from onlinesci.engine.comparison import Comparison
from onlinesci.engine.observer import Observer
from onlinesci.engine.state import Pick
from onlinesci.engine.stream import Stream, Track
from onlinesci.method.scores.base import Chances, Forecast
from onlinesci.records import Covariate, LabelValue, Outcome, Time
from onlinesci.report.timeline import FOLLOWED

Mark = tuple[Time, int, float, int, bool, float]
"""An event's time; its stream's index, threshold (NaN before the first) and restarts; whether it
was selected; the share of the budget that is spent."""


class Marks(Observer):
    """It must watch after the comparison does."""

    def __init__(self, selection: str, comparison: Comparison | None) -> None:
        self._selection, self._comparison = selection, comparison
        self.clear()

    def clear(self) -> None:
        self.events: list[Mark] = []
        self.followed: set[str] = set()  # the streams among them whose thresholds are drawn
        self.events_before: list[int] = []  # for each outcome
        self.aci_errors: list[float | None] = []  # the same

    def decided(
        self,
        stream: Stream,
        track: Track,
        covariate: Covariate,
        forecast: Forecast | None,
        chances: Chances | None,
        pick: Pick | None,
    ) -> None:
        if track.name == self._selection:
            c = track.calibrator
            threshold = c.epoch.threshold if c.started else math.nan
            selected = pick is not None and pick.decision is not None
            self.events.append(
                (covariate.time, stream.index, threshold, c.restarts, selected, c.spent or 0.0)
            )
            if stream.index < FOLLOWED:
                self.followed.add(stream.name)

    def closed(
        self,
        stream: Stream,
        track: Track,
        event_id: str,
        label: LabelValue | None,
        outcome: Outcome | None,
    ) -> None:
        if outcome is not None and track.name == self._selection:
            self.events_before.append(len(self.events))
            self.aci_errors.append(self._comparison.last_error if self._comparison else None)

    def dropped(self, stream: Stream, track: Track) -> None:
        return None
