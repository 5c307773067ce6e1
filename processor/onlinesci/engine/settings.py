"""The settings that give a checkpoint its meaning, and what a change to each one does."""

from typing import Any

import msgspec

from onlinesci.config import Config, make_config
from onlinesci.engine.setup import Setup

Settings = dict[str, Any]
"""Values by dotted key. Paths, addresses and secrets are never among them."""

_SECTIONS = (
    "task",
    "select",
    "threshold",
    "warmup",
    "restart",
    "budget",
    "correction",
    "model",
    "fields",
    "join",
    "limits",
)
_LEFT_OUT = ("model.file", "warmup.holdout", "limits.metric_streams", "budget.enabled")

_BY_DEFAULT = "on by default"  # unlike `true`, it leaves a covariate's own scale alone
_IMPORT_PATHS = ("select.rule", "model.kind", "model.estimator")
_INPUTS = ("topics.covariates", "topics.labels", "join.repartition", "kafka.group_id")

_FROM_NOW_ON = (
    "threshold.initial", "warmup.", "restart.", "limits.", "join.label_timeout", "join.max_future",
    "fields.time", "fields.label_time", "fields.label_id", "task.partial_probabilities",
    "budget.errors", "select.cooldown",
)  # fmt: skip
_NEW_EPOCH = ("task.alpha", "threshold.", "budget.enabled")
_NEW_SCORES = (
    "select.at_least", "select.at_most", "select.one_of",
    "fields.prediction", "fields.scale", "fields.probabilities", "fields.probability",
    "fields.label", "correction.enabled", "task.label_at_least", "task.label_at_most",
)  # fmt: skip


def settings_of(setup: Setup) -> Settings:
    """Only what differs from its default, so that a release can add a key and old state opens."""
    config = setup.config
    settings: Settings = {}
    for name in _SECTIONS:
        section = getattr(config, name)
        for field in msgspec.structs.fields(section) if section else ():
            value = getattr(section, field.name)
            default = field.default_factory() if callable(field.default_factory) else field.default
            if value != default and f"{name}.{field.name}" not in _LEFT_OUT:
                settings[f"{name}.{field.name}"] = msgspec.to_builtins(value)
    # These are kept by their effect, so that spelling out a default is no change.
    settings["task.alpha"] = config.task.alpha
    settings["task.bound"] = config.bound
    settings.pop("correction.enabled", None)
    if config.budgeted:
        settings["budget.enabled"] = True
    if config.corrected:
        settings["correction.enabled"] = config.correction.enabled or _BY_DEFAULT
    settings["topics.covariates"] = config.topics.covariates
    settings["topics.labels"] = config.topics.labels
    if config.join.repartition:  # the offsets are those of the group's own internal topics
        settings["kafka.group_id"] = config.kafka.group_id
    if setup.models is not None and setup.models.fingerprint:
        settings["model.file"] = setup.models.fingerprint
    return dict(sorted(settings.items()))


class Changes:
    """How the settings now differ from those of a checkpoint."""

    def __init__(self, before: Settings, now: Settings) -> None:
        self.before, self.now = before, now
        self.keys = sorted(key for key in {*before, *now} if before.get(key) != now.get(key))
        weighty = [key for key in self.keys if not key.startswith(_FROM_NOW_ON)]
        self.new_epoch = bool(weighty) or ("threshold.initial" in now) != (
            "threshold.initial" in before
        )
        self.other_inputs = any(key in _INPUTS for key in self.keys)
        self.new_scores = any(key in _NEW_SCORES for key in weighty)
        self.refused = [k for k in weighty if not (k.startswith(_NEW_EPOCH) or k in _NEW_SCORES)]

    def describe(self, keys: list[str]) -> str:
        def value(settings: Settings, key: str) -> str:
            return repr(settings[key]) if key in settings else "unset"

        return "; ".join(f"{k} was {value(self.before, k)}, now {value(self.now, k)}" for k in keys)


def config_under(config: Config, changes: Changes) -> Config:
    """The configuration with the checkpoint's settings, as far as those can give it.

    A file or an import path is never taken from a checkpoint, so one that differs still does.
    """
    before = changes.before
    sections = {name: table for name, table in msgspec.to_builtins(config).items() if table}
    for key in changes.keys:
        name, field = key.split(".")
        is_code = key in _IMPORT_PATHS and ":" in str(before.get(key))
        if name in _SECTIONS and key != "model.file" and not is_code:
            table = sections.setdefault(name, {})
            table.pop(field, None)
            table |= {field: before[key]} if key in before else {}
    for name in ("budget", "correction"):
        enabled = before.get(f"{name}.enabled", False)
        sections[name]["enabled"] = None if enabled == _BY_DEFAULT else enabled
    if "model.kind" not in before:
        sections.pop("model", None)
    return make_config(sections)
