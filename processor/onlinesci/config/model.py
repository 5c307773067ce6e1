"""The `[model]` section."""

from typing import Annotated, Any, Literal

from msgspec import Meta

from onlinesci.section import Count, Name, Positive, Section

_KEYS = {
    "ridge": ("update_every", "penalty", "half_life_labels"),
    "autoregressive": ("update_every", "penalty", "half_life_labels", "order"),
    "naive_bayes": ("update_every",),
    "sklearn": ("update_every", "file", "estimator", "params", "mode", "window"),
}
_CUSTOM_KEYS = ("update_every", "params")
_TASKS = {
    "ridge": ("regression",),
    "autoregressive": ("regression",),
    "naive_bayes": ("classification", "testing"),
}


class ModelConfig(Section, frozen=True):
    kind: Name
    file: Name | None = None
    estimator: Name | None = None
    params: dict[str, Any] | None = None
    mode: Literal["fixed", "incremental", "refit"] | None = None
    update_every: Annotated[Count, Meta(le=100_000)] | None = None
    window: Annotated[int, Meta(ge=10, le=1_000_000)] | None = None
    order: Annotated[Count, Meta(le=1000)] | None = None
    penalty: Positive | None = None
    half_life_labels: Annotated[float, Meta(ge=1, le=1e15)] | None = None

    @property
    def custom(self) -> bool:
        return ":" in self.kind

    @property
    def uses_features(self) -> bool:
        return self.kind != "autoregressive"

    def check_task(self, task_kind: str) -> None:
        """Raise `ValueError` if this model cannot serve the task."""
        tasks = _TASKS.get(self.kind, (task_kind,))
        if task_kind not in tasks:
            raise ValueError(
                f"model.kind {self.kind!r} serves {' and '.join(tasks)}, "
                f"and task.kind is {task_kind!r}"
            )

    def __post_init__(self) -> None:
        if self.kind not in _KEYS and not self.custom:
            raise ValueError(
                f"model.kind is {self.kind!r}; use one of {', '.join(_KEYS)}, "
                "or an import path such as 'package.module:Name'"
            )
        keys = _KEYS.get(self.kind, _CUSTOM_KEYS)
        for key in self.__struct_fields__[1:]:
            if key not in keys and getattr(self, key) is not None:
                raise ValueError(
                    f"model.{key} does not apply to model.kind {self.kind!r}, "
                    f"which takes {', '.join(keys)}"
                )
        if self.kind == "sklearn":
            if (self.file is None) == (self.estimator is None):
                raise ValueError(
                    'model.kind "sklearn" needs one of model.file (skops or joblib) and '
                    'model.estimator (such as "sklearn.ensemble:RandomForestClassifier")'
                )
            if self.file is not None and self.params is not None:
                raise ValueError("model.params goes with model.estimator, not with model.file")
