"""Testing and classification on the paper's mixtures, with adaptive, fixed and true scores.

The paper mostly shows one run and states its claims in words, so the seeds, lengths and tolerances
are ours. It refits after each label, and we on the engine's schedule. In classification an error in
either of the first two selections takes the threshold past 1, which is why so many runs freeze.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Final

import numpy as np

from onlinesci.engine.core import Engine
from onlinesci.experiments import plots, runs
from onlinesci.experiments.findings import Finding, Job, Result, listed, mean, median
from onlinesci.experiments.runs import ALPHA
from onlinesci.experiments.streams import (
    CLASSIFICATION,
    NORMAL,
    TESTING,
    Binary,
    Events,
    Floats,
    Mixture,
)
from onlinesci.models.base import Model

_COLOURS: Final = {"adaptive": plots.BLUE, "fixed": plots.ORANGE, "oracle": plots.GREEN}
_PLASTIC: Final = 1.324717957244746  # its inverse powers step through a square most evenly

Rates = Callable[[float], tuple[float, float]]
"""From a threshold to the IER and the power."""


@dataclass(frozen=True)
class Curves:
    """One run, at each mark."""

    fcp: Floats
    bound: Floats
    threshold: Floats
    ier: Floats
    power: Floats
    frozen: bool


class Probe:
    """The IER and power of a model as it stands, integrated over evenly spread points."""

    def __init__(self, mixture: Mixture, model: Model, points: int) -> None:
        noise = _even_noise(points)
        labels = np.arange(2 * points) >= points
        self._sample = mixture.at(np.vstack([noise, noise]), labels)
        self._weights = np.where(labels, mixture.share, 1 - mixture.share) / points
        self._model = model
        self._version = -1

    def rates(self, threshold: float) -> tuple[float, float]:
        if self._version != self._model.version:
            self._sample, self._version = _scored(self._sample, self._model), self._model.version
        selected = self._weights * (self._sample.strengths > threshold)
        total, wrong = float(selected.sum()), float(selected @ self._sample.errors)
        return (wrong / total if total else 0.0), total - wrong


def testing(job: Job) -> Result:
    forest = {
        "kind": "sklearn",
        "estimator": "sklearn.ensemble:RandomForestClassifier",
        "params": {"n_estimators": job.size(100, 5)},
        "window": 20_000,
    }
    return _compare(job, TESTING, forest, holdout=100, seeds=job.size(10, 2))


def classification(job: Job) -> Result:
    bayes = {"kind": "naive_bayes", "update_every": job.size(10, 100)}
    return _compare(job, CLASSIFICATION, bayes, holdout=10, seeds=job.size(40, 3))


def _compare(job: Job, mixture: Mixture, model: dict[str, Any], holdout: int, seeds: int) -> Result:
    count, points = job.size((10_000, 4096), (1500, 256))
    marks = runs.marks_to(count)
    given = runs.as_in_paper(mixture.kind, mixture.initial, mixture.step)
    results: dict[str, list[Curves]] = {name: [] for name in _COLOURS}
    for seed in job.each(range(seeds)):
        sample = mixture.draw(count, seed)
        adaptive = runs.start({**given, "model": model}, _holdout(mixture, holdout, seed))
        adaptive.streams.add(stream := adaptive.streams.new("default"))
        assert stream.model is not None
        probe = Probe(mixture, stream.model, points)
        # The fixed run comes first, while the model knows the holdout and no more.
        for name, engine, events, rates in (
            ("fixed", runs.start(given), _scored(sample, stream.model).events(), probe.rates),
            ("adaptive", adaptive, sample.featured_events(), probe.rates),
            ("oracle", runs.start(given), sample.events(), mixture.rates),
        ):
            results[name].append(_curves(engine, events, marks, rates))

    best = mixture.oracle_threshold(ALPHA)
    method = f"{seeds} seeds of {count:,} events"
    title = f"{mixture.kind.title()}: {method}; medians and quartiles of the runs not frozen"
    figure, axes = plots.panels(title, 2, 2)
    for panel, field, title, target in (
        (axes[0], "fcp", "FCP", ("α", ALPHA)),
        (axes[1], "threshold", "threshold", ("q*", best)),
        (axes[2], "ier", "instantaneous error rate", ("α", ALPHA)),
        (axes[3], "power", "instantaneous power", ("at q*", mixture.rates(best)[1])),
    ):
        for name, colour in _COLOURS.items():
            values = [getattr(run, field) for run in _alive(results[name])]
            plots.band(panel, marks, values, colour, name if field == "fcp" else None)
        plots.dress(panel, title, target, xscale="log")
    method += "; medians at the last event, of the runs not frozen"
    return Result(method, figure, _findings(mixture, results))


def _holdout(mixture: Mixture, size: int, seed: int) -> Events:
    """The first draw with two events of each class: a variance needs them."""
    draws = (mixture.draw(size, (seed, attempt)) for attempt in itertools.count(1))
    return next(d for d in draws if 2 <= d.labels.sum() <= size - 2).featured_events()


def _scored(sample: Binary, model: Model) -> Binary:
    assert sample.features is not None
    forecasts: Any = model.predict([model.encode(x) for x in sample.features.tolist()])
    return replace(sample, chances=np.array([forecast["1"] for forecast in forecasts]))


@cache
def _even_noise(points: int) -> Floats:
    """Standard normal points in the plane, with far less scatter than random ones."""
    square = (0.5 + np.outer(np.arange(1, points + 1), [1 / _PLASTIC, 1 / _PLASTIC**2])) % 1
    return np.array([[NORMAL.inv_cdf(value) for value in row] for row in square.tolist()])


def _curves(engine: Engine, events: Events, marks: list[int], rates: Rates) -> Curves:
    rows = [
        (status.fcp or 0.0, status.fcp_bound or 1.0, status.threshold, *rates(status.threshold))
        for status in runs.follow(engine, events, marks)
    ]
    fcp, bound, threshold, ier, power = np.array(rows).T
    return Curves(fcp, bound, threshold, ier, power, engine.status()[0].frozen)


def _alive(found: list[Curves]) -> list[Curves]:
    """The paper's convergence holds on the runs that do not freeze. With none, show them all."""
    return [run for run in found if not run.frozen] or found


def _findings(mixture: Mixture, results: dict[str, list[Curves]]) -> list[Finding]:
    def over_runs(measure: Callable[[Curves], Any]) -> dict[str, float]:
        return {name: median([*map(measure, _alive(found))]) for name, found in results.items()}

    best = mixture.oracle_threshold(ALPHA)
    fcp, power = over_runs(lambda run: run.fcp[-1]), over_runs(lambda run: run.power[-1])
    fcp_gap = over_runs(lambda run: abs(run.fcp[-1] - ALPHA))
    gap = over_runs(lambda run: abs(run.threshold[-1] - best))
    ier_gap = over_runs(lambda run: abs(run.ier[-1] - ALPHA))
    everything = [run for found in results.values() for run in found]
    above = sum(bool((run.fcp > run.bound).any()) for run in everything)
    telling = sum(bool(run.bound[-1] < 1) for run in everything)  # no FCP can pass 1
    frozen: dict[str, float] = {n: sum(run.frozen for run in r) for n, r in results.items()}
    findings = [
        Finding(
            "The FCP stays under its bound",
            f"{above} of {len(everything)} runs exceed it; it ends below 1 in {telling}",
            not above and telling > 0,
        ),
        Finding(
            "The FCP approaches α with all three scores (within 0.01)",
            listed(fcp),
            all(abs(value - ALPHA) <= 0.01 for value in fcp.values()),
        ),
        Finding(
            "The threshold reaches q* (within 0.03) with adaptive and true scores, not fixed ones",
            f"distance from q* = {best:.3f}: {listed(gap)}",
            max(gap["adaptive"], gap["oracle"]) <= 0.03 < gap["fixed"],
        ),
        Finding(
            "The IER is close to α with adaptive and true scores (within 0.02)",
            f"distance from α: {listed(ier_gap)}",
            max(ier_gap["adaptive"], ier_gap["oracle"]) <= 0.02,
        ),
        Finding(
            "Adaptive scores have the oracle's power (95% of it)",
            listed(power),
            power["adaptive"] >= 0.95 * power["oracle"],
        ),
    ]
    if mixture.kind == "testing":
        claim = "The FCP converges faster than the threshold (it ends nearer its limit)"
        faster = all(fcp_gap[name] < gap[name] for name in ("adaptive", "oracle"))
        findings.append(Finding(claim, f"distance from α: {listed(fcp_gap)}", faster))
    else:
        claim = "Adaptive scores have far more power than fixed ones (a fifth more)"
        both = listed({name: power[name] for name in ("adaptive", "fixed")})
        findings.append(Finding(claim, both, power["adaptive"] > 1.2 * power["fixed"]))
    claim = f"Runs that end frozen, of {len(results['oracle'])}"
    overall = {name: mean([run.power[-1] for run in found]) for name, found in results.items()}
    return [
        *findings,
        Finding(claim, listed(frozen, ".0f")),
        Finding("Mean power, with the frozen runs counted", listed(overall)),
    ]
