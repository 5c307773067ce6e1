"""The selection rules, a file each. `base.Rule` is the protocol."""

from collections.abc import Callable

from onlinesci.method.rules.base import Plain, Rule
from onlinesci.method.rules.beyond import Beyond
from onlinesci.method.rules.by_prediction import ByPrediction
from onlinesci.method.rules.custom import Custom
from onlinesci.method.rules.feature import Feature
from onlinesci.method.rules.max_width import MaxWidth
from onlinesci.method.rules.prediction import Prediction
from onlinesci.method.rules.previous_label import PreviousLabel
from onlinesci.method.settings import Spec

RULES: dict[str, Callable[[Spec], Rule]] = {
    "always": Plain,
    "prediction": Prediction,
    "previous_label": PreviousLabel,
    "feature": Feature,
    "max_width": MaxWidth,
    "beyond": Beyond,
    "by_prediction": ByPrediction,
}


def make_rule(spec: Spec) -> Rule:
    """Raises `ValueError`, in words for the user, if the settings do not fit together."""
    name = spec.select.rule
    if name not in RULES and not spec.select.custom:
        raise ValueError(
            f"select.rule is {name!r}; use one of {', '.join(RULES)}, "
            "or an import path such as 'package.module:function'"
        )
    rule = RULES.get(name, Custom)(spec)
    score, initial = rule.score, spec.threshold.initial
    if initial is not None and initial >= score.bound:
        raise ValueError(f"threshold.initial must be below the score's bound, {score.bound:g}")
    if initial is not None and initial < score.lowest:
        raise ValueError(f"threshold.initial must be {score.lowest:g} or more")
    if spec.correction.enabled and spec.task.kind != "regression":
        raise ValueError(f"[correction] applies to regression, and task.kind is {spec.task.kind!r}")
    if spec.correction.enabled and spec.quantiles:
        raise ValueError("[correction] applies to point forecasts, and fields.lower is set")
    return rule
