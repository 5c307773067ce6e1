"""Automatic tuning on a holdout, against the paper's grid of parameters chosen by hand."""

import itertools
from typing import Any, Final

import numpy as np

from onlinesci.config import make_config
from onlinesci.experiments import plots, runs
from onlinesci.experiments.findings import Finding, Job, Result, listed, mean
from onlinesci.experiments.runs import ALPHA, Path
from onlinesci.experiments.streams import TESTING, Binary, Floats
from onlinesci.method.course import Method
from onlinesci.method.threshold import Epoch
from onlinesci.method.tuning import empirical_threshold

_DEFAULT: Final[runs.Sections] = {"task": {"kind": "testing", "alpha": ALPHA}}
_PAPERS: Final[runs.Sections] = {**_DEFAULT, "budget": {"enabled": False}}
_HOLDOUT: Final = 500
_SHOWN: Final = 150  # of the grid's runs


def tuning(job: Job) -> Result:
    count, seeds, side = job.size((2000, 20, 10), (600, 2, 3))
    best = TESTING.oracle_threshold(ALPHA)
    levels = np.linspace(-0.001, 1, 1002)
    iers = np.array([TESTING.rates(level)[0] for level in levels.tolist()])

    def measure(path: Path) -> tuple[float, float, int]:
        drift = np.abs(np.interp(path.thresholds, levels, iers) - ALPHA)
        return mean(drift), abs(float(path.fcp[-1]) - ALPHA), path.correct

    method = f"{seeds} holdouts of {_HOLDOUT}, each followed by {count:,} events"
    figure, axes = plots.panels(f"Tuning against the grid: {method}", 1, 3, 3.4)

    def draw(path: Path, colour: str, width: float, label: str | None = None) -> None:
        style: dict[str, Any] = {"color": colour, "linewidth": width, "zorder": 1 + width}
        events = np.arange(1, count + 1)
        axes[0].plot(events, path.fcp, **style, label=label)
        axes[1].plot(events, path.thresholds, **style)

    task, pictured = Method(make_config(_PAPERS).specs()[""]), TESTING.draw(count, 0)
    tuned, budgeted, ideal, grid = [], [], [], []
    for seed in job.each(range(seeds)):
        sample, holdout = TESTING.draw(count, seed), TESTING.draw(_HOLDOUT, (seed, 1))
        rows = np.column_stack([holdout.strengths, holdout.errors, np.ones(_HOLDOUT)])
        estimate = empirical_threshold(task, rows, ALPHA, 1) or 0.0
        starts = [*np.linspace(0.1, 0.9, side).tolist(), best, estimate]
        steps, decays = np.linspace(0.2, 1, side).tolist(), np.linspace(0.5, 0.9, side).tolist()
        epochs = [Epoch(ALPHA, *point) for point in itertools.product(starts, steps, decays)]
        by_hand = [runs.follow_recursion(epoch, sample) for epoch in epochs]
        constant = runs.follow_recursion(Epoch(ALPHA, best, 0.0, 0.0), sample)
        tuned.append(measure(_tuned(holdout, sample)))
        budgeted.append(measure(_tuned(holdout, sample, _DEFAULT)))
        ideal.append(measure(constant))
        grid.append([measure(path) for path in by_hand])
        draw(_tuned(holdout, pictured), plots.BLUE, 0.7, None if seed else "tuned")
        if not seed:
            draw(constant, "black", 1.2, "q*, held constant")
            for place, path in enumerate(
                np.random.default_rng(0).permutation(len(by_hand))[:_SHOWN]
            ):
                draw(by_hand[path], plots.GREY, 0.3, None if place else "grid")

    ours, theirs, limit = np.mean(tuned, axis=0), np.mean(grid, axis=0), np.mean(ideal, axis=0)
    axes[2].hist(theirs[:, 0], bins=40, color=plots.GREY, label="grid")
    axes[2].axvline(ours[0], color=plots.BLUE, label="tuned")
    plots.dress(axes[0], "FCP, on one stream", ("α", ALPHA), ylim=(0, 0.3))
    plots.dress(axes[1], "threshold, on that stream", ("q*", best), ylim=(-0.05, 1))
    plots.dress(
        axes[2], "points of the grid", xlabel="mean distance of the IER from α", xlim=(0, 0.1)
    )
    drift, distance, correct = np.mean(budgeted, axis=0)
    default = Finding(
        "Ours: the default, with its error budget",
        f"IER {drift:.3f} from α; last FCP {distance:.3f} from α; {correct:.1f} true discoveries",
    )
    return Result(f"{method}; means", figure, [*_findings(ours, theirs, limit), default])


def _tuned(holdout: Binary, sample: Binary, sections: runs.Sections = _PAPERS) -> Path:
    return runs.trace(runs.start(sections, holdout.events()), sample.events(), sample.errors)


def _findings(tuned: Floats, grid: Floats, ideal: Floats) -> list[Finding]:
    findings = []
    for column, name in enumerate(
        ("the IER's distance from α, over the run", "the last FCP's distance from α")
    ):
        beaten = mean(grid[:, column] > tuned[column])
        values = {
            "tuned": tuned[column],
            "grid's median": np.median(grid[:, column]),
            "constant q*": ideal[column],
        }
        measured = f"beats {beaten:.0%} of {len(grid):,} points: {listed(values)}"
        findings.append(
            Finding(f"Tuning beats most of the grid, by {name}", measured, beaten > 0.5)
        )
    return [
        *findings,
        Finding(
            "Tuning comes close to a constant q* (95% of its true discoveries)",
            f"{tuned[2]:.1f} against {ideal[2]:.1f}",
            bool(tuned[2] >= 0.95 * ideal[2]),
        ),
    ]
