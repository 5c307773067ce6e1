"""An event's forecast, from its covariate or its stream's model, and what its label teaches."""

from onlinesci.config import Config
from onlinesci.engine.state import Pending
from onlinesci.engine.stream import Stream
from onlinesci.method.scores.base import Chances, Forecast, Score
from onlinesci.models import base as models
from onlinesci.models.correction import corrected_by
from onlinesci.records import Covariate, LabelValue


class Forecaster:
    def __init__(self, config: Config, score: Score) -> None:
        self._score = score
        self._fixed_scale = config.task.scale or 0.0
        self._learns_scale = config.task.kind == "regression" and not self._fixed_scale
        self._corrects_all = config.correction.enabled is True

    def forecast(
        self, stream: Stream, covariate: Covariate, modelled: models.Forecast | None
    ) -> Forecast | None:
        """`None` while the stream's model cannot predict."""
        prediction, scale = covariate.prediction, self._fixed_scale or covariate.scale
        chances = chances_of(covariate, modelled)
        if isinstance(modelled, tuple):
            prediction, scale = modelled[0], scale or modelled[1]
        elif modelled is None and stream.model is not None:
            return None
        elif covariate.lower is not None and covariate.upper is not None:
            # Quantiles that were fitted apart can cross. In order, they are no worse.
            low, high = sorted((covariate.lower, covariate.upper))
            prediction = (low + high) / 2 if prediction is None else prediction
            scale = scale or max((high - low) / 2, stream.scale / 10)
            return Forecast(prediction, prediction, scale, ends=(low, high))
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
        self, stream: Stream, covariate: Covariate, modelled: models.Forecast | None, mu: float
    ) -> bytes | None:
        """A scale that came with the covariate is trusted, unless the configuration says not."""
        if stream.correction is None or not (covariate.scale is None or self._corrects_all):
            return None
        own = covariate.scale or (modelled[1] if isinstance(modelled, tuple) else None)
        return stream.correction.apply(mu, own or 0.0)

    def corrected(self, forecast: Forecast, correction: bytes) -> Forecast:
        centre, scale = corrected_by(correction)
        return Forecast(forecast.prediction, centre, self._fixed_scale or scale)

    def learn(self, stream: Stream, pending: Pending, label: LabelValue, known: LabelValue) -> None:
        """`known` is the label as a model has it."""
        number, forecast = pending.number, pending.forecast
        if number > stream.previous_number:
            stream.previous_number, stream.previous_label = number, label
        number += stream.holdout_events
        if forecast is not None and isinstance(mu := forecast.prediction, float):
            if self._learns_scale:
                stream.learn_scale(mu, float(label))
            if stream.correction is not None:
                stream.correction.learn(mu, pending.correction, float(label), number)
        if stream.model is not None and not stream.model.shared:
            stream.model.learn(pending.row or b"", known, number)


def chances_of(covariate: Covariate, modelled: models.Forecast | None) -> Chances | None:
    if modelled is None:
        return covariate.probabilities or covariate.probability
    return modelled if isinstance(modelled, dict) else None
