"""An event's forecast, from its covariate or its stream's model, and what its label teaches."""

from onlinesci.engine.setup import Setup
from onlinesci.engine.state import Pending
from onlinesci.engine.stream import Stream, Track
from onlinesci.method.scores.base import Chances, Forecast
from onlinesci.models import base as models
from onlinesci.models.correction import Correction, corrected_by
from onlinesci.records import Covariate, LabelValue


class Forecaster:
    def __init__(self, setup: Setup) -> None:
        config, self._score = setup.config, setup.score
        self._fixed_scale = config.task.scale or 0.0
        self._learns_scale = config.task.kind == "regression" and not self._fixed_scale
        self._corrects_all = config.correction.enabled is True
        corrects = any(method.corrected for method in setup.methods.values())
        self._learns_errors = self._learns_scale or corrects
        self.learns = self._learns_errors or config.model is not None

    def forecast(
        self, stream: Stream, covariate: Covariate, modelled: models.Forecast | None
    ) -> Forecast | None:
        """`None` while the stream's model cannot predict."""
        prediction, scale = covariate.prediction, self._fixed_scale or covariate.scale
        chances: Chances | None = None
        if modelled is None:
            if stream.model is not None:
                return None
            if covariate.lower is not None and covariate.upper is not None:
                return _between(covariate.lower, covariate.upper, prediction, scale, stream)
            chances = covariate.probabilities or covariate.probability
        elif isinstance(modelled, tuple):
            prediction, scale = modelled[0], scale or modelled[1]
        else:
            chances = modelled
        if chances is None:
            return Forecast(
                prediction, 0.0 if prediction is None else prediction, scale or stream.scale
            )
        made = self._score.weigh(chances)
        made.scale = scale or stream.scale
        if made.prediction is None and prediction is not None:
            made.prediction = made.centre = prediction
        return made

    def correct(
        self,
        correction: Correction,
        given: float | None,
        modelled: models.Forecast | None,
        mu: float,
    ) -> bytes | None:
        """A scale `given` with the covariate is trusted, unless the configuration says not."""
        if given is not None and not self._corrects_all:
            return None
        if modelled is not None and isinstance(modelled, tuple):
            return correction.apply(mu, given or modelled[1] or 0.0)
        return correction.apply(mu, given or 0.0)

    def used(self, track: Track, forecast: Forecast, pending: Pending) -> Forecast:
        """The forecast that a track goes by: the corrected one, if it has one."""
        if pending.correction is None or not track.method.corrected:
            return forecast
        if forecast.chance is not None and track.score.by_chance:
            return forecast
        centre, scale = corrected_by(pending.correction)
        return Forecast(forecast.prediction, centre, self._fixed_scale or scale)

    def learn(self, stream: Stream, pending: Pending, label: LabelValue, known: LabelValue) -> None:
        number, forecast = pending.number + stream.holdout_events, pending.forecast
        if self._learns_errors and forecast is not None:
            mu = forecast.prediction
            if isinstance(mu, float):
                y = label if type(label) is float else float(label)
                if self._learns_scale:
                    stream.learn_scale(mu, y)
                if stream.correction is not None:
                    stream.correction.learn(mu, pending.correction, y, number)
        if stream.model is not None and not stream.model.shared:
            stream.model.learn(pending.row or b"", known, number)


def _between(
    one: float, other: float, prediction: float | None, scale: float | None, stream: Stream
) -> Forecast:
    """Quantiles that were fitted apart can cross. In order, they are no worse."""
    low, high = (other, one) if other < one else (one, other)
    centre = (low + high) / 2 if prediction is None else prediction
    scale = scale or max((high - low) / 2, stream.scale / 10)
    return Forecast(centre, centre, scale, None, (low, high))


def chances_of(covariate: Covariate, modelled: models.Forecast | None) -> Chances | None:
    if modelled is None:
        return covariate.probabilities or covariate.probability
    return modelled if isinstance(modelled, dict) else None
