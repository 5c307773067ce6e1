"""The whole configuration, and the sections that describe the plumbing."""

from typing import Annotated, Literal

from msgspec import Meta, field

from onlinesci import limits
from onlinesci.config.model import ModelConfig
from onlinesci.config.table import TableConfig
from onlinesci.method.rules import make_rule
from onlinesci.method.settings import (
    BudgetConfig,
    CorrectionConfig,
    RestartConfig,
    SelectConfig,
    Spec,
    TaskConfig,
    ThresholdConfig,
    WarmupConfig,
)
from onlinesci.section import Count, Name, Positive, Scalar, Section, duration_ms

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

    def specs(self) -> dict[str, Spec]:
        """By the selection's name, which is empty for `[select]`."""
        shared = self.warmup, self.restart, self.budget, self.correction
        quantiles = self.fields.lower is not None
        return {"": Spec(self.task, self.select, self.threshold, *shared, quantiles)}

    @property
    def bound(self) -> float:
        """B: at or above it a set is the whole space, or nothing is selected."""
        return make_rule(self.specs()[""]).score.bound

    @property
    def budgeted(self) -> bool:
        return any(spec.budgeted for spec in self.specs().values())

    @property
    def corrected(self) -> bool:
        """Whether a set may carry a corrected centre."""
        return any(spec.corrected for spec in self.specs().values())

    def reads(self) -> dict[str, bool]:
        """The optional attributes of `Covariate` that are read, and whether each is required."""
        wanted: dict[str, bool] = {}
        ruled = make_rule(self.specs()[""]).reads
        if self.model is not None:
            if self.model.uses_features:
                wanted["features"] = True
        elif self.task.kind == "classification":
            wanted["probabilities"] = True
        elif self.task.kind == "testing":
            wanted["probability"] = True
        elif self.fields.lower is not None:
            wanted.update(prediction=False, lower=True, upper=True)
        else:
            wanted["prediction"] = ruled.get("prediction", True)
            wanted |= {"probability": False} if "probability" in ruled else {}
        if self.task.kind == "regression" and self.task.scale is None:
            wanted["scale"] = False
        return {name: ruled[name] for name in ("feature", "features") if name in ruled} | wanted

    def __post_init__(self) -> None:
        for spec in self.specs().values():
            make_rule(spec)
        if self.model is not None and self.fields.lower is not None:
            raise ValueError("fields.lower and fields.upper give the forecast, so drop [model]")
        if self.task.kind != "regression" and self.fields.lower is not None:
            raise ValueError("fields.lower and fields.upper apply to regression")
        if self.format.output != "json" and self.registry is None:
            raise ValueError(f"format.output = {self.format.output!r} needs registry.url")
        if self.model is not None:
            self.model.check_task(self.task.kind)
