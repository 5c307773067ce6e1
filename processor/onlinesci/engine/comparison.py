"""An observer that runs ACI beside each track, on the same forecasts."""

from onlinesci.engine.observer import Observer
from onlinesci.engine.state import Pick
from onlinesci.engine.status import ratio
from onlinesci.engine.stream import Stream, Track
from onlinesci.method.aci import Aci
from onlinesci.method.scores.base import Chances, Forecast
from onlinesci.records import Covariate, LabelValue, Outcome


class Comparison(Observer):
    def __init__(self) -> None:
        self.acis: dict[Track, Aci] = {}
        self.last_error: float | None = None  # on the event that has just closed
        self._issued: dict[tuple[str, str], tuple[float, Forecast, Chances | None]] = {}

    def fcp(self, track: Track) -> float | None:
        aci = self.acis.get(track)
        return None if aci is None else ratio(aci.errors, aci.settled)

    def decided(
        self,
        stream: Stream,
        track: Track,
        covariate: Covariate,
        forecast: Forecast | None,
        chances: Chances | None,
        pick: Pick | None,
    ) -> None:
        if forecast is not None and (track.calibrator.started or track in self.acis):
            if track not in self.acis:
                self.acis[track] = Aci(track.method.score, track.calibrator.epoch)
            self._issued[covariate.id, track.name] = self.acis[track].issue(), forecast, chances

    def closed(
        self,
        stream: Stream,
        track: Track,
        event_id: str,
        label: LabelValue | None,
        outcome: Outcome | None,
    ) -> None:
        self.last_error = None
        if (issued := self._issued.pop((event_id, track.name), None)) is None:
            return
        aci = self.acis[track]
        if label is None:
            aci.epoch.expire()
            return
        self.last_error = aci.settle(*issued, label)
        if outcome is not None:
            aci.settled += 1
            aci.errors += self.last_error

    def dropped(self, stream: Stream, track: Track) -> None:
        self.acis.pop(track, None)
