"""What an estimator's parts say about how to feed it.

Linear models, neighbours, neural networks and support vector machines that `model.estimator` names
get standardised features. A `model.file` is used as it is.
"""

from collections.abc import Iterator
from typing import Any, Final

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import FeatureUnion, Pipeline

from onlinesci.errors import InputError

_TREES: Final = (
    "sklearn.tree.",
    "sklearn.ensemble._forest.",
    "sklearn.ensemble._hist_gradient_boosting.",
)
_ELEMENTWISE: Final = ("StandardScaler", "MinMaxScaler", "RobustScaler", "SimpleImputer")
_ENCODERS: Final = ("OneHotEncoder", "OrdinalEncoder", "TargetEncoder")
_SCALE_SENSITIVE: Final = (
    "sklearn.linear_model.",
    "sklearn.neighbors.",
    "sklearn.neural_network.",
    "sklearn.svm.",
)


def steps(estimator: Any) -> list[Any]:
    if not isinstance(estimator, Pipeline):
        return [estimator]
    return [inner for _, step in estimator.steps if _acts(step) for inner in steps(step)]


def parts(estimator: Any) -> Iterator[Any]:
    """Every step, and every step of the branches of a step."""
    for step in steps(estimator):
        yield step
        for branch, _ in _branches(step):
            yield from parts(branch)


def only_trees(estimator: Any) -> bool:
    """Trees, after steps that go value by value: each row's result is exact in any batch."""
    return all(
        _module(part).startswith(_TREES)
        or type(part).__name__ in _ELEMENTWISE + _ENCODERS
        or isinstance(part, ColumnTransformer | FeatureUnion)
        for part in parts(estimator)
    )


def wants_scaling(estimator: Any) -> bool:
    return _module(estimator).startswith(_SCALE_SENSITIVE)


def imputes(estimator: Any) -> bool:
    return any(_module(part).startswith("sklearn.impute.") for part in parts(estimator))


def reads_documents(estimator: Any) -> bool:
    """It starts with a text vectoriser, which takes one column as a flat list."""
    return _module(steps(estimator)[0]).startswith("sklearn.feature_extraction.text.")


def picks_by_name(estimator: Any) -> bool:
    return any(
        callable(columns) or any(isinstance(column, str) for column in _each(columns))
        for part in parts(estimator)
        for _, columns in _branches(part)
        if columns is not None
    )


def text_columns(estimator: Any) -> set[str | int] | None:
    """The names or places of the columns that hold text, or `None` if all of them do."""
    for step in steps(estimator):
        if isinstance(step, ColumnTransformer):
            found: set[str | int] = set()
            for branch, columns in _branches(step):
                if (inner := text_columns(branch)) != set():
                    found.update(
                        column
                        for place, column in enumerate(_plain(columns))
                        if inner is None or place in inner or column in inner
                    )
            return found
        if type(step).__name__ in _ENCODERS and hasattr(step, "categories_"):
            return {i for i, known in enumerate(step.categories_) if known.dtype.kind in "OUS"}
        if type(step).__name__ in _ENCODERS or reads_documents(step):
            return None
        if type(step).__name__ != "SimpleImputer":
            break
    return set()


def _plain(columns: Any) -> list[str | int]:
    if callable(columns) or isinstance(columns, slice):
        raise InputError("model.file: list the pipeline's text columns by name or by place")
    listed = _each(columns)
    if listed and isinstance(listed[0], bool):
        return [place for place, chosen in enumerate(listed) if chosen]
    return listed


def _each(columns: Any) -> list[Any]:
    if isinstance(columns, slice):
        return [columns.start, columns.stop]
    return list(np.atleast_1d(columns).tolist())


def _branches(step: Any) -> list[tuple[Any, Any]]:
    if isinstance(step, ColumnTransformer):
        listed = getattr(step, "transformers_", step.transformers)
        return [
            (branch, columns)
            for name, branch, columns in listed
            if _acts(branch) and not (name == "remainder" and _is_identity(branch))
        ]
    if isinstance(step, FeatureUnion):
        return [(branch, None) for _, branch in step.transformer_list if _acts(branch)]
    return []


def _is_identity(step: Any) -> bool:
    return type(step).__name__ == "FunctionTransformer" and step.func is None


def _acts(step: Any) -> bool:
    return step is not None and not isinstance(step, str)  # "drop" or "passthrough"


def _module(estimator: Any) -> str:
    return f"{type(estimator).__module__}."
