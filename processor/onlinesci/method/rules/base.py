"""What a rule is: it says which events are eligible, and how strong each one is."""

import math
from typing import Protocol

from onlinesci.method.scores import task_score
from onlinesci.method.scores.base import Forecast, Score
from onlinesci.method.settings import Spec
from onlinesci.records import Covariate, LabelValue


class Rule(Protocol):
    """It is made from a `Spec`, and raises `ValueError` for settings that it cannot take."""

    score: Score

    informative: bool
    """A higher threshold selects less."""

    alerts: bool
    """Each set claims that a limit is passed. Such a rule is informative."""

    reads: dict[str, bool]
    """The attributes of `Covariate` that it reads beside the task's, and whether it needs each."""

    def load(self) -> None:
        """Import what the settings name. Checking a configuration does not."""

    def admits(self, covariate: Covariate, forecast: Forecast, previous: LabelValue | None) -> bool:
        """`previous` is the label of the stream's latest labelled event."""

    def strength(self, forecast: Forecast) -> float:
        """An admitted event is selected if this is above the threshold."""


class Plain(Rule):
    """Admits every event, and leaves the strength to the task's score. Rules start from it."""

    keys: tuple[str, ...] = ()  # of `[select]`, that the rule takes
    regression_only = False

    def __init__(self, spec: Spec) -> None:
        select = spec.select
        if self.regression_only and spec.task.kind != "regression":
            raise ValueError(f"select.rule {select.rule!r} applies to regression only")
        if "feature" not in self.keys and (select.feature, select.one_of) != (None, None):
            raise ValueError('select.feature and select.one_of need select.rule = "feature"')
        self.ends = (select.at_least is not None) + (select.at_most is not None)
        if self.ends and not self.keys:
            raise ValueError(f"select.rule {select.rule!r} takes no select.at_least or at_most")
        self.low = -math.inf if select.at_least is None else select.at_least
        self.high = math.inf if select.at_most is None else select.at_most
        self.check(spec)
        if self.low > self.high:
            raise ValueError("select.at_least is above select.at_most, so nothing can be selected")
        self.score = task_score(spec)
        self.informative = self.score.by_chance
        self.alerts = False
        self.reads = {}

    def check(self, spec: Spec) -> None:
        """As it stands, a rule that takes a range needs one end of it."""
        if self.keys and not self.ends:
            rule = spec.select.rule
            raise ValueError(f"the {rule} rule needs select.at_least, select.at_most or both")

    def load(self) -> None:
        return None

    def admits(self, covariate: Covariate, forecast: Forecast, previous: LabelValue | None) -> bool:
        return True

    def strength(self, forecast: Forecast) -> float:
        return self.score.strength(forecast)


class OneLimit(Plain):
    """For a rule about labels above `at_least` (`sign` is +1), or below `at_most` (−1)."""

    keys = ("at_least", "at_most")
    regression_only = True

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self.sign, self.limit = (1.0, self.low) if self.high == math.inf else (-1.0, self.high)
        self.informative = self.alerts = True

    def check(self, spec: Spec) -> None:
        rule, task = spec.select.rule, spec.task
        if self.ends != 1:
            raise ValueError(f"the {rule} rule needs one of select.at_least and select.at_most")
        side = "lower" if self.high == math.inf else "upper"
        if task.side not in ("both", side):
            raise ValueError(f"this {rule} rule gives {side} bounds: drop task.side")
        if (task.label_at_most is not None and self.low >= task.label_at_most) or (
            task.label_at_least is not None and self.high <= task.label_at_least
        ):
            raise ValueError(
                f"no label can pass the {rule} rule's limit: "
                "see task.label_at_least and task.label_at_most"
            )
