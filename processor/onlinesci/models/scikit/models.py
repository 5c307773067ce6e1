"""The three ways to run an estimator.

A checkpoint holds a digest of a fixed model's file, an incremental one as skops data, and the
window of a refit. A fitted file under `refit` serves until the first window is full. `partial_fit`
cannot add a class, so a new one restarts the estimator on its last 1,000 labels; one that came
fitted keeps its classes, and ignores the label.
"""

import copy
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, Final

import numpy as np
from msgspec import Struct, field
from numpy.typing import NDArray
from sklearn.base import clone

from onlinesci import limits
from onlinesci.errors import InputError
from onlinesci.models.base import Forecast, Model, Row
from onlinesci.models.checks import describe
from onlinesci.models.fence import CLASSIFIER_REACH, REGRESSION_REACH, Fence
from onlinesci.models.learner import LOOKAHEAD, Learner
from onlinesci.models.scikit import anatomy, calls, storage
from onlinesci.models.scikit.recipe import Recipe
from onlinesci.records import LabelValue

FIRST_FIT: Final = 30  # labels
REFIT_EVERY: Final = 1000
WINDOW: Final = 2000
INCREMENT_EVERY: Final = 100
_REHEARSED: Final = 1000  # the labels that an incremental classifier keeps, for a new class

Example = tuple[Row, LabelValue]


class Fixed:
    version = 1
    shared = True

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe
        self._features = recipe.features()

    def encode(self, features: Any) -> Row:
        return self._features.encode(features)

    def lookahead(self) -> int:
        return LOOKAHEAD

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        return calls.forecasts(self._recipe, self._features, self._recipe.estimator, rows)

    def learn(self, row: Row, label: LabelValue, number: int) -> None:
        """A fixed model learns nothing."""

    def save(self, full: bool) -> bytes:
        return b""

    def load(self, data: bytes) -> None:
        """The file is its whole state."""


class _State(Struct):
    fence: Fence | None = None
    window: list[Example] = field(default_factory=list)
    fitted_on: list[Example] | None = None  # refit: the window of the fit, once it has moved on
    classes: list[str] = field(default_factory=list)  # incremental
    estimator: bytes = b""  # incremental: skops data
    centre: float = 0.0  # incremental: the estimator learns (label − centre) / unit
    unit: float = 1.0


class _Adaptive(Learner[_State]):
    def __init__(self, recipe: Recipe, every: int, first: int) -> None:
        super().__init__(_State(), recipe.features(), every, first)
        self._recipe = recipe
        self._regression = recipe.task_kind == "regression"
        self._estimator = recipe.estimator if recipe.fitted else None
        self.version = int(recipe.fitted)

    def lookahead(self) -> int:
        # A call costs as much for one row as for a block.
        return max(super().lookahead(), min(self._every, calls.BLOCK)) if self.version else 1

    def _tame(self, rows: list[Row], labels: list[Any]) -> list[Example]:
        """The examples with no wild value. A wild feature does a tree no harm."""
        columns = [] if self._recipe.only_trees else [self._features.numbers(rows)]
        values = np.column_stack(
            [np.zeros(len(rows)), *columns, *([labels] if self._regression else [])]
        )
        reach = REGRESSION_REACH if self._regression else CLASSIFIER_REACH
        self._state.fence = self._state.fence or Fence.around(values, reach)
        return list(compress(zip(rows, labels, strict=True), self._state.fence.admit(values)))

    def _teachable(self, examples: list[Example]) -> bool:
        return bool(examples) and (self._regression or len({y for _, y in examples}) > 1)

    def _targets(self, labels: Sequence[LabelValue]) -> NDArray[Any]:
        if self._recipe.task_kind == "testing" and not self._recipe.fitted:
            return np.array(labels).astype(int)
        own: dict[LabelValue, Any] = {n: value for value, n in self._recipe.class_names.items()}
        known = all(label in own for label in labels)
        return np.array([own[label] for label in labels] if known else labels)

    def _split(self, examples: list[Example]) -> tuple[NDArray[Any], NDArray[Any]]:
        rows, labels = zip(*examples, strict=True)
        return self._features.matrix(rows), self._targets(labels)


class Refitted(_Adaptive):
    """Its state is the window it was fitted on. The fit is seeded, and made when first needed."""

    def __init__(self, recipe: Recipe) -> None:
        self._size = recipe.config.window or WINDOW
        # A model that comes fitted serves until there is a whole window to replace it from.
        first = self._size if recipe.fitted else min(FIRST_FIT, self._size)
        super().__init__(recipe, recipe.config.update_every or REFIT_EVERY, first)
        self._stale = False

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        if self._stale:
            self._estimator, self._stale = self._fit(self._fitted_on()), False
        return calls.forecasts(self._recipe, self._features, self._estimator, rows)

    def _update(self, rows: list[Row], labels: list[Any]) -> bool:
        state = self._state
        window = (state.window + self._tame(rows, labels))[-self._size :]
        teachable = self._teachable(window) and window != state.window
        fitted_on = window if teachable else self._fitted_on()
        state.window, state.fitted_on = window, None if fitted_on == window else fitted_on
        self._stale |= teachable
        return teachable

    def _restored(self) -> None:
        self._stale = bool(self._fitted_on())

    def _fitted_on(self) -> list[Example]:
        return self._state.window if self._state.fitted_on is None else self._state.fitted_on

    def _fit(self, examples: list[Example]) -> Any:
        """If the fit fails, try the newer half, so that one bad row does not cost a window."""
        while self._teachable(examples):
            try:
                x, y = self._split(examples)
                with calls.quietly():
                    estimator = clone(self._recipe.estimator)
                    estimator.fit(calls.inputs(self._recipe, self._features, x), y)
                return estimator
            except Exception as error:
                self._recipe.failures.report("a fit failed", error)
                examples = examples[len(examples) // 2 :] if len(examples) > FIRST_FIT else []
        return None


class Incremental(_Adaptive):
    """Each update is made on a copy, which is kept only if it predicts."""

    def __init__(self, recipe: Recipe) -> None:
        every = recipe.config.update_every or INCREMENT_EVERY
        super().__init__(recipe, every, min(FIRST_FIT, every) if recipe.fitted else FIRST_FIT)
        self._state.classes = sorted(set(recipe.class_names.values()))
        self._unsaved = False
        if recipe.trusted is None:
            recipe.trusted = self._trial()

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        found = calls.forecasts(self._recipe, self._features, self._estimator, rows)
        if not self._regression:
            return found
        centre, unit = self._state.centre, self._state.unit
        means = [centre + unit * f[0] if isinstance(f, tuple) else math.nan for f in found]
        return [(mean, None) if abs(mean) <= limits.MAGNITUDE else None for mean in means]

    def _update(self, rows: list[Row], labels: list[Any]) -> bool:
        state, examples = self._state, self._tame(rows, labels)
        if self._regression:
            if examples and self._estimator is None and self._recipe.standardised:
                # Gradient steps would take thousands of labels just to reach a large level.
                first = np.array([label for _, label in examples])
                state.centre, state.unit = float(first.mean()), float(first.std()) or 1.0
            return self._absorb([(r, (float(y) - state.centre) / state.unit) for r, y in examples])
        if not self._recipe.fitted:
            # partial_fit cannot add a class, so a new one starts the estimator again.
            kept = _REHEARSED if self._recipe.task_kind == "classification" else 0
            recent = state.window + examples
            state.window = recent[-_REHEARSED:] if kept or not state.classes else []
            classes = sorted({*state.classes, *(str(label) for _, label in recent)})
            if len(state.classes) < len(classes) <= limits.CLASSES and len(classes) > 1:
                before = state.classes, self._estimator
                state.classes, self._estimator = classes, None
                if self._absorb(recent):
                    return True
                state.classes, self._estimator = before
        known = set(state.classes)
        return self._absorb([example for example in examples if example[1] in known])

    def _absorb(self, examples: list[Example]) -> bool:
        """Learn the examples, leaving out those on which the estimator fails."""
        if not examples:
            return False
        try:
            self._estimator = self._stepped(*self._split(examples), self._state.classes)
        except Exception as error:
            if len(examples) == 1:
                self._recipe.failures.report("a label was not learned", error)
                return False
            half = len(examples) // 2
            return self._absorb(examples[:half]) | self._absorb(examples[half:])
        self._unsaved = True
        return True

    def _stepped(self, x: NDArray[Any], y: NDArray[Any], classes: list[str]) -> Any:
        recipe = self._recipe
        estimator = copy.deepcopy(recipe.estimator if self._estimator is None else self._estimator)
        *transformers, last = anatomy.steps(estimator)
        extra = {} if self._regression else {"classes": np.unique(self._targets(classes))}
        with calls.quietly():
            values = calls.inputs(recipe, self._features, x)
            for step in transformers:
                values = step.partial_fit(values).transform(values)
            last.partial_fit(values, y, **extra)
        calls.results(recipe, self._features, estimator, x[-1:])
        return estimator

    def _trial(self) -> list[str]:
        """Learn made-up examples, to find the types that this estimator's saved form needs."""
        layout, recipe = self._features.layout, self._recipe
        numbers = np.random.default_rng(0).integers(
            1, 4, (FIRST_FIT, layout.width if layout else 3)
        )
        x = numbers.astype(str).astype(object) if recipe.flat else numbers.astype(float)
        try:
            types: set[str] = set()
            for count in (2, 3):  # a binary classifier may have other parts than a wider one
                classes = self._state.classes or [str(place) for place in range(count)]
                y = np.resize([1.0, 2.0] if self._regression else self._targets(classes), len(x))
                types.update(storage.types_in(storage.dumps(self._stepped(x, y, classes))))
                if recipe.task_kind != "classification":
                    break
        except Exception as error:
            raise InputError(
                f"{recipe.key}: {recipe.name} cannot learn incrementally and be saved "
                f'({describe(error)}): try model.mode = "refit"'
            ) from error
        return sorted(types)

    def _saving(self) -> None:
        if self._unsaved:
            self._state.estimator, self._unsaved = storage.dumps(self._estimator), False

    def _restored(self) -> None:
        if self._state.estimator:
            self._estimator = storage.loads(self._state.estimator, self._recipe.trusted or [])
        self._unsaved = False


MODELS: Final[dict[str, Callable[[Recipe], Model]]] = {
    "fixed": Fixed,
    "refit": Refitted,
    "incremental": Incremental,
}
