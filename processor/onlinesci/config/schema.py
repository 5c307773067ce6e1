"""The whole configuration, and the sections that describe the plumbing."""

import re
from typing import Annotated, Literal

from msgspec import Meta, field, structs
from msgspec.structs import replace

from onlinesci import limits
from onlinesci.config.alerts import AlertsConfig
from onlinesci.config.model import ModelConfig
from onlinesci.config.table import TableConfig
from onlinesci.method.rules import make_rule
from onlinesci.method.settings import (
    BudgetConfig,
    CorrectionConfig,
    RestartConfig,
    SelectConfig,
    SelectionConfig,
    Spec,
    TaskConfig,
    ThresholdConfig,
    WarmupConfig,
)
from onlinesci.records import LabelValue, class_name
from onlinesci.section import Count, Name, Positive, Scalar, Section, duration_ms

Names = Annotated[list[Name], Meta(min_length=1)]


class KafkaConfig(Section, frozen=True):
    bootstrap_servers: Name = "localhost:9092"
    group_id: Name = "onlinesci"
    client: dict[str, Scalar] = field(default_factory=dict)
    connect_timeout_s: Positive = 10.0
    commit_interval_ms: Count = 500
    replication_factor: Count | None = None
    token_source: Name | None = None  # "aws-msk-iam", or the import path of a function
    aws_region: Name | None = None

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
    time: Name | Annotated[list[Name], Meta(min_length=2, max_length=2)] = "time"
    stream: Name | Names = "stream"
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
    join_on: Name | Names | None = None
    role: Name | None = None  # on one topic: what tells a label from a covariate

    @property
    def label_key(self) -> str | list[str]:
        """Where a label's id is."""
        return self.label_id or self.join_on or self.id

    def __post_init__(self) -> None:
        if (self.lower is None) != (self.upper is None):
            raise ValueError("fields.lower and fields.upper go together: give both, or neither")


class FormatConfig(Section, frozen=True):
    envelope: Literal["none", "debezium"] = "none"
    output: str = "json"  # one of `formats.codecs.CODECS`, which checks it
    batched: bool = False
    covariate_role: Scalar | None = None  # the values of `fields.role`
    label_role: Scalar | None = None
    descriptor: Name | None = None  # a file, for Protobuf with no registry
    covariate_message: Name | None = None
    label_message: Name | None = None
    layout: Literal["nested", "flat"] = "nested"  # of sets and outcomes

    def __post_init__(self) -> None:
        structs.force_setattr(self, "output", self.output.strip().lower())
        if bool(self.descriptor) != bool(self.covariate_message or self.label_message):
            raise ValueError(
                "format.descriptor goes with format.covariate_message, format.label_message or both"
            )
        if self.layout == "flat" and self.output not in ("json", "avro"):
            raise ValueError('format.layout = "flat" needs format.output "json" or "avro"')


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
    missing_label: Scalar | None = None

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
    stream_idle: str | None = None

    @property
    def stream_idle_ms(self) -> int:
        idle = self.stream_idle
        return 0 if idle is None else duration_ms(idle, "limits.stream_idle")

    def __post_init__(self) -> None:
        _ = self.stream_idle_ms


class CacheConfig(Section, frozen=True):
    directory: Name | None = None
    in_memory: Count = limits.YOUNG


class MetricsConfig(Section, frozen=True):
    port: Annotated[int, Meta(ge=0, le=65535)] = 9464
    host: Name = "127.0.0.1"


class LogConfig(Section, frozen=True):
    level: Literal["debug", "info", "warning", "error"] = "info"
    format: Literal["text", "json"] = "text"


class Config(Section, frozen=True):
    task: TaskConfig
    select: SelectConfig = SelectConfig()
    selections: dict[str, SelectionConfig] = field(default_factory=dict)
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
    cache: CacheConfig = CacheConfig()
    metrics: MetricsConfig = MetricsConfig()
    log: LogConfig = LogConfig()
    alerts: AlertsConfig = field(default_factory=AlertsConfig)

    def specs(self) -> dict[str, Spec]:
        """By the selection's name, which is empty for `[select]`."""
        shared = Spec(
            self.task, self.select, self.threshold, self.warmup, self.restart, self.budget,
            self.correction, self.fields.lower is not None, len(self.rule_features) > 1,
        )  # fmt: skip
        return {name: _own(shared, one) for name, one in self.selections.items()} or {"": shared}

    def selects(self) -> list[SelectConfig]:
        return [*self.selections.values()] or [self.select]

    @property
    def rule_features(self) -> list[str]:
        """The fields that rules look at. `Covariate.feature` is the one, or a dict of several."""
        return list(dict.fromkeys(one.feature for one in self.selects() if one.feature is not None))

    @property
    def has_custom_rule(self) -> bool:
        return any(one.custom for one in self.selects())

    @property
    def has_cooldown(self) -> bool:
        return any(one.cooldown_ms for one in self.selects())

    def without_cooldowns(self) -> "Config":
        selections = {name: replace(one, cooldown=None) for name, one in self.selections.items()}
        return replace(self, select=replace(self.select, cooldown=None), selections=selections)

    @property
    def one_topic(self) -> bool:
        return self.topics.covariates == self.topics.labels

    @property
    def missing_label(self) -> LabelValue | None:
        value = self.join.missing_label
        if value is None or self.task.kind != "regression":
            return None if value is None else class_name(value)
        if isinstance(value, str | bool) or not abs(value) <= limits.MAGNITUDE:
            raise ValueError(f"it is {value!r}, and a regression label is a finite number")
        return float(value)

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
        rules = [make_rule(spec).reads for spec in self.specs().values()]
        ruled = {name: needed for reads in rules for name, needed in reads.items()}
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
            wanted["prediction"] = any(reads.get("prediction", True) for reads in rules)
            wanted |= {"probability": False} if "probability" in ruled else {}
        if self.task.kind == "regression" and self.task.scale is None:
            wanted["scale"] = False
        return {name: ruled[name] for name in ("feature", "features") if name in ruled} | wanted

    def __post_init__(self) -> None:
        if self.selections and self.select != SelectConfig():
            raise ValueError("give [select] or [selections], not both")
        for name in self.selections:
            if not re.fullmatch(r"[\w-]{1,64}", name):
                raise ValueError(
                    f"{name!r} cannot name a selection: use up to 64 letters, digits, _ and -"
                )
        for name, spec in self.specs().items():
            try:
                score = make_rule(spec).score
            except ValueError as error:
                raise ValueError(f"[selections.{name}]: {error}" if name else error) from None
        try:
            if (missing := self.missing_label) is not None:
                score.known(missing)
        except ValueError as error:
            raise ValueError(f"join.missing_label cannot be a label: {error}") from None
        if self.model is not None and self.fields.lower is not None:
            raise ValueError("fields.lower and fields.upper give the forecast, so drop [model]")
        if self.task.kind != "regression" and self.fields.lower is not None:
            raise ValueError("fields.lower and fields.upper apply to regression")
        if self.format.output != "json" and self.registry is None:
            raise ValueError(f"format.output = {self.format.output!r} needs registry.url")
        if self.model is not None:
            self.model.check_task(self.task.kind)
        self._check_roles()

    def _check_roles(self) -> None:
        given = self.format.covariate_role, self.format.label_role
        roles = [class_name(role) for role in given if role is not None]
        keys = "format.covariate_role and format.label_role"
        if self.fields.role is None:
            if roles:
                raise ValueError(f"{keys} are values of a field: name it in fields.role")
        elif self.one_topic and len(set(roles)) < 2:
            raise ValueError(f"on one topic, fields.role needs two different values: {keys}")
        elif not roles:
            raise ValueError(f"fields.role needs its values: one or both of {keys}")


def _own(shared: Spec, selection: SelectionConfig) -> Spec:
    select = SelectConfig(*(getattr(selection, key) for key in SelectConfig.__struct_fields__))
    budget = selection.budget or shared.budget
    if budget.enabled is None:
        budget = replace(budget, enabled=shared.budget.enabled)
    task = replace(shared.task, alpha=selection.alpha or shared.task.alpha)
    threshold = selection.threshold or shared.threshold
    return replace(shared, task=task, select=select, threshold=threshold, budget=budget)
