"""A user's own model, named by import path, adapted to what the engine asks.

`features` is a dictionary, or a list if the message has an array. Text that spells a number arrives
as a float; other text and `None` arrive as they are, and wild values are not fenced off. `learn`
must be deterministic because a restore repeats its latest calls. Without `learn`, all streams share
one object.
"""

import copy
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, Final

import msgspec
import numpy as np
from msgspec import Struct

from onlinesci import limits
from onlinesci.config.model import ModelConfig
from onlinesci.errors import CheckpointError, InputError, shown
from onlinesci.method.settings import TaskConfig
from onlinesci.models.base import Forecast, Model, Row
from onlinesci.models.checks import Failures, describe, to_forecast
from onlinesci.models.features import Features, number, unusable
from onlinesci.models.learner import Learner
from onlinesci.section import import_object

_NUMBER: Final = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?([eE][-+]?\d+)?")


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not plain data")


_encode = msgspec.msgpack.Encoder(enc_hook=_listed).encode
_decode = msgspec.msgpack.decode


class _Plain(Features):
    """Passes the features on in their own shape, with every number a finite float."""

    def __init__(self, listed: Sequence[str] | None) -> None:
        super().__init__(None)
        self._names = listed

    def encode(self, features: Any) -> Row:
        if self._names is not None and isinstance(features, list | tuple):
            if len(features) != len(self._names):
                raise unusable(f"there are {len(features)} features, not {len(self._names)}")
            features = dict(zip(self._names, features, strict=True))
        if not isinstance(features, dict | list | tuple):
            raise unusable(f"the features are {shown(features)}, not an object or an array")
        try:
            return _encode(self._clean(features, "features"))
        except (TypeError, UnicodeError, RecursionError) as error:
            raise unusable(f"the features are not plain data: {describe(error)}") from None

    def fits(self, row: Row) -> bool:
        return True

    def _clean(self, value: Any, name: str | int) -> Any:
        if isinstance(value, dict | list | tuple):
            if len(value) > limits.FEATURES:
                raise unusable(f"there are {len(value)} features, above {limits.FEATURES}")
            if isinstance(value, dict):
                return {key: self._clean(value[key], key) for key in sorted(value)}
            return [self._clean(item, place) for place, item in enumerate(value)]
        is_number = isinstance(value, int | float | Decimal | np.number)
        if is_number or (isinstance(value, str) and _NUMBER.fullmatch(value)):
            return number(value, name)
        return value


class _State(Struct):
    saved: bytes = b""  # what `get_state` gave after the last update that went well


class _Custom(Learner[_State]):
    def __init__(
        self,
        config: ModelConfig,
        task: TaskConfig,
        listed: Sequence[str] | None,
        build: Callable[..., Any],
        failures: Failures,
    ) -> None:
        super().__init__(_State(), _Plain(listed), config.update_every or 1, first=1)
        self.version = 1
        self._task_kind = task.kind
        self._failures = failures
        self._build: Callable[[], Any] = lambda: build(**copy.deepcopy(config.params or {}))
        try:
            self._model = self._build()
            self.shared = not hasattr(self._model, "learn")
            for method in ("predict", *(() if self.shared else ("get_state", "set_state"))):
                if not callable(getattr(self._model, method, None)):
                    raise TypeError(f"it has no method {method}")
            if not self.shared:
                self._state.saved = _encode(self._model.get_state())
                self._model.set_state(_decode(self._state.saved))
        except Exception as error:
            raise InputError(f"model.kind: cannot use {config.kind}: {describe(error)}") from error
        if self.shared and config.update_every is not None:
            raise InputError(f"model.update_every does not apply: {config.kind} has no `learn`")

    def lookahead(self) -> int:
        return 1

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        return [self._forecast(row) for row in rows]

    def _forecast(self, row: Row) -> Forecast | None:
        try:
            value = self._model.predict(_decode(row))
            return None if value is None else to_forecast(value, self._task_kind)
        except Exception as error:
            self._failures.report("an event got no prediction", error)
            return None

    def _update(self, rows: list[Row], labels: list[Any]) -> bool:
        """An update is undone unless the model still predicts after it."""
        try:
            for row, label in zip(rows, labels, strict=True):
                self._model.learn(_decode(row), label)
            if (value := self._model.predict(_decode(rows[-1]))) is not None:
                to_forecast(value, self._task_kind)
            self._state.saved = _encode(self._model.get_state())
        except Exception as error:
            self._restored()
            if len(rows) == 1:
                self._failures.report("a label was not learned", error)
                return False
            singly = [self._update([row], [y]) for row, y in zip(rows, labels, strict=True)]
            return any(singly)
        return True

    def _restored(self) -> None:
        if self.shared:
            return
        try:
            self._model = self._build()
            self._model.set_state(_decode(self._state.saved))
        except Exception as error:
            raise CheckpointError(
                f"the model's set_state refused what its get_state gave: {describe(error)}"
            ) from error


def custom_models(
    config: ModelConfig, task: TaskConfig, listed: Sequence[str] | None
) -> Callable[[], Model]:
    build, failures = import_object(config.kind, "model.kind"), Failures(config.kind)
    return lambda: _Custom(config, task, listed, build, failures)
