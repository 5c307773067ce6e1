"""What may watch an engine decide. An observer changes nothing, and is not saved."""

from typing import Protocol

from onlinesci.engine.state import Pick
from onlinesci.engine.stream import Stream, Track
from onlinesci.method.scores.base import Chances, Forecast
from onlinesci.records import Covariate, LabelValue, Outcome


class Observer(Protocol):
    """Each call is made for each of the stream's tracks."""

    def decided(
        self,
        stream: Stream,
        track: Track,
        covariate: Covariate,
        forecast: Forecast | None,
        chances: Chances | None,
        pick: Pick | None,
    ) -> None:
        """`forecast` is the one that the track used, and `pick` is there if its rule admitted."""

    def closed(
        self,
        stream: Stream,
        track: Track,
        event_id: str,
        label: LabelValue | None,
        outcome: Outcome | None,
    ) -> None:
        """`label` is `None` if the event expired, and `outcome` if it had not been selected."""

    def dropped(self, stream: Stream, track: Track) -> None:
        """The stream has been idle for `limits.stream_idle`."""
