"""Which sets raise an alert, what the alert holds, and whether it came true."""

import hashlib
import json
import operator
from dataclasses import dataclass
from typing import Any, Literal

from onlinesci.config import Config
from onlinesci.errors import InputError, UnusableError
from onlinesci.records import Classes, Interval, Outcome, PredictionSet, join_key, same_class
from onlinesci.times import time_ms

Alert = dict[str, Any]
"""As it is written to the alerts topic and posted to a plain webhook."""

Verdict = Literal["right", "wrong", "expired"]

Result = tuple[Verdict, float | None]
"""How a set fared, and its label if that is a number."""

_MOST_BYTES = 65_536


@dataclass(frozen=True)
class Screen:
    """With no limit of its own, every set is an alert: then the guarantee is about the alerts."""

    config: Config

    def __post_init__(self) -> None:
        above, below = self.config.alerts.above, self.config.alerts.below
        if self._filters and self.config.task.kind != "regression":
            raise InputError("alerts.above and alerts.below apply to regression")
        if above is not None and below is not None and above < below:
            raise InputError("alerts.below is higher than alerts.above")

    @property
    def _filters(self) -> bool:
        return (self.config.alerts.above, self.config.alerts.below) != (None, None)

    def alert_for(self, emitted: PredictionSet, written_ms: int) -> Alert | None:
        made = emitted.set
        # An interval holds its ends, except under the by_prediction rule, which has a probability.
        direction, limit = self._claim(made, emitted.selection, emitted.probability is not None)
        if self._filters and direction is None:
            return None
        identity = [emitted.stream, emitted.event_id, direction, limit]
        if emitted.selection and not self._filters:  # two that pass one limit are one alert
            identity.append(emitted.selection)
        try:
            at_ms = time_ms(emitted.time, "time")
        except UnusableError:
            at_ms = written_ms
        alert = {
            "alert_id": _digest(identity, 32),
            "zone": emitted.stream,
            "event_id": emitted.event_id,
            "time": emitted.time,
            "time_ms": at_ms,
            "direction": direction,
            "limit": limit,
            "lower": made.lower if isinstance(made, Interval) else None,
            "upper": made.upper if isinstance(made, Interval) else None,
            "prediction": emitted.prediction,
            "alpha": emitted.alpha,
            "selection": emitted.selection,
            "labels": made.labels if isinstance(made, Classes) else None,
            "centre": emitted.centre,
            "probability": emitted.probability,
            "written_ms": written_ms,
        }
        if len(json.dumps(alert, allow_nan=False, ensure_ascii=False).encode()) > _MOST_BYTES:
            raise ValueError("it is too large")  # to fail in a write would stop the app for good
        return alert

    def may_alert(self, made: Interval | Classes) -> bool:
        return not self._filters or self._claim(made, None, is_open=True)[0] is not None

    def result(self, outcome: Outcome) -> Result:
        """Not the outcome's `error`, which can be a part of one, or be weighted."""
        made, label = outcome.set, outcome.label
        if label is None:
            return "expired", None
        value = None
        if self.config.task.kind == "testing":
            held = not outcome.error
        elif isinstance(made, Classes):
            held = same_class(str(label)) in map(same_class, made.labels)
        else:
            value = float(label)
            is_under = made.lower is not None and value < made.lower
            held = not is_under and (made.upper is None or value <= made.upper)
        return "right" if held else "wrong", value

    def _claim(
        self, made: Interval | Classes, selection: str | None, is_open: bool
    ) -> tuple[str | None, float | None]:
        """The limit that the whole set lies beyond, if there is one, and on which side."""
        if isinstance(made, Classes):
            return None, None
        above, below = self.config.alerts.above, self.config.alerts.below
        select = self.config.selections.get(selection or "", self.config.select)
        if not self._filters and select.rule in ("beyond", "by_prediction"):
            above, below = select.at_least, select.at_most
        if not self._filters and select.rule == "by_prediction":
            # The set's own end, since the limit may have been another when it was made.
            above = None if above is None else made.lower
            below = None if below is None else made.upper
        beyond = operator.ge if is_open else operator.gt
        if above is not None and made.lower is not None and beyond(made.lower, above):
            return "above", above
        if below is not None and made.upper is not None and beyond(below, made.upper):
            return "below", below
        return None, None


def verdict_on(direction: str | None, limit: float | None, result: Result) -> Verdict:
    """An alert is judged on what it said: a label can pass its limit and still miss its set."""
    verdict, label = result
    if limit is None or label is None:
        return verdict
    return "right" if (label > limit if direction == "above" else label < limit) else "wrong"


def set_key(stream: str, selection: str | None, event_id: str) -> str:
    """The same for a set and for its outcome."""
    return _digest([stream, selection, join_key(event_id)], 16)


def _digest(identity: list[Any], digits: int) -> str:
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:digits]
