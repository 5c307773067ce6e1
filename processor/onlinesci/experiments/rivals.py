"""OnlineSCI against the baselines. All get the true probabilities, so only the methods differ.

For DtACI on selected events the paper defines the error but not the experts' loss: we take the
pinball loss of the error itself. The online tests find nothing because of their cold start: after n
nulls no p-value is below 1 / (n + 1), and their levels fall faster than that.
"""

from collections import defaultdict
from typing import Final

import numpy as np

from onlinesci.experiments import baselines, plots, runs
from onlinesci.experiments.findings import Finding, Job, Result, listed, mean, median
from onlinesci.experiments.runs import ALPHA, Path
from onlinesci.experiments.streams import CLASSIFICATION, TESTING, Binary, Mixture

_OURS: Final = "OnlineSCI"
_SELECTIVE: Final = "DtACI on selected"
_COLOURS: Final = (plots.BLUE, plots.RED, plots.ORANGE, plots.PINK)
_KNOWN_NULLS: Final = 10_000


def against_aci(job: Job) -> Result:
    count, seeds = job.size((10_000, 20), (2000, 3))
    initial, step = CLASSIFICATION.initial, CLASSIFICATION.step
    paths: dict[str, list[Path]] = defaultdict(list)
    for seed in job.each(range(seeds)):
        sample = CLASSIFICATION.draw(count, seed)
        paths[_OURS].append(_ours(CLASSIFICATION, sample))
        paths["ACI"].append(baselines.aci(sample, ALPHA, initial, step))
        paths["naive DtACI"].append(baselines.naive_dtaci(sample, ALPHA, initial, (seed, 1)))
        paths[_SELECTIVE].append(baselines.selective_dtaci(sample, ALPHA, initial, (seed, 2)))

    # A frozen run has no threshold or IER to compare, so its stream is left out for every method.
    alive = [at for at, path in enumerate(paths[_OURS]) if path.selected[count // 2 :].any()]
    paths = {name: [found[at] for at in alive] or found for name, found in paths.items()}
    marks = np.array(runs.marks_to(count))
    shown = np.linspace(0, count - 1, 400).astype(int)
    ier = {
        name: np.array(
            [[CLASSIFICATION.rates(q)[0] for q in p.thresholds[shown]] for p in paths[name]]
        )
        for name in (_OURS, _SELECTIVE)
    }
    method = f"the {len(alive)} of {seeds} streams of {count:,} events that do not freeze OnlineSCI"
    figure, axes = plots.panels(f"Classification against ACI and DtACI: {method}", 1, 3, 3.4)
    for layer, ((name, found), colour) in enumerate(zip(paths.items(), _COLOURS, strict=True)):
        plots.band(axes[0], marks, [path.fcp[marks - 1] for path in found], colour, name)
        axes[1].plot(shown, found[0].thresholds[shown], colour, linewidth=1, zorder=5 - layer)
        if name in ier:
            axes[2].plot(shown, ier[name][0], colour, linewidth=1, zorder=5 - layer)
    plots.dress(axes[0], "FCP: median and quartiles", ("α", ALPHA), xscale="log", ylim=(0, 0.3))
    plots.dress(axes[1], "threshold, in one run")
    plots.dress(axes[2], "IER, in the same run", ("α", ALPHA))

    fcp = {name: median([path.fcp[-1] for path in found]) for name, found in paths.items()}
    wobble = {
        name: median([path.thresholds[count // 2 :].std() for path in found])
        for name, found in paths.items()
    }
    ier_gap = {
        n: median(np.abs(v[:, len(shown) // 2 :] - ALPHA).mean(axis=1)) for n, v in ier.items()
    }
    findings = [
        Finding(
            f"{name} misses α on its selections (FCP above 0.12)",
            f"{fcp[name]:.3f}",
            fcp[name] > 0.12,
        )
        for name in ("ACI", "naive DtACI")
    ]
    findings += [
        Finding(f"{name} holds α (FCP at most 0.11)", f"{fcp[name]:.3f}", fcp[name] <= 0.11)
        for name in (_OURS, _SELECTIVE)
    ]
    findings += [
        Finding(
            "DtACI's threshold does not settle (it varies three times as much as OnlineSCI's)",
            f"standard deviation over the second half: {listed(wobble)}",
            min(wobble["naive DtACI"], wobble[_SELECTIVE]) > 3 * wobble[_OURS],
        ),
        Finding(
            f"The IER of {_SELECTIVE} does not approach α (three times as far as OnlineSCI's)",
            f"mean distance over the second half: {listed(ier_gap)}",
            ier_gap[_SELECTIVE] > 3 * ier_gap[_OURS],
        ),
    ]
    return Result(f"Medians over {method}", figure, findings)


def against_lord(job: Job) -> Result:
    count, seeds = job.size((2000, 20), (400, 2))
    cold: dict[str, list[Path]] = defaultdict(list)
    warm: dict[str, list[Path]] = defaultdict(list)
    for seed in job.each(range(seeds)):
        sample, before = TESTING.draw(count, seed), TESTING.draw(2 * _KNOWN_NULLS, (seed, 1))
        nulls = before.chances[~before.labels][:_KNOWN_NULLS].tolist()
        ours = _ours(TESTING, sample)
        for paths, known in ((cold, []), (warm, nulls)):
            p_values = baselines.conformal_p_values(sample, known)
            tests = baselines.online_tests(p_values, sample.labels, ALPHA)
            for name, path in {_OURS: ours, **tests}.items():
                paths[name].append(path)

    method = f"{seeds} seeds of {count:,} events"
    title = f"Testing against LORD++ and SAFFRON: {method}; {plots.QUARTILES}"
    figure, axes = plots.panels(title, 1, 3, 3.4)
    events = np.arange(1, count + 1)
    for name, colour in zip(cold, _COLOURS, strict=True):
        for panel, paths, label in ((axes[0], cold, name), (axes[1], warm, None)):
            found = [(path.selected & ~path.errors).cumsum() for path in paths[name]]
            plots.band(panel, events, found, colour, label)
        plots.band(axes[2], events, [path.fcp for path in warm[name]], colour)
    plots.dress(axes[0], "true discoveries, as in the paper")
    plots.dress(axes[1], f"with {_KNOWN_NULLS:,} nulls known at the start")
    plots.dress(axes[2], "FCP, with those nulls", ("α", ALPHA))

    discoveries, helped = (
        {name: mean([path.correct for path in found]) for name, found in paths.items()}
        for paths in (cold, warm)
    )
    fcp = {name: median([path.fcp[-1] for path in found]) for name, found in warm.items()}
    findings = [
        Finding(
            "LORD++, SAFFRON and feedback LORD discover next to nothing (1% of OnlineSCI)",
            f"mean true discoveries: {listed(discoveries, '.1f')}",
            all(n <= discoveries[_OURS] / 100 for name, n in discoveries.items() if name != _OURS),
        ),
        Finding(
            f"The same, if the p-values start from {_KNOWN_NULLS:,} known nulls",
            f"{listed(helped, '.1f')}; median FCP: {listed(fcp)}",
        ),
    ]
    return Result(method, figure, findings)


def _ours(mixture: Mixture, sample: Binary) -> Path:
    engine = runs.start(runs.as_in_paper(mixture.kind, mixture.initial, mixture.step))
    return runs.trace(engine, sample.events(), sample.errors)
