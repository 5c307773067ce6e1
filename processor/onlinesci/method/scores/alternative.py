"""Testing: the set is the alternative, and the strength its probability, 1 − lfdr."""

from typing import Any

from onlinesci.errors import UnusableError, shown
from onlinesci.method.scores.base import Chances, Forecast
from onlinesci.method.scores.chance import SPELLING, ChanceScore
from onlinesci.method.settings import Spec
from onlinesci.records import Classes, Interval, LabelValue, class_name, same_class


class Alternative(ChanceScore):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.named = spec.task.positive is not None
        self.positive = class_name(1 if spec.task.positive is None else spec.task.positive)
        self._positive = same_class(self.positive)

    def weigh(self, chances: Chances) -> Forecast:
        """A model's classes are "0" and "1"."""
        chance = chances.get("1", 0.0) if isinstance(chances, dict) else chances
        return Forecast(self.positive, chance=chance)

    def known(self, label: LabelValue) -> LabelValue:
        return "1" if self._is_positive(str(label)) else "0"

    def make_set(self, forecast: Forecast, threshold: float) -> Interval | Classes:
        return Classes([self.positive])

    def error(self, emitted: Interval | Classes, label: Any) -> float:
        return 0.0 if self._is_positive(label) else 1.0

    def _is_positive(self, label: str) -> bool:
        name = label if label in ("0", "1") else same_class(label)
        if name != label and not (label.isalpha() and self._positive == "1"):
            self.mended.add(SPELLING)
        if self.named or name in ("0", "1"):
            return name == self._positive
        raise UnusableError(
            "bad_label",
            f"the label is {shown(label)}, not 0, 1, true or false; "
            "name the alternative in task.positive",
        )
