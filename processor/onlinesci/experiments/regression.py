"""Each regression rule, with a model that learns, against the threshold it should converge to.

The paper proves these limits and does not simulate them, so the settings are ours. This tests the
limits, and not the rates of convergence.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Final

import numpy as np

from onlinesci.experiments import plots, runs, streams
from onlinesci.experiments.findings import Finding, Job, Result, mean, median
from onlinesci.experiments.runs import ALPHA
from onlinesci.experiments.streams import NORMAL, Series
from onlinesci.records import Interval, PredictionSet

_INITIAL: Final = 0.5
_STEP: Final = 0.25  # so that one error cannot take the threshold from its start to the bound
_LIMIT: Final = 3.0  # y₀, the median label
_RIDGE: Final = {"kind": "ridge"}
_AR: Final = {"kind": "autoregressive", "order": len(streams.AR_COEFFICIENTS)}


@dataclass(frozen=True)
class Case:
    name: str
    draw: Callable[[int, int], Series]
    model: dict[str, Any]
    task: dict[str, Any]
    select: dict[str, Any]
    oracle: float


def cases() -> list[Case]:
    # Ridge's scale is the mean absolute residual, which is √(2/π) standard deviations.
    learned = 2 * NORMAL.cdf(NORMAL.inv_cdf(1 - ALPHA / 2) / math.sqrt(2 / math.pi)) - 1
    uneven = partial(streams.linear, spread=1.0)
    score, known = {"score": "gaussian"}, {"score": "gaussian", "scale": 1.0}
    above = {"at_least": _LIMIT}
    return [
        Case("always", uneven, _RIDGE, score, {}, learned),
        Case(
            "feature ≥ 0.5",
            uneven,
            _RIDGE,
            score,
            {"rule": "feature", "feature": "x2", "at_least": 0.5},
            learned,
        ),
        Case("prediction ≥ 3", uneven, _RIDGE, score, {"rule": "prediction", **above}, learned),
        Case(
            "max_width ≤ 3.5", uneven, _RIDGE, score, {"rule": "max_width", "at_most": 3.5}, learned
        ),
        Case("beyond 3", streams.linear, _RIDGE, known, {"rule": "beyond", **above}, 1 - ALPHA),
        Case(
            "by_prediction above 3",
            streams.linear,
            _RIDGE,
            {"scale": 1.0},
            {"rule": "by_prediction", **above},
            _by_prediction_oracle(),
        ),
        Case("AR(2), always", streams.autoregressive, _AR, known, {}, 1 - ALPHA),
        Case(
            "AR(2), previous_label ≥ 1",
            streams.autoregressive,
            _AR,
            known,
            {"rule": "previous_label", "at_least": 1.0},
            1 - ALPHA,
        ),
    ]


def regression(job: Job) -> Result:
    count, seeds = job.size((20_000, 20), (1500, 2))
    marks, everything = runs.marks_to(count, first=30), cases()
    thresholds: dict[str, list[list[float]]] = defaultdict(list)
    iers: dict[str, list[float]] = defaultdict(list)
    frozen: dict[str, int] = defaultdict(int)
    for case, seed in job.each([(case, seed) for case in everything for seed in range(seeds)]):
        series = case.draw(count, seed)
        given = runs.as_in_paper("regression", _INITIAL, _STEP, **case.task)
        engine = runs.start({**given, "select": case.select, "model": case.model})
        statuses = list(runs.follow(engine, series.events, marks))
        late = [made for made in engine.take_effects().sets if int(made.event_id) >= 0.9 * count]
        thresholds[case.name].append([status.threshold for status in statuses])
        iers[case.name].append(mean([_chance_of_error(made, series) for made in late] or 0.0))
        frozen[case.name] += statuses[-1].frozen

    method = f"{seeds} seeds of {count:,} events"
    figure, axes = plots.panels(f"Regression thresholds: {method}; {plots.QUARTILES}", 2, 4, 2.6)
    findings = []
    for case, panel in zip(everything, axes, strict=True):
        found = np.array(thresholds[case.name])
        plots.band(panel, marks, found, plots.BLUE)
        plots.dress(panel, case.name, ("q*", case.oracle), xscale="log", ylim=(0.4, 1.02))
        gap = median(np.abs(found[:, -1] - case.oracle))
        ier_gap = median(np.abs(np.array(iers[case.name]) - ALPHA))
        findings.append(
            Finding(
                f"{case.name}: the threshold reaches q* (within 0.03), and the IER α (within 0.02)",
                f"{gap:.3f} from q* = {case.oracle:.3f}; IER {ier_gap:.3f} from α; "
                f"{frozen[case.name]} frozen",
                gap <= 0.03 and ier_gap <= 0.02,
            )
        )
    return Result(f"{method}; median distances at the end", figure, findings)


def _chance_of_error(made: PredictionSet, series: Series) -> float:
    """The true probability that an interval misses its event's label."""
    assert isinstance(made.set, Interval)
    place, lower, upper = int(made.event_id), made.set.lower, made.set.upper
    centre, deviation = float(series.means[place]), float(series.deviations[place])
    below = 0.0 if lower is None else NORMAL.cdf((lower - centre) / deviation)
    return below + (0.0 if upper is None else NORMAL.cdf((centre - upper) / deviation))


def _by_prediction_oracle() -> float:
    """The threshold above which the true P(Y > y₀ | X) has the mean 1 − α."""
    means = streams.linear_means(np.mgrid[0.5:200, 0.5:199].reshape(2, -1).T / [200, 199])
    chances = np.array([NORMAL.cdf(value - _LIMIT) for value in means.tolist()])
    return streams.solve(lambda threshold: 1 - mean(chances[chances > threshold]), ALPHA)
