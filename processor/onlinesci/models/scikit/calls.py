"""Calling an estimator: its input, and forecasts that do not depend on the batch."""

import contextlib
import importlib
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from onlinesci import limits
from onlinesci.models.base import Forecast, Row
from onlinesci.models.checks import SUM_TOLERANCE
from onlinesci.models.features import Features, Floats
from onlinesci.models.scikit.recipe import Recipe

BLOCK: Final = 256  # rows
_BITS: Final = 40  # of a result's 53 that are kept


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """A warning would come with every call, and its result is checked anyway."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        yield


def inputs(recipe: Recipe, features: Features, x: NDArray[Any]) -> Any:
    if recipe.flat:
        return x[:, 0]
    if not (recipe.as_frame and features.layout and features.layout.names):
        return x
    frame = importlib.import_module("pandas").DataFrame(x, columns=list(features.layout.names))
    return frame.infer_objects() if x.dtype == object else frame


def forecasts(
    recipe: Recipe, features: Features, estimator: Any, rows: Sequence[Row]
) -> list[Forecast | None]:
    """A row on which the estimator fails gets `None`, and the others are not affected."""
    if estimator is None or not rows:
        return [None] * len(rows)
    try:
        return _forecasts(recipe, features, estimator, rows)
    except Exception as error:
        if len(rows) == 1:
            recipe.failures.report("an event got no prediction", error)
            return [None]
    half = len(rows) // 2
    first = forecasts(recipe, features, estimator, rows[:half])
    return first + forecasts(recipe, features, estimator, rows[half:])


def results(recipe: Recipe, features: Features, estimator: Any, x: NDArray[Any]) -> Floats:
    """Predictions or probabilities, as columns. Raises if any is unusable."""
    regression = recipe.task_kind == "regression"
    with quietly():
        method = estimator.predict if regression else estimator.predict_proba
        values = np.asarray(method(inputs(recipe, features, x)), float).reshape(len(x), -1)
    if regression:
        if len(values.T) != 1 or not (np.abs(values) <= limits.MAGNITUDE).all():
            raise ValueError("the prediction is not one finite number")
    elif not ((values >= 0).all() and (np.abs(values.sum(axis=1) - 1) <= SUM_TOLERANCE).all()):
        raise ValueError("the probabilities are not finite, or do not sum to 1")
    return values


def _forecasts(
    recipe: Recipe, features: Features, estimator: Any, rows: Sequence[Row]
) -> list[Forecast | None]:
    x = features.matrix(rows)
    if recipe.only_trees:
        values = results(recipe, features, estimator, x)
    else:
        # A matrix product's last bits depend on its shape, so every call has the same one.
        places = np.minimum(np.arange(-(-len(x) // BLOCK) * BLOCK), len(x) - 1).reshape(-1, BLOCK)
        blocks = [results(recipe, features, estimator, x[block]) for block in places]
        fraction, exponent = np.frexp(np.concatenate(blocks)[: len(x)])
        values = np.ldexp(np.rint(np.ldexp(fraction, _BITS)), exponent - _BITS)
    if recipe.task_kind == "regression":
        return [(mean, None) for mean in values[:, 0].tolist()]
    own = np.asarray(estimator.classes_).tolist()
    names = [recipe.class_names.get(value, str(value)) for value in own]
    values = np.minimum(values, 1.0)
    if recipe.task_kind == "testing":
        shares = values[:, names.index("1")].tolist() if "1" in names else [0.0] * len(x)
        return [{"0": 1.0 - share, "1": share} for share in shares]
    return [dict(zip(names, row, strict=True)) for row in values.tolist()]
