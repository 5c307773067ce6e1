"""Classification: the set is the most probable class, and the strength its probability."""

from typing import Any, Final

from onlinesci.errors import UnusableError
from onlinesci.method.scores.base import Chances, Forecast
from onlinesci.method.scores.chance import SPELLING, ChanceScore
from onlinesci.method.settings import Spec
from onlinesci.records import Classes, Interval, LabelValue, same_class

_SUM_TOLERANCE: Final = 0.05  # ten probabilities, each rounded to two decimals


class TopClass(ChanceScore):
    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.weights = {same_class(k): v for k, v in (spec.task.class_weights or {}).items()}
        self.partial = spec.task.partial_probabilities

    def weigh(self, chances: Any) -> Forecast:
        """On a tie, the first class."""
        best, highest, total = "", -1.0, 0.0
        for name, probability in chances.items():
            total += probability
            if probability > highest:
                best, highest = name, probability
        if total > 1 + _SUM_TOLERANCE:
            raise UnusableError("bad_probabilities", f"the probabilities sum to {total:.4g}, not 1")
        if total < 1 - _SUM_TOLERANCE and not self.partial:
            raise UnusableError(
                "bad_probabilities",
                f"the probabilities sum to {total:.4g}, not 1; "
                "if some classes are left out on purpose, set task.partial_probabilities",
            )
        return Forecast(best, 0.0, 0.0, highest)

    def known(self, label: LabelValue) -> LabelValue:
        return label

    def make_set(self, forecast: Forecast, threshold: float) -> Interval | Classes:
        return Classes([str(forecast.prediction)])

    def error(self, emitted: Any, label: Any) -> float:
        if label in emitted.labels:
            return 0.0
        name = same_class(label)
        if name in map(same_class, emitted.labels):
            self.mended.add(SPELLING)
            return 0.0
        return self.weights.get(name, 1.0)

    def chance_of(self, forecast: Forecast, chances: Chances | None, label: LabelValue) -> float:
        given, name = chances if isinstance(chances, dict) else {}, str(label)
        if name in given:
            return given[name]
        return sum(
            chance for other, chance in given.items() if same_class(other) == same_class(name)
        )
