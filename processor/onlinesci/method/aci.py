"""The comparison: adaptive conformal inference with decaying steps, calibrated on every event.

This is the same recursion (Angelopoulos, Barber and Bates, 2024), moved by every label whether or
not the event was selected. Its errors are counted on the events that OnlineSCI selected.
"""

from typing import Any

from onlinesci.method.tasks import Regression, Task, Testing
from onlinesci.method.threshold import Epoch


class Aci:
    def __init__(self, task: Task, like: Epoch) -> None:
        """An interval's threshold starts as `like` did; one on 1 − π(y|x) has its own scale."""
        self.task = task
        if task.fixed_sets:
            self.epoch = Epoch(like.alpha, 0.5, 0.5, 0.75)
        else:
            self.epoch = Epoch(like.alpha, like.threshold, like.step, like.decay, like.clock)
        self.settled = 0  # of the selected events
        self.errors = 0.0

    def issue(self) -> float:
        self.epoch.select()
        return self.epoch.threshold

    def settle(self, issued: float, forecast: Any, scale: float, label: Any) -> float:
        """`forecast` is the prediction, the class probabilities or the alternative's one."""
        task = self.task
        if isinstance(task, Regression):
            error = task.error(task.make_set(forecast, scale, issued), label)
        else:
            if isinstance(forecast, dict):
                truth = forecast.get(label, 0.0)
            elif isinstance(task, Testing):
                truth = forecast if task.is_positive(label) else 1 - forecast
            else:
                truth = 1 - forecast if task.score(None, scale, label) else forecast
            error = 0.0 if 1 - truth <= issued else 1.0
        self.epoch.settle(error, issued)
        return error
