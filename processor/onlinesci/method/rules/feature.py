"""`feature`: a field of the covariate is in a range or a list."""

import math

from onlinesci.errors import UnusableError, shown
from onlinesci.method.rules.base import Plain
from onlinesci.method.scores.base import Forecast
from onlinesci.method.settings import Spec
from onlinesci.records import Covariate, LabelValue, class_name


class Feature(Plain):
    keys = ("feature", "one_of", "at_least", "at_most")

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.name = spec.select.feature
        self.choices = {class_name(choice) for choice in spec.select.one_of or ()}
        self._by_name = spec.features_by_name
        self.reads = {"feature": True}

    def check(self, spec: Spec) -> None:
        if spec.select.feature is None or bool(self.ends) == bool(spec.select.one_of):
            raise ValueError(
                "the feature rule needs select.feature, and either select.one_of or a range "
                "(select.at_least, select.at_most)"
            )

    def admits(self, covariate: Covariate, forecast: Forecast, previous: LabelValue | None) -> bool:
        value = covariate.feature[self.name] if self._by_name else covariate.feature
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
