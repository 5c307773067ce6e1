"""Simulated streams whose truth is known, and the records that they make for an engine."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from onlinesci.engine.effects import Lane
from onlinesci.records import Covariate, Label

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Seed = int | tuple[int, ...]

NORMAL: Final = NormalDist()
AR_COEFFICIENTS: Final = (0.6, 0.2)
_AR_BURN_IN: Final = 200


@dataclass(frozen=True)
class Events:
    """A stream's covariates, and their labels in the same order."""

    covariates: list[Covariate]
    labels: list[Label]

    def __len__(self) -> int:
        return len(self.covariates)

    def lane(self, delay: int = 0, start: int = 0, stop: int | None = None) -> Lane:
        """Events `start` to `stop`, a millisecond apart, each followed by the label of the event
        `delay` before it. The last event is followed by all the labels that are left."""
        stop = len(self) if stop is None else stop
        first = min(max(start, delay), stop)  # the first event that a label follows
        paired: list[Any] = [None] * (2 * (stop - first))
        paired[::2] = self.covariates[first:stop]
        paired[1::2] = self.labels[first - delay : stop - delay] if first < stop else []
        left = self.labels[max(0, stop - delay) :] if start < stop == len(self) else []
        clocks = [*range(start, first), *np.arange(first, stop).repeat(2).tolist()]
        clocks += [stop - 1] * len(left)
        lane = Lane()
        lane.extend([*self.covariates[start:first], *paired, *left], clocks, clocks)
        return lane


def make_events(labels: Sequence[Any], **fields: Sequence[Any]) -> Events:
    """Events named by their place. Each keyword is a field of `Covariate`, with all its values."""
    ids = list(map(str, range(len(labels))))
    covariates = list(map(Covariate, ids))
    for name, values in fields.items():
        for covariate, value in zip(covariates, values, strict=True):
            setattr(covariate, name, value)
    return Events(covariates, list(map(Label, ids, labels)))


@dataclass(frozen=True)
class Binary:
    """Events of two classes, with the probability that some model gives to class 1."""

    kind: str  # "testing" or "classification"
    chances: Floats
    labels: Flags
    features: Floats | None = None

    @property
    def strengths(self) -> Floats:
        """What the threshold is compared with."""
        if self.kind == "testing":
            return self.chances
        return np.maximum(self.chances, 1 - self.chances)

    @property
    def errors(self) -> Flags:
        """Which events would be errors, if they were selected."""
        if self.kind == "testing":
            return ~self.labels
        return np.asarray((self.chances > 0.5) != self.labels)

    def events(self) -> Events:
        """The covariates carry the probabilities, so the engine needs no model."""
        chances = self.chances.tolist()
        if self.kind == "testing":
            return make_events(self._names(), probability=chances)
        return make_events(self._names(), probabilities=[{"0": 1 - p, "1": p} for p in chances])

    def featured_events(self) -> Events:
        """The covariates carry the features, for a `[model]`."""
        assert self.features is not None
        return make_events(self._names(), features=self.features.tolist())

    def _names(self) -> list[str]:
        return ["1" if label else "0" for label in self.labels.tolist()]


@dataclass(frozen=True)
class Mixture:
    """Y ~ Bernoulli(share), and X ~ N((shift · Y, shift · Y), I₂)."""

    kind: str
    share: float
    shift: float
    initial: float  # the paper's q₁ for this setting
    step: float  # and its c

    def draw(self, count: int, seed: Seed) -> Binary:
        """With the true probabilities."""
        random = np.random.default_rng(seed)
        labels = random.random(count) < self.share
        return self.at(random.standard_normal((count, 2)), labels)

    def at(self, noise: Floats, labels: Flags) -> Binary:
        features = noise + self.shift * labels[:, None]
        log_odds = _logit(self.share) + self.shift * (features.sum(axis=1) - self.shift)
        return Binary(self.kind, 1 / (1 + np.exp(-log_odds)), labels, features)

    def rates(self, threshold: float) -> tuple[float, float]:
        """The exact IER and power of a threshold on the true probabilities."""
        if threshold >= 1:
            return 0.0, 0.0
        level = max(threshold, 1e-300 if self.kind == "testing" else 0.5)
        wrong, right = self._above(_logit(level))
        if self.kind == "classification":
            null, alternative = self._above(-_logit(level))
            wrong, right = wrong + self.share - alternative, right + 1 - self.share - null
        return (wrong / (wrong + right) if wrong + right else 0.0), right

    def oracle_threshold(self, alpha: float) -> float:
        """q*, where the IER of the true probabilities is α."""
        return solve(lambda threshold: self.rates(threshold)[0], alpha)

    def _above(self, log_odds: float) -> tuple[float, float]:
        """The shares of all events that are of class 0, and of class 1, with higher true odds."""
        gap = self.shift * math.sqrt(2)
        cut = (log_odds - _logit(self.share)) / gap + gap / 2
        return (1 - self.share) * NORMAL.cdf(-cut), self.share * NORMAL.cdf(gap - cut)


TESTING: Final = Mixture("testing", share=0.2, shift=3.0, initial=0.5, step=1.0)
CLASSIFICATION: Final = Mixture("classification", share=0.5, shift=1.0, initial=0.8, step=0.5)
"""The two synthetic settings of Humbert, Gazin, Heller and Roquain."""


@dataclass(frozen=True)
class Series:
    """Events whose label is normal, with the true mean and standard deviation of each."""

    events: Events
    means: Floats
    deviations: Floats


def linear_means(x: Floats) -> Floats:
    return 4 * x[:, 0] + 2 * x[:, 1]


def linear(count: int, seed: Seed, spread: float = 0.0) -> Series:
    """X uniform on the unit square, μ = 4·x₁ + 2·x₂ and σ = 1 + spread·(x₁ − ½).

    The `feature` rule sees x₂.
    """
    random = np.random.default_rng(seed)
    x = random.random((count, 2))
    means, deviations = linear_means(x), 1 + spread * (x[:, 0] - 0.5)
    labels = means + deviations * random.standard_normal(count)
    events = make_events(labels.tolist(), features=x.tolist(), feature=x[:, 1].tolist())
    return Series(events, means, deviations)


def autoregressive(count: int, seed: Seed) -> Series:
    """A stationary AR(2) process with standard normal innovations."""
    first, second = AR_COEFFICIENTS
    noise = np.random.default_rng(seed).standard_normal(_AR_BURN_IN + count)
    values = [0.0, 0.0]
    for innovation in noise.tolist():
        values.append(first * values[-1] + second * values[-2] + innovation)
    labels = values[-count:]
    return Series(make_events(labels), np.array(labels) - noise[-count:], np.ones(count))


def best_fixed(strengths: Floats, errors: Flags, alpha: float) -> int:
    """The most correct selections of any one threshold whose FCP on these events is at most α."""
    order = np.argsort(-strengths, kind="stable")
    ranked, wrong, selected = strengths[order], errors[order].cumsum(), np.arange(len(order)) + 1
    possible = np.append(ranked[:-1] > ranked[1:], True)  # a threshold cannot split a tie
    return int((selected - wrong)[possible & (wrong <= alpha * selected)].max(initial=0))


def solve(falling: Callable[[float], float], value: float) -> float:
    """Where in (0, 1) a decreasing function takes a value."""
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if falling(middle) > value else (low, middle)
    return high


def _logit(probability: float) -> float:
    return math.log(probability / (1 - probability))
