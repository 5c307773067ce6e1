"""ACI beside each track, and the marks that a report is drawn from. None of it is saved."""

import math

from onlinesci.engine.effects import Effects
from onlinesci.engine.state import Pick
from onlinesci.engine.stream import Stream, Track
from onlinesci.method.aci import Aci
from onlinesci.method.scores.base import Chances, Forecast
from onlinesci.records import Covariate, LabelValue


class Comparison:
    def __init__(self) -> None:
        self.acis: dict[Track, Aci] = {}
        self._issued: dict[tuple[str, str], tuple[float, Forecast, Chances | None]] = {}

    def decided(
        self,
        effects: Effects,
        stream: Stream,
        track: Track,
        covariate: Covariate,
        forecast: Forecast | None,
        chances: Chances | None,
        pick: Pick | None,
    ) -> None:
        c = track.calibrator
        threshold = c.epoch.threshold if c.started else math.nan
        selected = pick is not None and pick.decision is not None
        effects.marks.append((covariate.time, stream.index, threshold, c.restarts, selected))
        if forecast is not None and (c.started or track in self.acis):
            if track not in self.acis:
                self.acis[track] = Aci(track.method.score, c.epoch)
            self._issued[covariate.id, track.name] = self.acis[track].issue(), forecast, chances

    def closed(
        self, effects: Effects, track: Track, key: str, label: LabelValue | None, selected: bool
    ) -> None:
        """`label` is `None` for an event that expired."""
        error = None
        if (issued := self._issued.pop((key, track.name), None)) is not None:
            aci = self.acis[track]
            if label is None:
                aci.epoch.expire()
            else:
                error = aci.settle(*issued, label)
                aci.settled += selected
                aci.errors += error * selected
        if selected:
            effects.aci_errors.append(error)
            effects.marks_before.append(len(effects.marks))
