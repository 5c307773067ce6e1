"""The scores, a file each. `base.Score` is the protocol."""

from collections.abc import Callable

from onlinesci.method.scores.absolute import Absolute
from onlinesci.method.scores.alternative import Alternative
from onlinesci.method.scores.base import Score
from onlinesci.method.scores.class_set import ClassSet
from onlinesci.method.scores.gaussian import Gaussian
from onlinesci.method.scores.interval import IntervalScore
from onlinesci.method.scores.top_class import TopClass
from onlinesci.method.settings import Spec

INTERVAL_SCORES: dict[str, Callable[[Spec], IntervalScore]] = {
    "absolute": Absolute,
    "gaussian": Gaussian,
}
"""By `task.score`. Each raises `ValueError` for settings that it cannot take."""


def interval_score(spec: Spec) -> IntervalScore:
    if spec.task.score not in INTERVAL_SCORES:
        known = ", ".join(map(repr, INTERVAL_SCORES))
        raise ValueError(f"task.score is {spec.task.score!r}; use one of {known}")
    return INTERVAL_SCORES[spec.task.score](spec)


def task_score(spec: Spec) -> Score:
    """The task's own. A rule may use another."""
    if spec.task.kind == "regression":
        return interval_score(spec)
    if spec.task.kind == "testing":
        return Alternative(spec)
    return ClassSet(spec) if spec.task.max_classes > 1 else TopClass(spec)
