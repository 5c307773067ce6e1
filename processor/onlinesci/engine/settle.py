"""What an event's label, or its expiry, does to its stream and to each threshold."""

import math
from bisect import bisect_left

from msgspec.structs import replace

from onlinesci.engine.effects import Effects
from onlinesci.engine.forecast import Forecaster
from onlinesci.engine.join import Join
from onlinesci.engine.observer import Observer
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import DELAY_BOUNDS_MS, Decision, Pending, Pick
from onlinesci.engine.stream import Stream, Track
from onlinesci.engine.streams import Streams
from onlinesci.records import LabelValue, Outcome
from onlinesci.times import NEVER


class Settler:
    def __init__(
        self,
        setup: Setup,
        join: Join,
        streams: Streams,
        effects: Effects,
        observers: list[Observer],
    ) -> None:
        self._join = join
        self._streams = streams
        self._effects = effects
        self._observers = observers
        self._forecaster = Forecaster(setup)
        self._learns = self._forecaster.learns
        self._assumes = setup.config.join.missing_label is not None
        self._outcomes = setup.outcomes
        self._learns_scale = setup.config.task.scale is None

    def settle(
        self, key: str, pending: Pending, label: LabelValue, known: LabelValue, waited: bool = True
    ) -> None:
        """Learn from a label, and settle the event's sets. `known` is as a model has the label."""
        stream, number = self._streams.by_index[pending.stream], pending.number
        stream.active_ms = self._join.clock.latest_ms
        if not stream.is_touched:
            self._streams.touch(stream)
        stream.labelled += 1
        if number > stream.previous_number:
            stream.previous_number = number
            stream.previous_label = label
        if self._learns:
            self._forecaster.learn(stream, pending, label, known)
        age_ms = None
        for track in stream.tracks:
            if number <= track.since:  # the selection was added later
                continue
            calibrator = track.calibrator
            pick = None if pending.picks is None else pending.pick_of(track.name)
            if pick is None or (decision := pick.decision) is None:
                calibrator.overheard += 1
                if calibrator.warmup_left or (pick is not None and calibrator.listens()):
                    self._observe(stream, track, pending, pick, label)
                if self._observers:
                    self._report(stream, track, pending.spelled or key, None, label, None, 0)
                continue
            if calibrator.warmup_left or calibrator.listens():
                self._observe(stream, track, pending, pick, label)
            error = track.score.error(decision.interval or decision.emitted, label)
            calibrator.settle(decision.epoch, error, decision.threshold)
            age_ms = self._join.age_ms(key, pending) if waited else 0
            if self._outcomes or self._observers:
                self._report(stream, track, pending.spelled or key, decision, label, error, age_ms)
        if age_ms is not None:
            counts = self._join.counts
            counts.delay_buckets[bisect_left(DELAY_BOUNDS_MS, age_ms)] += 1
            total_ms = counts.delay_sum_ms + age_ms
            counts.delay_sum_ms = total_ms if total_ms < NEVER else NEVER

    def expire(self, key: str, pending: Pending) -> None:
        stream, age_ms = self._streams.by_index[pending.stream], self._join.age_ms(key, pending)
        stream.active_ms = self._join.clock.latest_ms
        self._streams.touch(stream)
        stream.unlabelled += 1
        for track in stream.tracks:
            pick = pending.pick_of(track.name) if pending.number > track.since else None
            decision = None if pick is None else pick.decision
            if decision is not None:
                track.calibrator.expire(decision.epoch)
            self._report(stream, track, pending.spelled or key, decision, None, None, age_ms)

    def _observe(
        self, stream: Stream, track: Track, pending: Pending, pick: Pick | None, label: LabelValue
    ) -> None:
        if pending.forecast is None or (pick is None and track.method.informative):
            return
        # Until a first label is assumed, those that overtake others are all of the kind that comes.
        overtakes = pending.number > stream.labelled + stream.unlabelled
        if overtakes and self._assumes and not stream.assumed:
            return
        forecast = self._forecaster.used(track, pending.forecast, pending)
        track.calibrator.corrected = forecast is not pending.forecast and self._learns_scale
        if not forecast.scale and stream.scale:
            forecast = replace(forecast, scale=stream.scale)
        strength = -math.inf if pick is None else pick.strength
        score, scale = track.score.evidence(forecast, label)
        track.calibrator.observe(strength, score, scale)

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
        if decision is not None and (self._outcomes or self._observers):
            outcome = Outcome(
                key, stream.name, "expired" if label is None else "settled", decision.emitted,
                label, error, decision.epoch, age_ms, track.name or None,
            )  # fmt: skip
            if self._outcomes:
                self._effects.outcomes.append(outcome)
        for observer in self._observers:
            observer.closed(stream, track, key, label, outcome)
