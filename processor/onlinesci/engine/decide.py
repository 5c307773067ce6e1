"""A stream's selections: which events get a set, and what their labels do to each threshold."""

import math
from typing import Final

from msgspec.structs import replace

from onlinesci.engine.effects import Effects
from onlinesci.engine.forecast import Forecaster, chances_of
from onlinesci.engine.observer import Observer
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import Decision, Pending, Pick
from onlinesci.engine.stream import LEAST_SCALE, Stream, Track
from onlinesci.errors import UnusableError
from onlinesci.method.scores.base import Forecast
from onlinesci.models import base as models
from onlinesci.records import Covariate, Interval, LabelValue, Outcome, PredictionSet
from onlinesci.times import NO_TIME, time_ms

_ZERO_SCALE: Final = "an event with a scale of 0 was refused, though it was not selected"

_Eligible = tuple[Track, Forecast, float, int]
"""A track whose rule admits an event, with the forecast that it uses, the strength and the time."""


class Decider:
    def __init__(self, setup: Setup) -> None:
        self.effects = Effects()
        self.score = next(iter(setup.methods.values())).score  # any of them reads labels alike
        self.observers: list[Observer] = []
        self._assumes = setup.config.join.missing_label is not None
        self._setup = setup
        self._forecaster = Forecaster(setup.config, self.score)
        self._outcomes = setup.outcomes
        self._learns_scale = setup.config.task.scale is None

    def decide(
        self,
        stream: Stream,
        covariate: Covariate,
        modelled: models.Forecast | None,
        clock_ms: int,
        source: object,
    ) -> Pending:
        """Emit the event's sets. `UnusableError` comes before the first change of state."""
        forecast = self._forecaster.forecast(stream, covariate, modelled)
        pending = Pending(stream.index, number := stream.events + 1, clock_ms, forecast)
        given = covariate.scale
        eligible: list[_Eligible] = []
        if forecast is None:
            pass
        elif given is not None and given == 0 and forecast.chance is None:
            self._refuse_if_selectable(stream, covariate, forecast)
            pending.forecast = None  # its error has no scale, so it teaches nothing
        else:
            if stream.correction is not None and isinstance(forecast.prediction, float):
                pending.correction = self._forecaster.correct(
                    stream.correction, given, modelled, forecast.centre
                )
            for track in stream.tracks:
                method = track.method
                if not method.rule.admits(covariate, forecast, stream.previous_label):
                    continue
                at_ms = NO_TIME
                if method.cooldown_ms:
                    at_ms = self._event_ms(covariate, clock_ms)
                    if abs(at_ms - track.selected_ms) < method.cooldown_ms:
                        continue
                used = self._used(track, forecast, pending)
                eligible.append((track, used, method.rule.strength(used), at_ms))

        stream.events = number
        if eligible:
            pending.picks = picks = []
            for track, used, strength, at_ms in eligible:
                picks.append(
                    self._pick(stream, covariate, track, used, strength, at_ms, pending, source)
                )
        if self.observers:
            self._show(stream, covariate, modelled, pending)
        return pending

    def settle(
        self,
        stream: Stream,
        key: str,
        pending: Pending,
        label: LabelValue,
        known: LabelValue,
        age_ms: int,
    ) -> bool:
        """Learn from a label, and settle the event's sets. Returns whether it had any."""
        stream.labelled += 1
        self._forecaster.learn(stream, pending, label, known)
        selected = False
        for track in stream.tracks:
            if pending.number <= track.since:  # the selection was added later
                continue
            pick = None if pending.picks is None else _pick_of(track, pending)
            calibrator, decision = track.calibrator, None if pick is None else pick.decision
            if decision is None:
                calibrator.overheard += 1
            if calibrator.warmup_left or (pick is not None and calibrator.listens()):
                self._observe(stream, track, pending, pick, label)
            error = None
            if decision is not None:
                selected = True
                error = track.method.score.error(decision.interval or decision.emitted, label)
                calibrator.settle(decision.epoch, error, decision.threshold)
            if self.observers or (decision is not None and self._outcomes):
                self._report(stream, track, key, decision, label, error, age_ms)
        return selected

    def expire(self, stream: Stream, key: str, pending: Pending, age_ms: int) -> None:
        stream.unlabelled += 1
        for track in stream.tracks:
            pick = _pick_of(track, pending) if pending.number > track.since else None
            decision = None if pick is None else pick.decision
            if decision is not None:
                track.calibrator.expire(decision.epoch)
            self._report(stream, track, key, decision, None, None, age_ms)

    def dropped(self, stream: Stream) -> None:
        for observer in self.observers:
            for track in stream.tracks:
                observer.dropped(stream, track)

    def _used(self, track: Track, forecast: Forecast, pending: Pending) -> Forecast:
        method = track.method
        if pending.correction is None or not method.corrected:
            return forecast
        if forecast.chance is not None and method.score.by_chance:
            return forecast
        return self._forecaster.corrected(forecast, pending.correction)

    def _pick(
        self,
        stream: Stream,
        covariate: Covariate,
        track: Track,
        forecast: Forecast,
        strength: float,
        at_ms: int,
        pending: Pending,
        source: object,
    ) -> Pick:
        calibrator, score = track.calibrator, track.method.score
        threshold = calibrator.select(strength)
        if threshold is None:
            return Pick(track.name, strength)
        track.selected_ms = at_ms
        # With no residual seen yet, a guess can honestly claim nothing.
        is_lost = not forecast.scale and calibrator.guessing and not track.method.informative
        made = score.make_set(forecast, math.inf if is_lost else threshold)
        epoch = calibrator.epoch
        if isinstance(made, Interval):
            track.measure(made)
            decision = Decision(epoch.number, epoch.threshold, made, None)
        else:
            decision = Decision(epoch.number, epoch.threshold, None, made)
        self.effects.sources.append(source)
        self.effects.sets.append(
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

    def _event_ms(self, covariate: Covariate, clock_ms: int) -> int:
        if covariate.time is None and clock_ms != NO_TIME:
            return clock_ms
        return time_ms(
            covariate.time, f"{self._setup.config.fields.time}, which a cool-down needs,"
        )

    def _refuse_if_selectable(
        self, stream: Stream, covariate: Covariate, forecast: Forecast
    ) -> None:
        """No threshold can widen a set whose scale is 0."""
        certain = replace(forecast, scale=LEAST_SCALE)
        for track in stream.tracks:
            rule = track.method.rule
            admitted = rule.admits(covariate, forecast, stream.previous_label)
            if admitted and rule.strength(certain) > (0.5 if rule.score.by_chance else 0.0):
                name = self._setup.config.fields.scale
                detail = f"{name} is 0, not a positive number, and the rule would select the event"
                raise UnusableError("bad_prediction", detail)
        self._setup.mended.add(_ZERO_SCALE)

    def _observe(
        self, stream: Stream, track: Track, pending: Pending, pick: Pick | None, label: LabelValue
    ) -> None:
        if pending.forecast is None or (pick is None and track.method.informative):
            return
        # Until a first label is assumed, those that overtake others are all of the kind that comes.
        overtakes = pending.number > stream.labelled + stream.unlabelled
        if overtakes and self._assumes and not stream.assumed:
            return
        forecast = self._used(track, pending.forecast, pending)
        track.calibrator.corrected = forecast is not pending.forecast and self._learns_scale
        if not forecast.scale and stream.scale:
            forecast = replace(forecast, scale=stream.scale)
        strength = -math.inf if pick is None else pick.strength
        score, scale = track.method.score.evidence(forecast, label)
        track.calibrator.observe(strength, score, scale)

    def _show(
        self,
        stream: Stream,
        covariate: Covariate,
        modelled: models.Forecast | None,
        pending: Pending,
    ) -> None:
        chances = chances_of(covariate, modelled)
        for observer in self.observers:
            for track in stream.tracks:
                seen = pending.forecast and self._used(track, pending.forecast, pending)
                observer.decided(stream, track, covariate, seen, chances, _pick_of(track, pending))

    def _report(
        self,
        stream: Stream,
        track: Track,
        key: str,
        decision: Decision | None,
        label: LabelValue | None,
        error: float | None,
        age_ms: int,
    ) -> None:
        outcome = None
        if decision is not None and (self._outcomes or self.observers):
            outcome = Outcome(
                key, stream.name, "expired" if label is None else "settled", decision.emitted,
                label, error, decision.epoch, age_ms, track.name or None,
            )  # fmt: skip
            if self._outcomes:
                self.effects.outcomes.append(outcome)
        for observer in self.observers:
            observer.closed(stream, track, key, label, outcome)


def _pick_of(track: Track, pending: Pending) -> Pick | None:
    """`None` if the track's rule did not admit the event."""
    for pick in pending.picks or ():
        if pick.selection == track.name:
            return pick
    return None
