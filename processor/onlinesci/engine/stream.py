"""One stream of one partition: its threshold, its learned scale and its model."""

from typing import Any, Final

from onlinesci.config import Config
from onlinesci.engine.status import StreamStatus, count, ratio
from onlinesci.method.aci import Aci
from onlinesci.method.calibrator import Calibrator
from onlinesci.method.saving import restore_fields, save_fields
from onlinesci.method.tasks import Task
from onlinesci.models.base import Model
from onlinesci.records import LabelValue

_SCALE_LABELS: Final = 48  # a plain mean at first, then a half-life of 24 labels
_SCALE_WEIGHT: Final = 1 - 0.5 ** (1 / 24)
_WILD: Final = 1000.0  # a residual counts for at most this many times σ + |μ|
_LEAST_SCALE: Final = 1e-100
_SAVED: Final = (
    "events", "labelled", "unlabelled", "previous_number", "scale", "scale_labels",
    "bounded_sets", "width_sum", "unbounded_sets", "holdout_events",
)  # fmt: skip


class Stream:
    def __init__(
        self, name: str, index: int, config: Config, task: Task, model: Model | None
    ) -> None:
        self.name = name
        self.index = index
        self.calibrator = Calibrator(config, task)
        self.model = model
        self.aci: Aci | None = None
        self.events = 0
        self.labelled = 0
        self.unlabelled = 0
        self.previous_label: LabelValue | None = None  # of the latest event that has one
        self.previous_number = 0
        self.scale = 0.0  # the mean of |y − μ|; 0 until the first label
        self.scale_labels = 0
        self.bounded_sets = 0
        self.width_sum = 0.0
        self.unbounded_sets = 0
        self.holdout_events = 0  # the model numbers the stream's events after these
        self.saved_events = 0
        self.saved_revision = -1

    def revision(self) -> int:
        """Goes up with every change."""
        return self.events + self.labelled + self.unlabelled

    def learn_scale(self, prediction: float, label: float) -> None:
        residual = abs(label - prediction)
        scale = self.scale
        if self.scale_labels < _SCALE_LABELS:
            self.scale_labels += 1
            scale += (residual - scale) / self.scale_labels
        else:
            if residual > _WILD * scale > _WILD * _LEAST_SCALE:
                residual = min(residual, _WILD * (scale + abs(prediction)))
            scale += (residual - scale) * _SCALE_WEIGHT
        self.scale = scale if scale > _LEAST_SCALE else _LEAST_SCALE

    def status(self, partition: int) -> StreamStatus:
        c = self.calibrator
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
            alpha=c.alpha,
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
            frozen=c.frozen,
            below_critical_level=c.critical,
            bounded_sets=self.bounded_sets,
            width_sum=self.width_sum,
            unbounded_sets=self.unbounded_sets,
            model_version=None if self.model is None else self.model.version,
            aci_fcp=None if self.aci is None else ratio(self.aci.errors, self.aci.settled),
        )

    def save(self, full: bool) -> list[Any]:
        self.saved_events, self.saved_revision = self.events, self.revision()
        model = None if self.model is None or self.model.shared else self.model.save(full)
        return [save_fields(self, _SAVED), self.previous_label, self.calibrator.save(full), model]

    def load(self, saved: list[Any], learned: bool = True) -> None:
        """With `learned` false, take the counts and epochs but not the model."""
        fields, self.previous_label, calibrator, model = saved
        restore_fields(self, _SAVED, fields)
        self.calibrator.load(calibrator)
        if learned and model is not None and self.model is not None:
            self.model.load(model)
        self.saved_events, self.saved_revision = self.events, self.revision()
