"""The methods that the paper compares with. Their thresholds are on the score 1 − π(y|x)."""

from bisect import bisect_left, insort
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Final

import numpy as np

from onlinesci.experiments.runs import DECAY, Path
from onlinesci.experiments.streams import Binary, Flags, Floats, Seed
from onlinesci.method.threshold import Epoch

FDR_MISSING: Final = "LORD++ and SAFFRON need the extra: pip install 'onlinesci[experiments]'"

_EXPERT_STEPS: Final = np.arange(1, 31, dtype=np.float64) * (0.1 / 30)
_ETA: Final = 2.72
_MIXING: Final = 0.001


def aci(sample: Binary, alpha: float, initial: float, step: float) -> Path:
    """ACI with decaying steps (Angelopoulos, Barber and Bates): every label moves it."""
    epoch, issued = Epoch(alpha, initial, step, DECAY), []
    for score in _scores(sample).tolist():
        threshold = epoch.threshold
        issued.append(threshold)
        epoch.select()
        epoch.settle(score > threshold, threshold)
    return _singletons(sample, np.array(issued))


class Experts:
    """DtACI (Gibbs and Candès): ACI at several constant steps, weighted by pinball losses."""

    def __init__(
        self, alpha: float, initial: float, seed: Seed, steps: Floats = _EXPERT_STEPS
    ) -> None:
        self.alpha, self.steps = alpha, steps
        self.thresholds = np.full(len(steps), initial)
        self.weights = np.full(len(steps), 1 / len(steps))
        self._random = np.random.default_rng(seed)

    def issue(self) -> float:
        drawn = self.weights.cumsum()[:-1].searchsorted(self._random.random())
        return float(self.thresholds[drawn])

    def update(self, score: float, issued: Floats | None = None) -> None:
        """`issued` has the thresholds at the event's decision, if they have moved since."""
        excess = score - (self.thresholds if issued is None else issued)
        slopes = (excess > 0) - self.alpha
        weights = self.weights * np.exp(-_ETA * slopes * excess)
        self.weights = weights * ((1 - _MIXING) / weights.sum()) + _MIXING / len(weights)
        self.thresholds = self.thresholds + self.steps * slopes


def naive_dtaci(sample: Binary, alpha: float, initial: float, seed: Seed) -> Path:
    experts, issued = Experts(alpha, initial, seed), []
    for score in _scores(sample).tolist():
        issued.append(experts.issue())
        experts.update(score)
    return _singletons(sample, np.array(issued))


def selective_dtaci(sample: Binary, alpha: float, initial: float, seed: Seed) -> Path:
    """It selects as OnlineSCI does, and only selected events move it.

    The score is the error itself, so every expert in [0, 1) errs exactly when the class is wrong.
    """
    experts, issued = Experts(alpha, initial, seed), []
    for strength, error in zip(sample.strengths.tolist(), sample.errors.tolist(), strict=True):
        issued.append(experts.issue())
        if strength > issued[-1]:
            experts.update(float(error))
    selected = sample.strengths > issued
    return Path(np.array(issued), selected, selected & sample.errors)


def _scores(sample: Binary) -> Floats:
    return np.where(sample.labels, 1 - sample.chances, sample.chances)


def _singletons(sample: Binary, thresholds: Floats) -> Path:
    """An event counts as selected when its set holds one class."""
    selected = (1 - sample.strengths <= thresholds) & (sample.strengths > thresholds)
    return Path(thresholds, selected, selected & sample.errors)


def has_online_fdr() -> bool:
    return find_spec("online_fdr") is not None


def conformal_p_values(sample: Binary, known_nulls: Sequence[float] = ()) -> list[float]:
    """Each event's rank among the earlier nulls, and among `known_nulls` from before the stream."""
    nulls, p_values = sorted(known_nulls), []
    for chance, label in zip(sample.chances.tolist(), sample.labels.tolist(), strict=True):
        p_values.append((1 + len(nulls) - bisect_left(nulls, chance)) / (1 + len(nulls)))
        if not label:
            insort(nulls, chance)
    return p_values


def online_tests(p_values: list[float], labels: Flags, alpha: float) -> dict[str, Path]:
    """LORD++, SAFFRON and feedback LORD, each starting with half of α. Thresholds are levels."""
    from online_fdr.p_values import LordPlusPlus, Saffron

    levels = {}
    for name, test in (
        ("LORD++", LordPlusPlus(alpha, alpha / 2)),
        ("SAFFRON", Saffron(alpha, alpha / 2, lambda_=0.5)),
    ):
        levels[name] = np.array([test.test_one_detail(p).test_level for p in p_values], float)
    levels["feedback LORD"] = feedback_lord(p_values, labels, alpha)
    rejected = {name: level >= p_values for name, level in levels.items()}
    return {name: Path(levels[name], made, made & ~labels) for name, made in rejected.items()}


def feedback_lord(p_values: list[float], labels: Flags, alpha: float) -> Floats:
    """The levels of LORD++ when a test gets its level back on being revealed as non-null.

    This is the rule as its authors (Lu and others, 2025) coded it.
    """
    from online_fdr.p_values import LordPlusPlus

    count, sequence = len(p_values), LordPlusPlus(alpha, alpha / 2).seq
    spending = np.array([sequence.calc_gamma(lag) for lag in range(1, count + 1)])
    levels: Floats = alpha / 2 * spending
    reward = alpha / 2
    for place, (p_value, non_null) in enumerate(zip(p_values, labels.tolist(), strict=True)):
        earned = levels[place] if non_null else 0.0
        if p_value <= levels[place]:
            earned, reward = earned + reward, alpha
        levels[place + 1 :] += earned * spending[: count - place - 1]
    return levels
