"""The values that a regression label can have."""

import math

from onlinesci.errors import UnusableError
from onlinesci.method.settings import TaskConfig
from onlinesci.records import Interval, LabelValue


class LabelRange:
    def __init__(self, task: TaskConfig) -> None:
        self.at_least, self.at_most = task.label_at_least, task.label_at_most
        self._low = -math.inf if self.at_least is None else self.at_least
        self._high = math.inf if self.at_most is None else self.at_most
        self.is_line = self.at_least is None and self.at_most is None

    def check(self, label: LabelValue) -> LabelValue:
        """A label outside is bad input, and no miss: the whole range must be unable to err."""
        if self.is_line or self._low <= float(label) <= self._high:
            return label
        below = float(label) < self._low
        limit = f"below task.label_at_least = {self._low:g}"
        limit = limit if below else f"above task.label_at_most = {self._high:g}"
        raise UnusableError("bad_label", f"the label is {label}, {limit}")

    def cut(self, lower: float | None, upper: float | None) -> Interval:
        """An interval that lies wholly outside becomes the nearest end."""
        if self.is_line:
            return Interval(lower, upper)
        return Interval(
            self.at_least if lower is None else min(max(lower, self._low), self._high),
            self.at_most if upper is None else min(max(upper, self._low), self._high),
        )
