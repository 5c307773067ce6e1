"""A stream's selections: which events get a set."""

import math
from typing import Final

from msgspec.structs import replace

from onlinesci.engine.clock import Clock
from onlinesci.engine.effects import Effects
from onlinesci.engine.forecast import Forecaster, chances_of
from onlinesci.engine.observer import Observer
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import Decision, Pending, Pick
from onlinesci.engine.stream import LEAST_SCALE, Stream, Track
from onlinesci.engine.streams import Streams
from onlinesci.errors import UnusableError
from onlinesci.method.scores.base import Forecast
from onlinesci.models import base as models
from onlinesci.records import Covariate, Interval, PredictionSet
from onlinesci.times import NO_TIME, time_ms

_ZERO_SCALE: Final = "an event with a scale of 0 was refused, though it was not selected"


class Decider:
    def __init__(
        self, setup: Setup, streams: Streams, effects: Effects, observers: list[Observer]
    ) -> None:
        self._setup = setup
        self._streams = streams
        self._effects = effects
        self._observers = observers
        self._forecaster = Forecaster(setup)
        self._fixed_scale = setup.config.task.scale
        reads = setup.config.reads()
        self._takes_points = bool(reads.get("prediction")) and "probability" not in reads

    def decide(
        self,
        stream: Stream,
        covariate: Covariate,
        modelled: models.Forecast | None,
        clock: Clock,
        source: object,
    ) -> Pending:
        """Emit the event's sets. `UnusableError` comes before the first change of state."""
        forecast: Forecast | None
        mu = covariate.prediction
        if self._takes_points and covariate.scale is None and mu is not None:
            forecast = Forecast(mu, mu, self._fixed_scale or stream.scale)
        else:
            forecast = self._forecast(stream, covariate, modelled)
        pending = Pending(stream.index, stream.events + 1, clock.now_ms, forecast)
        if forecast is not None:
            if stream.correction is not None and isinstance(forecast.prediction, float):
                pending.correction = self._forecaster.correct(
                    stream.correction, covariate.scale, modelled, forecast.centre
                )
            eligible: tuple[Track, ...] = ()
            for track in stream.tracks:
                if track.rule.admits(covariate, forecast, stream.previous_label) and not (
                    track.method.cooldown_ms and self._is_cooling(track, covariate, clock)
                ):
                    eligible += (track,)
            if eligible:
                pending.picks = picks = []
                for track in eligible:
                    picks.append(
                        self._pick(stream, covariate, track, forecast, pending, clock, source)
                    )
        stream.events = pending.number
        stream.active_ms = clock.latest_ms
        if not stream.is_touched:
            self._streams.touch(stream)
        if self._observers:
            self._show(stream, covariate, modelled, pending)
        return pending

    def _forecast(
        self, stream: Stream, covariate: Covariate, modelled: models.Forecast | None
    ) -> Forecast | None:
        forecast = self._forecaster.forecast(stream, covariate, modelled)
        if forecast is not None and covariate.scale == 0 and forecast.chance is None:
            self._refuse_if_selectable(stream, covariate, forecast)
            return None  # its error has no scale, so it teaches nothing
        return forecast

    def _is_cooling(self, track: Track, covariate: Covariate, clock: Clock) -> bool:
        return abs(self._event_ms(covariate, clock) - track.selected_ms) < track.method.cooldown_ms

    def _pick(
        self,
        stream: Stream,
        covariate: Covariate,
        track: Track,
        forecast: Forecast,
        pending: Pending,
        clock: Clock,
        source: object,
    ) -> Pick:
        if pending.correction is not None:
            forecast = self._forecaster.used(track, forecast, pending)
        calibrator, score, strength = track.calibrator, track.score, track.rule.strength(forecast)
        threshold = calibrator.select(strength)
        if threshold is None:
            return Pick(track.name, strength)
        track.selected_ms = (
            self._event_ms(covariate, clock) if track.method.cooldown_ms else NO_TIME
        )
        # With no residual seen yet, a guess can honestly claim nothing.
        is_lost = not forecast.scale and calibrator.guessing and not track.method.informative
        made = score.make_set(forecast, math.inf if is_lost else threshold)
        epoch = calibrator.epoch
        if isinstance(made, Interval):
            track.measure(made)
            decision = Decision(epoch.number, epoch.threshold, made, None)
        else:
            decision = Decision(epoch.number, epoch.threshold, None, made)
        self._effects.sources.append(source)
        self._effects.sets.append(
            PredictionSet(
                covariate.id,
                stream.name,
                covariate.time,
                made,
                forecast.prediction,
                strength if score.by_chance else None,
                threshold,
                epoch.alpha,
                epoch.number,
                None if stream.model is None else stream.model.version,
                None if forecast is pending.forecast else forecast.centre,
                track.name or None,
            )
        )
        return Pick(track.name, strength, decision)

    def _event_ms(self, covariate: Covariate, clock: Clock) -> int:
        if covariate.time is None and clock.latest_ms != NO_TIME:
            return clock.latest_ms
        return time_ms(
            covariate.time, f"{self._setup.config.fields.time}, which a cool-down needs,"
        )

    def _refuse_if_selectable(
        self, stream: Stream, covariate: Covariate, forecast: Forecast
    ) -> None:
        """No threshold can widen a set whose scale is 0."""
        certain = replace(forecast, scale=LEAST_SCALE)
        for track in stream.tracks:
            rule = track.rule
            admitted = rule.admits(covariate, forecast, stream.previous_label)
            if admitted and rule.strength(certain) > (0.5 if rule.score.by_chance else 0.0):
                name = self._setup.config.fields.scale
                detail = f"{name} is 0, not a positive number, and the rule would select the event"
                raise UnusableError("bad_prediction", detail)
        self._setup.mended.add(_ZERO_SCALE)

    def _show(
        self,
        stream: Stream,
        covariate: Covariate,
        modelled: models.Forecast | None,
        pending: Pending,
    ) -> None:
        chances = chances_of(covariate, modelled)
        for observer in self._observers:
            for track in stream.tracks:
                seen = pending.forecast and self._forecaster.used(track, pending.forecast, pending)
                observer.decided(
                    stream, track, covariate, seen, chances, pending.pick_of(track.name)
                )
