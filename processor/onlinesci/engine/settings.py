"""The settings that give a checkpoint its meaning, and what a change to each one does."""

from typing import Any

import msgspec
from msgspec import Struct

from onlinesci.config import Config, make_config
from onlinesci.engine.setup import Setup
from onlinesci.method.course import Method

Settings = dict[str, Any]
"""Values by dotted key. Paths, addresses and secrets are never among them.

Those of a named selection have `selections.NAME.` before the key that they have under `[select]`.
"""

_SHARED = ("task", "warmup", "restart", "model", "fields", "join", "limits")
_LEFT_OUT = (
    "model.file", "warmup.holdout", "limits.metric_streams",
    "task.alpha", "task.bound", "budget.enabled",  # kept by their effect
)  # fmt: skip
_OWN = ("select.", "threshold.", "budget.", "correction.", "task.alpha", "task.bound")

_OF_TIMES = ("table.timezone", "table.hour_ending", "table.date_order")
_BY_DEFAULT = "on by default"  # unlike `true`, it leaves a covariate's own scale alone
_IMPORT_PATHS = ("select.rule", "model.kind", "model.estimator")
_INPUTS = ("topics.covariates", "topics.labels", "join.repartition", "kafka.group_id")

_FROM_NOW_ON = (
    "threshold.initial", "warmup.", "restart.", "limits.", "join.label_timeout", "join.max_future",
    "fields.time", "fields.label_time", "fields.label_id", "task.partial_probabilities",
    "budget.errors", "select.cooldown", "join.missing_label", "fields.role", "format.",
    "table.",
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
    for name in _SHARED:
        settings |= _given(name, getattr(config, name))
    for name, method in setup.methods.items():
        settings |= {_prefix(name) + key: value for key, value in _own(method).items()}
    # An audit must read the records as the worker did.
    reading = _given("format", config.format).items()
    unread = "format.envelope", "format.output", "format.layout"
    settings |= {k: v for k, v in reading if k not in unread}
    if not isinstance(config.fields.time, str):  # a date and an hour, read as in a table
        settings |= {k: v for k, v in _given("table", config.table).items() if k in _OF_TIMES}
    settings["topics.covariates"] = config.topics.covariates
    settings["topics.labels"] = config.topics.labels
    if config.join.repartition:  # the offsets are those of the group's own internal topics
        settings["kafka.group_id"] = config.kafka.group_id
    if setup.models is not None and setup.models.fingerprint:
        settings["model.file"] = setup.models.fingerprint
    return dict(sorted(settings.items()))


def _own(method: Method) -> Settings:
    spec = method.spec
    own = _given("select", spec.select) | _given("threshold", spec.threshold)
    own |= _given("budget", spec.budget)
    # These are kept by their effect, so that spelling out a default is no change.
    own |= {"task.alpha": method.alpha, "task.bound": method.score.bound}
    if spec.budgeted:
        own["budget.enabled"] = True
    if spec.corrected:
        own["correction.enabled"] = spec.correction.enabled or _BY_DEFAULT
    return own


def _given(name: str, section: Struct | None) -> Settings:
    given = {}
    for field in msgspec.structs.fields(section) if section else ():
        value = getattr(section, field.name)
        default = field.default_factory() if callable(field.default_factory) else field.default
        if value != default and f"{name}.{field.name}" not in _LEFT_OUT:
            given[f"{name}.{field.name}"] = msgspec.to_builtins(value)
    return given


def _prefix(selection: str) -> str:
    return f"selections.{selection}." if selection else ""


def _split(settings: Settings) -> tuple[Settings, dict[str, Settings]]:
    """What all selections share, and each one's own."""
    shared: Settings = {}
    own: dict[str, Settings] = {}
    for key, value in settings.items():
        if key.startswith("selections."):
            _, name, rest = key.split(".", 2)
            own.setdefault(name, {})[rest] = value
        else:
            (own.setdefault("", {}) if key.startswith(_OWN) else shared)[key] = value
    return shared, own


def _differing(before: Settings, now: Settings) -> list[str]:
    return sorted(key for key in {*before, *now} if before.get(key) != now.get(key))


class Changes:
    """How the settings now differ from those of a checkpoint."""

    def __init__(self, before: Settings, now: Settings) -> None:
        self.before, self.now = before, now
        self.keys = _differing(before, now)
        self.other_inputs = any(key in _INPUTS for key in self.keys)
        (shared_before, own_before), (shared_now, own_now) = _split(before), _split(now)
        self.renamed = _renamed(own_before, own_now)  # the old name, by the new one
        self.gone = [name for name in own_before if name not in own_now]  # removed or renamed
        self.new_epochs: dict[str, bool] = {}  # by selection: whether its scores change too
        shared = _weighty(_differing(shared_before, shared_now))
        self.refused = _refused(shared)
        for name, own in own_now.items():
            if (old := own_before.get(self.renamed.get(name, name))) is not None:
                weighty = _weighty(_differing(old, own))
                self.refused += [_prefix(name) + key for key in _refused(weighty)]
                if (
                    weighty
                    or shared
                    or ("threshold.initial" in own) != ("threshold.initial" in old)
                ):
                    self.new_epochs[name] = any(key in _NEW_SCORES for key in weighty + shared)

    def describe(self, keys: list[str]) -> str:
        def value(settings: Settings, key: str) -> str:
            return repr(settings[key]) if key in settings else "unset"

        def named(key: str) -> str:
            is_own = key.startswith("selections.")
            return key.replace(".select.", ".").replace(".task.", ".") if is_own else key

        return "; ".join(
            f"{named(key)} was {value(self.before, key)}, now {value(self.now, key)}"
            for key in keys
        )


def _weighty(keys: list[str]) -> list[str]:
    return [key for key in keys if not key.startswith(_FROM_NOW_ON)]


def _refused(weighty: list[str]) -> list[str]:
    return [key for key in weighty if not (key.startswith(_NEW_EPOCH) or key in _NEW_SCORES)]


def _renamed(before: dict[str, Settings], now: dict[str, Settings]) -> dict[str, str]:
    """A new selection that has the very rule of one that has gone is that one, renamed."""

    def rule(own: Settings) -> Settings:
        return {k: v for k, v in own.items() if k.startswith("select.") or k == "task.bound"}

    renamed = {}
    gone = [name for name in before if name not in now]
    for name in (name for name in now if name not in before):
        alike = [old for old in gone if rule(before[old]) == rule(now[name])]
        if alike:
            renamed[name] = next((old for old in alike if before[old] == now[name]), alike[0])
            gone.remove(renamed[name])
    return renamed


def config_under(config: Config, changes: Changes) -> Config:
    """The configuration with the checkpoint's settings, as far as those can give it.

    A file or an import path is never taken from a checkpoint, so one that differs still does.
    """
    (shared, own), (shared_now, own_now) = _split(changes.before), _split(changes.now)
    sections = {name: table for name, table in msgspec.to_builtins(config).items() if table}
    for key in _differing(shared, shared_now):
        name, field = key.split(".")
        is_given = name in (*_SHARED, "format", "table") and key != "model.file"
        if is_given and not _is_code(key, shared):
            table = sections.setdefault(name, {})
            table.pop(field, None)
            table |= {field: shared[key]} if key in shared else {}
    if "model.kind" not in shared:
        sections.pop("model", None)

    rules = {name: settings.get("select.rule", "always") for name, settings in own_now.items()}
    tables = {name: _tables(settings) for name, settings in own.items()}
    for name, settings in own.items():
        if _is_code("select.rule", settings) and settings["select.rule"] not in rules.values():
            tables[name]["select"]["rule"] = rules.get(name, "always")
    corrections = [settings.get("correction.enabled", False) for settings in own.values()]
    enabled = True if True in corrections else None if any(corrections) else False
    sections |= {"select": {}, "threshold": {}, "budget": {}, "correction": {"enabled": enabled}}
    sections.pop("selections", None)
    bounds = [one["task"]["bound"] for one in tables.values() if one["task"]["bound"] != 1]
    sections["task"]["bound"] = bounds[0] if bounds else 1
    if "" in tables:
        sections["task"]["alpha"] = tables[""].pop("task")["alpha"]
        return make_config(sections | tables[""])
    selections = {
        name: one.pop("select") | {"alpha": one.pop("task")["alpha"]} | one
        for name, one in tables.items()
    }
    return make_config(sections | {"selections": selections})


def _is_code(key: str, settings: Settings) -> bool:
    return key in _IMPORT_PATHS and ":" in str(settings.get(key))


def _tables(own: Settings) -> dict[str, Settings]:
    tables: dict[str, Settings] = {"select": {}, "threshold": {}, "budget": {"enabled": False}}
    for key, value in own.items():
        name, field = key.split(".")
        if name != "correction":
            tables.setdefault(name, {})[field] = value
    return tables
