"""The sections that describe the statistics."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from onlinesci.section import Count, Name, Number, Positive, Scalar, Section, duration_ms

Fraction = Annotated[float, Meta(ge=0, le=1)]


class TaskConfig(Section, frozen=True):
    kind: Literal["regression", "classification", "testing"]
    alpha: Annotated[float, Meta(gt=0, lt=1)] = 0.1
    score: Name = "absolute"
    scale: Positive | None = None
    bound: Positive | None = None
    side: Literal["both", "lower", "upper"] = "both"
    positive: Scalar | None = None
    distance: Positive | None = None
    class_weights: dict[str, Fraction] | None = None
    partial_probabilities: bool = False
    label_at_least: Number | None = None
    label_at_most: Number | None = None
    max_classes: Count = 1

    def __post_init__(self) -> None:
        given = {
            "score": (self.score != "absolute", "regression"),
            "scale": (self.scale is not None, "regression"),
            "bound": (self.bound not in (None, 1), "regression"),
            "side": (self.side != "both", "regression"),
            "distance": (self.distance is not None, "regression"),
            "label_at_least": (self.label_at_least is not None, "regression"),
            "label_at_most": (self.label_at_most is not None, "regression"),
            "max_classes": (self.max_classes != 1, "classification"),
            "positive": (self.positive is not None, "testing"),
            "class_weights": (self.class_weights is not None, "classification"),
            "partial_probabilities": (self.partial_probabilities, "classification"),
        }
        for key, (is_given, kind) in given.items():
            if is_given and kind != self.kind:
                raise ValueError(f"task.{key} applies to {kind}, and task.kind is {self.kind!r}")
        low, high = self.label_at_least, self.label_at_most
        if low is not None and high is not None and low >= high:
            raise ValueError("task.label_at_least must be below task.label_at_most")


class SelectConfig(Section, frozen=True):
    rule: Name = "always"
    at_least: Number | None = None
    at_most: Number | None = None
    feature: Name | None = None
    one_of: list[Scalar] | None = None
    cooldown: str | None = None

    @property
    def cooldown_ms(self) -> int:
        return 0 if self.cooldown is None else duration_ms(self.cooldown, "select.cooldown", 0)

    @property
    def custom(self) -> bool:
        return ":" in self.rule

    def __post_init__(self) -> None:
        _ = self.cooldown_ms


class ThresholdConfig(Section, frozen=True):
    initial: Annotated[float, Meta(ge=-1e100, le=1e100)] | None = None
    step: Positive | None = None
    decay: Annotated[float, Meta(ge=0, le=1)] | None = None
    clock: Annotated[int, Meta(ge=0, le=10**15)] = 0
    floor: Annotated[float, Meta(ge=0, le=1e100)] = 0.0
    cap_step: bool = True

    @property
    def given(self) -> bool:
        """Whether the user chose the parameters, so that there is no tuning and no warm-up."""
        return (self.initial, self.step, self.decay, self.clock) != (None, None, None, 0)


class WarmupConfig(Section, frozen=True):
    labels: Annotated[Count, Meta(le=100_000)] | None = None
    holdout: Name | None = None


class RestartConfig(Section, frozen=True):
    on_freeze: bool = True
    on_change: bool = False


class BudgetConfig(Section, frozen=True):
    enabled: bool | None = None  # see `Spec.budgeted`
    errors: Annotated[float, Meta(gt=0, le=1e9)] = 5.0


class CorrectionConfig(Section, frozen=True):
    enabled: bool | None = None  # see `Spec.corrected`


class SelectionConfig(SelectConfig, frozen=True):
    """One of `[selections]`. What it leaves out, it has from the file's own sections."""

    alpha: Annotated[float, Meta(gt=0, lt=1)] | None = None
    threshold: ThresholdConfig | None = None
    budget: BudgetConfig | None = None


class Spec(Struct, frozen=True):
    """All that one selection's statistics depend on."""

    task: TaskConfig
    select: SelectConfig = SelectConfig()
    threshold: ThresholdConfig = ThresholdConfig()
    warmup: WarmupConfig = WarmupConfig()
    restart: RestartConfig = RestartConfig()
    budget: BudgetConfig = BudgetConfig()
    correction: CorrectionConfig = CorrectionConfig()
    quantiles: bool = False  # each forecast brings its own interval
    features_by_name: bool = False  # `Covariate.feature` has several rules' features

    @property
    def budgeted(self) -> bool:
        enabled = self.budget.enabled
        return not self.threshold.given if enabled is None else enabled

    @property
    def corrected(self) -> bool:
        """Whether a set may carry a corrected centre."""
        if self.correction.enabled is not None:
            return self.correction.enabled
        return self.learns_scale and not self.quantiles and not self.threshold.given

    @property
    def learns_scale(self) -> bool:
        return self.task.kind == "regression" and self.task.scale is None

    @property
    def budget_tunes(self) -> bool:
        """Whether the threshold is ours to choose, with the budget to answer for it."""
        return self.budgeted and not self.threshold.given
