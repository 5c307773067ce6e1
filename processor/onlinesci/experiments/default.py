"""Our own: what a user gets who sets only `task.kind` and `alpha`."""

import itertools
from dataclasses import dataclass
from typing import Final

import numpy as np

from onlinesci.experiments import plots, runs
from onlinesci.experiments.findings import Finding, Job, Result, mean, with_error
from onlinesci.experiments.runs import ALPHA
from onlinesci.experiments.streams import CLASSIFICATION, TESTING, Mixture, best_fixed

DELAYS: Final = (0, 500)
_MOST_FCP: Final = ALPHA + 0.01
_LEAST_SHARE: Final = 0.9


@dataclass(frozen=True)
class Run:
    frozen: bool
    restarts: int
    fcp: float
    share: float  # correct selections, over those of the best fixed threshold in hindsight


def run_default(mixture: Mixture, count: int, seed: int, delay: int) -> Run:
    sample = mixture.draw(count, seed)
    engine = runs.start({"task": {"kind": mixture.kind, "alpha": ALPHA}})
    status = runs.finish(engine, sample.events(), delay)
    share = (status.settled - status.errors) / best_fixed(sample.strengths, sample.errors, ALPHA)
    return Run(status.frozen, status.restarts, status.fcp or 0.0, share)


def judge(name: str, found: list[Run]) -> Finding:
    frozen = sum(run.frozen for run in found)
    fcps, shares = [run.fcp for run in found], [run.share for run in found]
    return Finding(
        f"{name}: no run ends frozen, the mean FCP is at most {_MOST_FCP:.2f}, and correct "
        f"selections average {_LEAST_SHARE:.0%} of the best fixed threshold's",
        f"{frozen} frozen, {sum(run.restarts for run in found)} restarts; FCP {with_error(fcps)}; "
        f"{mean(shares):.1%} of the best (worst run {min(shares):.1%})",
        not frozen and mean(fcps) <= _MOST_FCP and mean(shares) >= _LEAST_SHARE,
    )


def default(job: Job) -> Result:
    count, seeds = 20_000, job.size(50, 2)
    found: dict[str, list[Run]] = {}
    cases = itertools.product((TESTING, CLASSIFICATION), DELAYS, range(seeds))
    for mixture, delay, seed in job.each(list(cases)):
        name = f"{mixture.kind.title()}, delay {delay}"
        found.setdefault(name, []).append(run_default(mixture, count, seed, delay))

    method = f"{seeds} seeds of {count:,} events"
    figure, axes = plots.panels(f"With no [threshold] section: {method}, one dot a run", 1, 2, 3.4)
    for place, group in enumerate(found.values()):
        x = place + np.linspace(-0.25, 0.25, seeds)
        colours = [plots.RED if run.frozen else plots.BLUE for run in group]
        axes[0].scatter(x, [run.fcp for run in group], s=10, color=colours)
        axes[1].scatter(x, [run.share for run in group], s=10, color=colours)
    for panel in axes:
        panel.set_xticks(range(len(found)), [name.replace(", ", "\n") for name in found])
    plots.dress(axes[0], "FCP", ("α", ALPHA), xlabel="")
    title = "correct selections / those of the best fixed threshold"
    plots.dress(axes[1], title, ("goal for\nthe mean", _LEAST_SHARE), xlabel="")
    return Result(method, figure, [judge(name, group) for name, group in found.items()])
