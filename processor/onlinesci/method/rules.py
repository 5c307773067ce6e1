"""The selection rules that do not look at the threshold. Those that do are in `tasks`."""

import math
from dataclasses import dataclass
from typing import Any

from onlinesci.config.method import SelectConfig
from onlinesci.config.section import import_object
from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.method.tasks import class_name
from onlinesci.records import Covariate, LabelValue, Time


@dataclass(frozen=True)
class Event:
    """What a user's own rule is shown. It must answer from this alone, the same every time."""

    event_id: str
    stream: str
    time: Time
    prediction: float | str | None
    previous_label: LabelValue | None
    features: Any


class Rule:
    """`always`: every event is eligible."""

    def __init__(self, select: SelectConfig) -> None:
        self.low = -math.inf if select.at_least is None else select.at_least
        self.high = math.inf if select.at_most is None else select.at_most

    def admits(self, covariate: Covariate, prediction: Any, previous_label: Any) -> bool:
        return True


class PredictionRule(Rule):
    def admits(self, covariate: Covariate, prediction: Any, previous_label: Any) -> bool:
        value: float = prediction
        return self.low <= value <= self.high


class PreviousLabelRule(Rule):
    def admits(self, covariate: Covariate, prediction: Any, previous_label: Any) -> bool:
        if previous_label is None:
            return False
        value: float = previous_label
        return self.low <= value <= self.high


class FeatureRule(Rule):
    def __init__(self, select: SelectConfig) -> None:
        super().__init__(select)
        self.name = select.feature
        self.choices = {class_name(choice) for choice in select.one_of or ()}

    def admits(self, covariate: Covariate, prediction: Any, previous_label: Any) -> bool:
        value = covariate.feature
        try:
            if self.choices and isinstance(value, str | int):
                return class_name(value) in self.choices
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = math.nan
        if not math.isfinite(number):
            raise UnusableError("bad_features", f"the rule's feature {self.name} is {shown(value)}")
        if self.choices:
            return class_name(number) in self.choices
        return self.low <= number <= self.high


class UserRule(Rule):
    def __init__(self, select: SelectConfig) -> None:
        super().__init__(select)
        self.function = import_object(select.rule, "select.rule")
        if not callable(self.function):
            raise InputError(f"select.rule: {select.rule!r} is not a function")

    def admits(self, covariate: Covariate, prediction: Any, previous_label: Any) -> bool:
        c = covariate
        event = Event(c.id, c.stream, c.time, prediction, previous_label, c.features)
        try:
            return bool(self.function(event))
        except Exception as error:
            raise UnusableError("rule_failed", f"select.rule raised {shown(error)}") from error


def make_rule(select: SelectConfig) -> Rule:
    if select.custom:
        return UserRule(select)
    if select.rule == "prediction":
        return PredictionRule(select)
    if select.rule == "previous_label":
        return PreviousLabelRule(select)
    return FeatureRule(select) if select.rule == "feature" else Rule(select)
