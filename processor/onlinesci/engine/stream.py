"""One stream of one partition: what it has learned, and a track for each selection."""

from typing import Final

from onlinesci.engine.status import StreamStatus, count, ratio
from onlinesci.method.calibrator import Calibrator
from onlinesci.method.course import Method
from onlinesci.method.lifecycle import State
from onlinesci.method.saving import Saved, restore_fields, save_fields
from onlinesci.models.base import Model
from onlinesci.models.correction import Correction
from onlinesci.records import Interval, LabelValue
from onlinesci.times import NO_TIME

_SCALE_LABELS: Final = 48  # a plain mean at first, then a half-life of 24 labels
_SCALE_WEIGHT: Final = 1 - 0.5 ** (1 / 24)
_WILD: Final = 1000.0  # a residual counts for at most this many times σ + |μ|
LEAST_SCALE: Final = 1e-100
_TRACK_SAVED: Final = ("bounded_sets", "width_sum", "unbounded_sets", "selected_ms", "since")
_STREAM_SAVED: Final = (
    "events", "labelled", "unlabelled", "previous_number", "scale", "scale_labels",
    "holdout_events", "assumed", "active_ms",
)  # fmt: skip


class Track:
    """A stream under one selection."""

    def __init__(self, name: str, method: Method) -> None:
        self.name = name
        self.method = method
        self.rule, self.score = method.rule, method.score
        self.calibrator = Calibrator(method)
        self.bounded_sets = 0
        self.width_sum = 0.0
        self.unbounded_sets = 0
        self.selected_ms = NO_TIME  # the event time of the last selection, under a cool-down
        self.since = 0  # the stream's events before the selection was added

    def measure(self, made: Interval) -> None:
        lower, upper, whole = made.lower, made.upper, self.score.whole
        if whole is not None and lower == whole.lower and upper == whole.upper:
            self.unbounded_sets += 1
        elif lower is not None and upper is not None:
            self.bounded_sets += 1
            self.width_sum += upper - lower

    def save(self, full: bool) -> Saved:
        return [save_fields(self, _TRACK_SAVED), self.calibrator.save(full)]

    def load(self, saved: Saved) -> None:
        fields, calibrator = saved
        restore_fields(self, _TRACK_SAVED, fields)
        self.calibrator.load(calibrator)


class Stream:
    def __init__(
        self, name: str, index: int, methods: dict[str, Method], model: Model | None
    ) -> None:
        self.name = name
        self.index = index
        self.tracks = [Track(selection, method) for selection, method in methods.items()]
        self.model = model
        corrected = any(method.corrected for method in methods.values())
        self.correction = Correction() if corrected else None
        self.events = 0
        self.labelled = 0
        self.unlabelled = 0
        self.previous_label: LabelValue | None = None  # of the latest event that has one
        self.previous_number = 0
        self.scale = 0.0  # the mean of |y − μ|; 0 until the first label
        self.scale_labels = 0
        self.holdout_events = 0  # what learns numbers the stream's events after these
        self.assumed = 0  # of the labelled: those that had `join.missing_label`
        self.active_ms = NO_TIME  # of its last event, label or expiry
        self.is_saved = False
        self.is_touched = False  # `Streams.touch` would do nothing

    @property
    def waiting(self) -> int:
        return self.events - self.labelled - self.unlabelled

    def assume(self, number: int) -> None:
        """An event has timed out, and takes `join.missing_label`.

        Labels that come are of one kind and come early, so the feedback on a threshold is only
        whole after the timeout. Each selection of that time counts as one that waits.
        """
        self.assumed += 1
        for track in self.tracks:
            share = track.calibrator.selected / max(number - track.since, 1)
            track.calibrator.expect_lag(round(min(share, 1.0) * (self.events - number)))

    def learn_scale(self, prediction: float, label: float) -> None:
        residual = abs(label - prediction)
        scale = self.scale
        if self.scale_labels < _SCALE_LABELS:
            self.scale_labels += 1
            scale += (residual - scale) / self.scale_labels
        else:
            if residual > _WILD * scale > _WILD * LEAST_SCALE:
                residual = min(residual, _WILD * (scale + abs(prediction)))
            scale += (residual - scale) * _SCALE_WEIGHT
        self.scale = scale if scale > LEAST_SCALE else LEAST_SCALE

    def inherit(self, other: "Stream") -> None:
        """Take all that another stream has learned of its forecasts."""
        self.model, self.correction = other.model, other.correction
        self.scale, self.scale_labels = other.scale, other.scale_labels
        self.holdout_events = other.holdout_events + other.events - self.events

    def status(self, track: Track, partition: int) -> StreamStatus:
        c = track.calibrator
        recent_settled, recent_errors = c.recent.totals()
        return StreamStatus(
            stream=self.name,
            partition=partition,
            events=self.events,
            labelled=self.labelled,
            unlabelled=self.unlabelled,
            selected=c.selected,
            settled=c.settled,
            expired=c.expired,
            errors=count(c.errors),
            alpha=track.method.alpha,
            fcp=ratio(c.errors, c.settled),
            fcp_bound=c.fcp_bound(),
            worst_case_fcp=ratio(c.errors + c.expired, c.settled + c.expired),
            recent_settled=recent_settled,
            recent_errors=count(recent_errors),
            recent_fcp=ratio(recent_errors, recent_settled),
            threshold=c.epoch.threshold,
            epoch=c.epoch.number,
            restarts=c.restarts,
            warming_up=c.warmup_left > 0,
            frozen=c.state in (State.FROZEN, State.OUT_OF_REACH),
            below_critical_level=c.state is State.OUT_OF_REACH,
            bounded_sets=track.bounded_sets,
            width_sum=track.width_sum,
            unbounded_sets=track.unbounded_sets,
            model_version=None if self.model is None else self.model.version,
            aci_fcp=None,
            budget_spent=c.spent,
            silent=c.silent,
            selection=track.name or None,
        )

    def save(self, full: bool) -> Saved:
        full, self.is_saved = full or not self.is_saved, True
        return [
            save_fields(self, _STREAM_SAVED),
            self.previous_label,
            {track.name: track.save(full) for track in self.tracks},
            None if self.model is None or self.model.shared else self.model.save(full),
            self.correction and self.correction.save(full),
        ]

    def load(self, saved: Saved, renamed: dict[str, str], learned: bool = True) -> None:
        """With `learned` false, take the counts and epochs but not the model."""
        fields, self.previous_label, tracks, model, correction = saved
        restore_fields(self, _STREAM_SAVED, fields)
        for track in self.tracks:
            if own := tracks.get(track.name) or tracks.get(renamed.get(track.name)):
                track.load(own)
            else:
                track.since = self.events
        if learned and model is not None and self.model is not None:
            self.model.load(model)
        if correction is not None and self.correction is not None:
            self.correction.load(correction)
        self.is_saved = True
