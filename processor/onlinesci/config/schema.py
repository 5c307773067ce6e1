"""The whole configuration, and the sections that describe the plumbing."""

from typing import Annotated, Literal

from msgspec import Meta, field

from onlinesci import limits
from onlinesci.config.method import (
    DEFAULT_BOUND,
    BudgetConfig,
    CorrectionConfig,
    RestartConfig,
    SelectConfig,
    TaskConfig,
    ThresholdConfig,
    WarmupConfig,
)
from onlinesci.config.model import ModelConfig
from onlinesci.config.section import Count, Name, Positive, Scalar, Section, duration_ms
from onlinesci.config.table import TableConfig

Names = Annotated[list[Name], Meta(min_length=1)]


class KafkaConfig(Section, frozen=True):
    bootstrap_servers: Name = "localhost:9092"
    group_id: Name = "onlinesci"
    client: dict[str, Scalar] = field(default_factory=dict)
    connect_timeout_s: Positive = 10.0
    commit_interval_ms: Count = 500
    replication_factor: Count | None = None

    def __repr__(self) -> str:
        return f"KafkaConfig({self.bootstrap_servers!r}, {self.group_id!r}, ...)"  # no secrets


class TopicsConfig(Section, frozen=True):
    covariates: Name = "covariates"
    labels: Name = "labels"
    output: Name = "prediction-sets"
    dead_letters: Name | None = None
    outcomes: Name | None = None
    state: Name | None = None
    journal: Name | None = None


class FieldsConfig(Section, frozen=True):
    id: Name | Names = "event_id"
    time: Name = "time"
    stream: Name = "stream"
    label: Name = "label"
    prediction: Name = "prediction"
    scale: Name = "scale"
    probabilities: Name | Names = "probabilities"
    probability: Name = "probability"
    features: Name | Names = "features"
    label_id: Name | Names | None = None
    label_time: Name | None = None
    lower: Name | None = None
    upper: Name | None = None

    def __post_init__(self) -> None:
        if (self.lower is None) != (self.upper is None):
            raise ValueError("fields.lower and fields.upper go together: give both, or neither")


class FormatConfig(Section, frozen=True):
    envelope: Literal["none", "debezium"] = "none"
    output: Literal["json", "json_schema", "avro"] = "json"


class RegistryConfig(Section, frozen=True):
    url: Name
    client: dict[str, Scalar] = field(default_factory=dict)

    def __repr__(self) -> str:
        return "RegistryConfig(...)"  # the URL can hold a password too


class JoinConfig(Section, frozen=True):
    label_timeout: str = "7d"
    clock: Literal["record", "field"] = "record"
    max_future: str | None = None
    repartition: bool = False

    @property
    def label_timeout_ms(self) -> int:
        return duration_ms(self.label_timeout, "join.label_timeout")

    @property
    def max_future_ms(self) -> int:
        default = "1h" if self.clock == "record" else "3d"
        return duration_ms(self.max_future or default, "join.max_future")

    def __post_init__(self) -> None:
        _ = self.label_timeout_ms, self.max_future_ms


class LimitsConfig(Section, frozen=True):
    streams: Count = limits.STREAMS
    pending: Count = limits.PENDING
    parked: Count = limits.PARKED
    duplicate_window: Count = limits.DUPLICATE_WINDOW
    metric_streams: Count = limits.METRIC_STREAMS


class MetricsConfig(Section, frozen=True):
    port: Annotated[int, Meta(ge=0, le=65535)] = 9464
    host: Name = "127.0.0.1"


class LogConfig(Section, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class Config(Section, frozen=True):
    task: TaskConfig
    select: SelectConfig = SelectConfig()
    threshold: ThresholdConfig = ThresholdConfig()
    warmup: WarmupConfig = WarmupConfig()
    restart: RestartConfig = RestartConfig()
    budget: BudgetConfig = BudgetConfig()
    correction: CorrectionConfig = CorrectionConfig()
    model: ModelConfig | None = None
    kafka: KafkaConfig = field(default_factory=KafkaConfig)
    topics: TopicsConfig = TopicsConfig()
    fields: FieldsConfig = FieldsConfig()
    format: FormatConfig = FormatConfig()
    registry: RegistryConfig | None = None
    table: TableConfig = field(default_factory=TableConfig)
    join: JoinConfig = JoinConfig()
    limits: LimitsConfig = LimitsConfig()
    metrics: MetricsConfig = MetricsConfig()
    log: LogConfig = LogConfig()

    @property
    def bound(self) -> float:
        """B: at or above it a set is the whole space, or nothing is selected."""
        task = self.task
        in_scales = task.kind == "regression" and task.score == "absolute"
        if in_scales and self.select.rule != "by_prediction":
            return task.bound or DEFAULT_BOUND
        return 1.0

    @property
    def budgeted(self) -> bool:
        enabled = self.budget.enabled
        return not self.threshold.given if enabled is None else enabled

    @property
    def corrected(self) -> bool:
        """Whether a set may carry a corrected centre."""
        if self.correction.enabled is not None:
            return self.correction.enabled
        task = self.task
        learned = task.kind == "regression" and task.scale is None and self.fields.lower is None
        return learned and not self.threshold.given

    def reads(self) -> dict[str, bool]:
        """The optional attributes of `Covariate` that are read, and whether each is required."""
        wanted: dict[str, bool] = {}
        if self.model is not None:
            if self.model.uses_features:
                wanted["features"] = True
        elif self.task.kind == "classification":
            wanted["probabilities"] = True
        elif self.task.kind == "testing":
            wanted["probability"] = True
        elif self.fields.lower is not None:
            wanted.update(prediction=False, lower=True, upper=True)
        elif self.select.rule == "by_prediction":
            wanted.update(prediction=False, probability=False)
        else:
            wanted["prediction"] = True
        if self.task.kind == "regression" and self.task.scale is None:
            wanted["scale"] = False
        if self.select.rule == "feature":
            wanted["feature"] = True
        if self.select.custom:
            wanted.setdefault("features", False)
        return wanted

    def __post_init__(self) -> None:
        task, select = self.task, self.select
        if task.kind != "regression" and select.rule not in ("always", "feature"):  # noqa: SIM102
            if not select.custom:
                raise ValueError(f"select.rule {select.rule!r} applies to regression only")
        if select.rule == "max_width" and task.side != "both":
            raise ValueError('the max_width rule needs two-sided sets: task.side = "both"')
        if select.rule in ("beyond", "by_prediction"):
            side = "lower" if select.at_least is not None else "upper"
            if task.side not in ("both", side):
                raise ValueError(f"this {select.rule} rule gives {side} bounds: drop task.side")
        if (self.threshold.initial or 0) >= self.bound:
            raise ValueError(f"threshold.initial must be below the score's bound, {self.bound:g}")
        if self.format.output != "json" and self.registry is None:
            raise ValueError(f"format.output = {self.format.output!r} needs registry.url")
        if self.model is not None:
            self.model.check_task(task.kind)
