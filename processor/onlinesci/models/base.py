"""What the engine asks of a model. Each stream has its own, unless the model is `shared`."""

from collections.abc import Sequence
from typing import Any, Protocol

from onlinesci.records import LabelValue

Row = bytes
"""An event's inputs in a compact form of the model's choosing. It waits, in the checkpoint too,
until the label comes."""

Forecast = tuple[float, float | None] | dict[str, float]
"""Regression: the prediction μ and the scale σ > 0, or `None` to have the scale learned.
Otherwise: the probability of each class. In testing the classes are "0" and "1" (alternative)."""


class Model(Protocol):
    version: int
    """0 while the model cannot predict. It goes up exactly when `predict` may change."""

    shared: bool
    """The model never learns, so all streams use one object and `learn` is not called."""

    def encode(self, features: Any) -> Row:
        """Check an event's features (a dict, a list or anything else) or raise `UnusableError`.

        While `lookahead()` is above 1 this may be called early, and more than once for an event.
        """

    def lookahead(self) -> int:
        """How many upcoming events are worth predicting in one call: at least 1."""

    def predict(self, rows: Sequence[Row]) -> Sequence[Forecast | None]:
        """A finite forecast for each row, or `None` where there is none.

        A row's forecast must not depend, to the last bit, on the rows that share its call.
        """

    def learn(self, row: Row, label: LabelValue, number: int) -> None:
        """Take a label. `number` is the event's place in its stream; labels come in any order."""

    def save(self, full: bool) -> bytes:
        """The whole state, or what has changed since the last `save` or `load`."""

    def load(self, data: bytes) -> None:
        """Apply what `save` gave: a whole state to a new model, then each change in order."""
