"""What a score is: it makes the set for a forecast at a threshold, and judges a label."""

from typing import Protocol

from msgspec import Struct

from onlinesci.method.evidence import Floats, Rows
from onlinesci.records import Classes, Interval, LabelValue

Chances = dict[str, float] | float
"""The probability of each class, or that of the one outcome in question."""


class Forecast(Struct, array_like=True, omit_defaults=True, gc=False):
    """What is known of an event's label at the decision. Its fields are stored."""

    prediction: float | str | None  # as the user or the model gave it
    centre: float = 0.0  # of an interval: the prediction, or its correction
    scale: float = 0.0  # 0 if none is known yet
    chance: float | None = None  # that the set is right, where it is given as a probability
    ends: tuple[float, float] | None = None  # of a quantile forecast
    ranked: list[tuple[str, float]] | None = None  # the likeliest classes, with their running mass


class Score(Protocol):
    lowest: float
    """Below this threshold a set shrinks no further."""

    bound: float
    """B: at this threshold a set is everything, or nothing is selected."""

    prior: float
    """The threshold that a well-calibrated forecast would need."""

    in_scales: bool
    """The threshold counts scales. Otherwise it is a probability."""

    by_chance: bool
    """An event is selected when the chance that its set is right is above the threshold."""

    whole: Interval | None
    """The set that cannot be wrong, if one can be sent."""

    mended: set[str]
    """Gathers the faults of the first release that would have changed this run."""

    reads_labels: bool = True
    """If not, `known` gives back any label as it is, and need not be called."""

    def weigh(self, chances: Chances) -> Forecast:
        """The forecast that given probabilities stand for, or `UnusableError`."""
        return Forecast(None, chance=chances if isinstance(chances, float) else None)

    def known(self, label: LabelValue) -> LabelValue:
        """A label as a model learns it, or `UnusableError` if the task cannot have it."""

    def strength(self, forecast: Forecast) -> float:
        """The paper's W: an event is selected if this is above the threshold."""

    def make_set(self, forecast: Forecast, threshold: float) -> Interval | Classes: ...

    def error(self, emitted: Interval | Classes, label: LabelValue) -> float:
        """In [0, 1], against the set that was emitted."""

    def evidence(self, forecast: Forecast, label: LabelValue) -> tuple[float, float]:
        """Two numbers from which `errors_at` can judge this event at any threshold."""

    def errors_at(self, threshold: float, score: Floats, scale: Floats) -> Floats:
        """The errors that events would have had. Takes single numbers too."""

    def lowest_threshold(self, rows: Rows, alpha: float, needed: int) -> float | None:
        """The lowest whose error rate on the evidence is at most α, over `needed` selections."""

    def right_answers(self, rows: Rows) -> float:
        """How many the evidence had on offer."""

    def missed_by_aci(
        self, forecast: Forecast, chances: Chances | None, threshold: float, label: LabelValue
    ) -> float:
        """The error of the usual conformal set, which is made for every event."""
