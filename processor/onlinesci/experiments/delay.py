"""Our own: the paper's step against the capped step, as labels come later.

The cap costs speed: at a long delay the threshold moves slowly from its start, which flatters a
start near the right value. At a delay of a few events it is too loose to stop an early freeze.
"""

import itertools
from typing import Final

import numpy as np

from onlinesci.experiments import plots, runs
from onlinesci.experiments.findings import Finding, Job, Result
from onlinesci.experiments.runs import ALPHA
from onlinesci.experiments.streams import CLASSIFICATION, TESTING, Binary, Mixture, best_fixed

_STEPS: Final = (("paper's step", False, plots.RED), ("capped step", True, plots.BLUE))
_MEASURES: Final = ("share of runs frozen", "mean FCP", "correct selections / best fixed")


def delay(job: Job) -> Result:
    count, seeds = job.size((10_000, 40), (1500, 3))
    delays = job.size([0, 3, 10, 30, 100, 300, 1000], [0, 30, 300])
    mixtures = (TESTING, CLASSIFICATION)
    found = np.zeros((len(mixtures), seeds, len(delays), len(_STEPS), len(_MEASURES)))
    for row, seed in job.each(list(itertools.product(range(len(mixtures)), range(seeds)))):
        found[row, seed] = _measure(mixtures[row], mixtures[row].draw(count, seed), delays)

    method = f"{seeds} seeds of {count:,} events"
    title = f"Late labels, with no restart: {method}; bars are two standard errors"
    figure, axes = plots.panels(title, 2, 3, 2.8)
    means, errors = found.mean(axis=1), found.std(axis=1, ddof=1) / np.sqrt(seeds)
    places = np.arange(len(delays))
    for panel, (row, column) in zip(axes, np.ndindex(2, 3), strict=True):
        for step, (name, _, colour) in enumerate(_STEPS):
            at = row, slice(None), step, column
            label = name if panel is axes[0] else None
            panel.errorbar(
                places + 0.1 * step,
                means[at],
                2 * errors[at],
                color=colour,
                marker=".",
                label=label,
            )
        panel.set_xticks(places, [str(late) for late in delays])
        title = f"{mixtures[row].kind}: {_MEASURES[column]}"
        target = ("α", ALPHA) if column == 1 else None
        limits = (0, None) if column == 1 else (-0.03, 1.05)
        plots.dress(panel, title, target, xlabel="label delay, in events", ylim=limits)

    findings = []
    for mixture, table in zip(mixtures, means, strict=True):
        for place in (0, len(delays) // 2, len(delays) - 1):
            measured = "; ".join(
                f"{name}: {frozen:.0%} frozen, FCP {fcp:.3f}, {share:.0%} of the best"
                for (name, _, _), (frozen, fcp, share) in zip(_STEPS, table[place], strict=True)
            )
            claim, holds = f"{mixture.kind.title()}, delay {delays[place]:,}", None
            if place:
                paper, capped = table[place]
                claim += ": the cap holds α (mean FCP at most 0.11) and freezes no more often"
                holds = bool(capped[1] <= ALPHA + 0.01 and capped[0] <= paper[0])
            findings.append(Finding(claim, measured, holds))
    return Result(method, figure, findings)


def _measure(mixture: Mixture, sample: Binary, delays: list[int]) -> list[list[list[float]]]:
    events, best = sample.events(), best_fixed(sample.strengths, sample.errors, ALPHA)

    def run(late: int, capped: bool) -> list[float]:
        given = runs.as_in_paper(mixture.kind, mixture.initial, mixture.step)
        given["threshold"]["cap_step"] = capped
        status = runs.finish(runs.start(given), events, late)
        return [status.frozen, status.fcp or 0.0, (status.settled - status.errors) / best]

    return [[run(late, capped) for _, capped, _ in _STEPS] for late in delays]
