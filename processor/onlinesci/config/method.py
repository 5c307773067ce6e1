"""The sections that describe the statistics."""

from typing import Annotated, Literal

from msgspec import Meta

from onlinesci.config.section import Count, Name, Number, Positive, Scalar, Section, duration_ms

Fraction = Annotated[float, Meta(ge=0, le=1)]

RULES = (
    "always",
    "prediction",
    "previous_label",
    "feature",
    "max_width",
    "beyond",
    "by_prediction",
)
DEFAULT_BOUND = 1000.0


class TaskConfig(Section, frozen=True):
    kind: Literal["regression", "classification", "testing"]
    alpha: Annotated[float, Meta(gt=0, lt=1)] = 0.1
    score: Literal["absolute", "gaussian"] = "absolute"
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
            "positive": (self.positive is not None, "testing"),
            "class_weights": (self.class_weights is not None, "classification"),
            "partial_probabilities": (self.partial_probabilities, "classification"),
        }
        for key, (is_given, kind) in given.items():
            if is_given and kind != self.kind:
                raise ValueError(f"task.{key} applies to {kind}, and task.kind is {self.kind!r}")
        if self.score == "gaussian" and self.bound not in (None, 1):
            raise ValueError("task.bound is always 1 under the gaussian score: leave it out")


class SelectConfig(Section, frozen=True):
    rule: Name = "always"
    at_least: Number | None = None
    at_most: Number | None = None
    feature: Name | None = None
    one_of: list[Scalar] | None = None
    cooldown: str | None = None

    @property
    def cooldown_ms(self) -> int:
        return duration_ms(self.cooldown, "select.cooldown") if self.cooldown is not None else 0

    @property
    def custom(self) -> bool:
        return ":" in self.rule

    def __post_init__(self) -> None:
        rule = self.rule
        ends = (self.at_least is not None) + (self.at_most is not None)
        if rule not in RULES and not self.custom:
            raise ValueError(
                f"select.rule is {rule!r}; use one of {', '.join(RULES)}, "
                "or an import path such as 'package.module:function'"
            )
        if rule != "feature" and (self.feature is not None or self.one_of is not None):
            raise ValueError('select.feature and select.one_of need select.rule = "feature"')
        if rule == "always" or self.custom:
            if ends:
                raise ValueError(f"select.rule {rule!r} takes no select.at_least or at_most")
        elif rule == "feature":
            if self.feature is None or bool(ends) == bool(self.one_of):
                raise ValueError(
                    "the feature rule needs select.feature, and either select.one_of or a range "
                    "(select.at_least, select.at_most)"
                )
        elif rule == "max_width":
            if self.at_least is not None or self.at_most is None or self.at_most <= 0:
                raise ValueError("the max_width rule needs a positive select.at_most, alone")
        elif rule in ("beyond", "by_prediction"):
            if ends != 1:
                raise ValueError(f"the {rule} rule needs one of select.at_least and select.at_most")
        elif not ends:
            raise ValueError(f"the {rule} rule needs select.at_least, select.at_most or both")
        if self.at_least is not None and self.at_most is not None and self.at_least > self.at_most:
            raise ValueError("select.at_least is above select.at_most, so nothing can be selected")


class ThresholdConfig(Section, frozen=True):
    initial: Annotated[float, Meta(ge=0, le=1e100)] | None = None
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
    enabled: bool | None = None  # see `Config.budgeted`
    errors: Annotated[float, Meta(gt=0, le=1e9)] = 5.0


class CorrectionConfig(Section, frozen=True):
    enabled: bool | None = None  # see `Config.corrected`
