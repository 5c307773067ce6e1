"""The configured estimator, loaded and checked once for all streams."""

import copy
import importlib.util
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_is_fitted

from onlinesci.config.model import ModelConfig
from onlinesci.errors import InputError, shown
from onlinesci.method.settings import TaskConfig
from onlinesci.models.checks import Failures, describe
from onlinesci.models.features import Features, Layout
from onlinesci.models.scikit import anatomy, storage
from onlinesci.models.scikit.columns import Columns
from onlinesci.records import class_name
from onlinesci.section import import_object


class Recipe:
    def __init__(self, config: ModelConfig, task: TaskConfig, listed: Sequence[str] | None) -> None:
        self.config = config
        self.task_kind = task.kind
        self.listed = listed
        self.key = "model.file" if config.file else "model.estimator"
        self.estimator, self.fingerprint = (
            storage.read_file(config.file) if config.file else (_construct(config, task), "")
        )
        self.standardised = False
        self.trusted: list[str] | None = None  # the types that a checkpoint may hold, once known
        try:
            self._examine(task)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{self.key}: cannot use the estimator: {describe(error)}") from error

    def features(self) -> Features:
        if self._text != set() or self._imputes:
            return Columns(self.listed, self.layout, self._text, self._imputes)
        return Features(self.listed, self.layout)

    def _examine(self, task: TaskConfig) -> None:
        estimator = self.estimator
        self.name = type(anatomy.steps(estimator)[-1]).__name__
        self.failures = Failures(self.name)
        self._check_task()
        self.fitted = _is_fitted(estimator)
        if self.config.estimator and not self.fitted and anatomy.wants_scaling(estimator):
            self.estimator = estimator = make_pipeline(StandardScaler(), estimator)
            self.standardised = True
        self.mode = self._choose_mode()
        _make_repeatable(estimator)
        self.only_trees = anatomy.only_trees(estimator)
        self.flat = anatomy.reads_documents(estimator)
        self._text = anatomy.text_columns(estimator)
        self._imputes = anatomy.imputes(estimator)
        self.layout = Layout(1) if self.flat else _fitted_layout(estimator)
        if self.mode == "fixed" and self.layout is None and self.listed is None:
            raise InputError(f"{self.name} does not say what it takes: list it in fields.features")
        has_pandas = importlib.util.find_spec("pandas") is not None
        picks = anatomy.picks_by_name(estimator)
        if picks and not has_pandas:
            raise InputError("model.file: the pipeline picks columns by name: install pandas")
        self.as_frame = has_pandas and (picks or bool(self.layout and self.layout.names))
        self.class_names: dict[Any, str] = {}
        """What a fitted classifier's own classes are called here."""
        if self.fitted and task.kind != "regression":
            self.class_names = _class_names(np.asarray(estimator.classes_).tolist(), task)
        if self.mode != "fixed" and task.kind == "testing" and len(self.class_names) > 2:
            raise InputError(f"model.file: to go on learning, {self.name} must have two classes")

    def _check_task(self) -> None:
        estimator, name = self.estimator, self.name
        if not (hasattr(estimator, "get_params") and hasattr(estimator, "predict")):
            raise InputError(f"{self.key}: {name} is not a scikit-learn estimator that predicts")
        if self.task_kind == "regression":
            if is_classifier(estimator):
                raise InputError(f"{self.key}: {name} is a classifier, and the task is regression")
        elif is_regressor(estimator):
            raise InputError(f"{self.key}: {name} is a regressor, and the task is {self.task_kind}")
        elif not hasattr(estimator, "predict_proba"):
            hint = '; set loss = "log_loss"' if name == "SGDClassifier" else ""
            raise InputError(f"{self.key}: {name} gives no probabilities (predict_proba){hint}")

    def _choose_mode(self) -> str:
        config = self.config
        stepwise = all(hasattr(step, "partial_fit") for step in anatomy.steps(self.estimator))
        mode = config.mode or ("fixed" if self.fitted else "incremental" if stepwise else "refit")
        if mode == "incremental" and not stepwise:
            raise InputError(
                f'model.mode "incremental" needs partial_fit, which {self.name} or a step before '
                'it lacks: use "refit"'
            )
        if mode == "fixed":
            if not self.fitted:
                raise InputError(f'model.mode "fixed" needs a fitted model, and {self.name} is not')
            for key in ("update_every", "window"):
                if getattr(config, key) is not None:
                    raise InputError(
                        f"model.{key} does not apply to a fixed model: "
                        'set model.mode to "refit" or "incremental"'
                    )
        elif mode == "incremental" and config.window is not None:
            raise InputError('model.window does not apply to an incremental model, only to "refit"')
        if mode != "fixed":
            for part in anatomy.parts(self.estimator):
                if hasattr(part, "_parameter_constraints"):
                    part._validate_params()  # or a slip would show only at the first fit
        return mode


def _construct(config: ModelConfig, task: TaskConfig) -> Any:
    build = import_object(config.estimator or "", "model.estimator")
    params = copy.deepcopy(config.params or {})
    if task.kind == "testing" and isinstance(weights := params.get("class_weight"), dict):
        params["class_weight"] = {{"0": 0, "1": 1}.get(k, k): w for k, w in weights.items()}
    try:
        estimator = build(**params)
    except Exception as error:
        raise InputError(
            f"model.estimator: cannot make {config.estimator} from model.params: {describe(error)}"
        ) from error
    return estimator


def _is_fitted(estimator: Any) -> bool:
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        return False
    return True


def _make_repeatable(estimator: Any) -> None:
    """Seed what is unseeded, and use one thread: threads add up votes in any order."""
    for part in (estimator, *anatomy.parts(estimator)):
        params = part.get_params()
        ends = {key: key.rpartition("__")[2] for key in params}
        unseeded = {key: 0 for key in params if ends[key] == "random_state" and params[key] is None}
        threaded = {key: None for key in params if ends[key] == "n_jobs" and params[key]}
        part.set_params(**unseeded, **threaded)


def _fitted_layout(estimator: Any) -> Layout | None:
    if (names := getattr(estimator, "feature_names_in_", None)) is not None:
        return Layout.named([str(name) for name in names])
    width = getattr(estimator, "n_features_in_", None)
    return Layout(int(width)) if width else None


def _class_names(classes: list[Any], task: TaskConfig) -> dict[Any, str]:
    names = {value: class_name(value) for value in classes}
    if task.kind == "classification":
        return names
    wanted = {"1", "true"} if task.positive is None else {class_name(task.positive)}
    if wanted.isdisjoint(names.values()):
        raise InputError(
            f"task.positive must be one of the model's classes: {shown(list(names.values()))}"
        )
    return {value: "1" if name in wanted else "0" for value, name in names.items()}
