"""`package.module:function`: the user's own rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from onlinesci.errors import InputError, UnusableError, shown
from onlinesci.method.rules.base import Plain
from onlinesci.method.scores.base import Forecast
from onlinesci.method.settings import Spec
from onlinesci.records import Covariate, LabelValue, Time
from onlinesci.section import import_object


@dataclass(frozen=True)
class Event:
    """What a user's own rule is shown. It must answer from this alone, the same every time."""

    event_id: str
    stream: str
    time: Time
    prediction: float | str | None
    previous_label: LabelValue | None
    features: Any


class Custom(Plain):
    _function: Callable[[Event], object]

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._path = spec.select.rule
        self.reads = {"features": False}

    def load(self) -> None:
        self._function = import_object(self._path, "select.rule")
        if not callable(self._function):
            raise InputError(f"select.rule: {self._path!r} is not a function")

    def admits(self, covariate: Covariate, forecast: Forecast, previous: LabelValue | None) -> bool:
        c = covariate
        event = Event(c.id, c.stream, c.time, forecast.prediction, previous, c.features)
        try:
            return bool(self._function(event))
        except Exception as error:
            raise UnusableError("rule_failed", f"select.rule raised {shown(error)}") from error
