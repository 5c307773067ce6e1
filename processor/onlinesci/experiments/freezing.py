"""How often the paper's recursion freezes, over its grid of first thresholds and steps."""

import itertools
from typing import Any

import numpy as np

from onlinesci.experiments import plots, runs
from onlinesci.experiments.findings import Finding, Job, Result, listed, mean
from onlinesci.experiments.runs import ALPHA, DECAY
from onlinesci.experiments.streams import CLASSIFICATION, TESTING, Floats
from onlinesci.method.threshold import Epoch


def freezing(job: Job) -> Result:
    count, seeds, side = job.size((1000, 200, 10), (300, 20, 4))
    starts = np.linspace(0.01, 0.8, side).tolist()
    steps, decays = np.linspace(1, 5, side).tolist(), np.linspace(0.5, 0.9, side).tolist()
    frozen = np.zeros((seeds, side, side, side))
    for seed in job.each(range(seeds)):
        sample = TESTING.draw(count, seed)
        strengths, errors = sample.strengths.tolist(), sample.errors.tolist()
        for place, point in enumerate(itertools.product(starts, steps, decays)):
            epoch = Epoch(ALPHA, *point)
            runs.recursion(epoch, strengths, errors)
            frozen[seed].flat[place] = epoch.threshold >= epoch.bound

    method = f"{side**3:,} points, each on the same {seeds} streams of {count:,} events"
    figure, axes = plots.panels(f"The chance of freezing: {method}", 2, side // 2, 2.3)
    for panel, first, chances in zip(axes, starts, frozen.mean(axis=0), strict=True):
        mesh = panel.pcolormesh(decays, steps, chances, vmin=0, vmax=1, cmap="magma_r")
        plots.dress(panel, f"q₁ = {first:.2f}", xlabel="decay β", ylabel="step c")
        panel.label_outer()
    figure.colorbar(mesh, ax=axes, shrink=0.8)
    findings = [
        _trend("Freezing grows with c", frozen.mean(axis=(1, 3)), steps, 1),
        _trend("Freezing falls as β grows", frozen.mean(axis=(1, 2)), decays, -1),
        _trend("Freezing falls as q₁ grows", frozen.mean(axis=(2, 3)), starts, -1),
        _with_own_parameters(count, 10 * seeds),
    ]
    return Result(method, figure, findings)


def _with_own_parameters(count: int, seeds: int) -> Finding:
    shares = {}
    for mixture in (TESTING, CLASSIFICATION):
        epochs = [Epoch(ALPHA, mixture.initial, mixture.step, DECAY) for _ in range(seeds)]
        for seed, epoch in enumerate(epochs):
            runs.follow_recursion(epoch, mixture.draw(count, seed))
        shares[mixture.kind] = mean([epoch.threshold >= epoch.bound for epoch in epochs])
    claim = f"Runs that freeze with the paper's own parameters, of {seeds:,} on true probabilities"
    return Finding(claim, listed(shares, ".1%"))


def _trend(claim: str, shares: Floats, values: list[float], sign: int) -> Finding:
    """`shares` has a row for each stream. Streams are independent; points on one stream are not."""
    slopes: Any = sign * np.polyfit(values, shares.T, 1)[0]
    means = shares.mean(axis=0)
    places = sorted({0, len(values) // 4, len(values) // 2, len(values) - 1})
    return Finding(
        f"{claim} (a slope of two standard errors, over the rest of the grid)",
        ", ".join(f"{means[place]:.0%} at {values[place]:.2g}" for place in places),
        bool(slopes.mean() > 2 * slopes.std(ddof=1) / np.sqrt(len(slopes))),
    )
