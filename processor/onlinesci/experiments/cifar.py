"""The paper's two CIFAR-10 tasks, and the default on all ten classes, from given probabilities.

We do not train the paper's small network, but take the published probabilities of one that is 92.9%
accurate. It confuses under 3% of cats and deer, so even selecting everything is safe, and ACI's
holding α here says nothing against the paper's claim for a weaker network.
"""

from pathlib import Path
from typing import Final

import numpy as np

from onlinesci.errors import InputError
from onlinesci.experiments import baselines, plots, runs
from onlinesci.experiments.findings import Finding, Job, Result, listed
from onlinesci.experiments.runs import ALPHA
from onlinesci.experiments.streams import Binary, Events, Floats, best_fixed
from onlinesci.experiments.tables import read_events

CLASSES: Final = [
    "airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck",
]  # fmt: skip
_CAT: Final = CLASSES.index("cat")
_STEP: Final = 0.5


def read(path: Path) -> Events:
    sections: runs.Sections = {
        "task": {"kind": "classification"},
        "fields": {"probabilities": CLASSES},
    }
    events = read_events(path, sections)
    if {label.value for label in events.labels} != set(CLASSES):
        raise InputError(f"{path}: the labels must be the ten classes {', '.join(CLASSES)}")
    return events


def cifar(job: Job) -> Result:
    events = read(job.files["cifar"])
    table = np.array(
        [[(c.probabilities or {})[name] for name in CLASSES] for c in events.covariates]
    )
    truth = np.array([CLASSES.index(str(label.value)) for label in events.labels])
    vehicles = _cats_among("testing", ["automobile", "truck"], table, truth)
    deer = _cats_among("classification", ["deer"], table, truth)

    method = f"{len(events):,} images"
    figure, axes = plots.panels(f"CIFAR-10: {method}", 2, 2, 2.6)
    findings = []
    tasks = (
        ("Testing, cat among vehicles", vehicles, 0.4),
        ("Classification, cat or deer", deer, 0.8),
    )
    for column, (name, sample, initial) in enumerate(tasks):
        engine = runs.start(runs.as_in_paper(sample.kind, initial, _STEP))
        paths = {"OnlineSCI": runs.trace(engine, sample.events(), sample.errors)}
        if sample is deer:
            paths["ACI"] = baselines.aci(sample, ALPHA, initial, _STEP)
        for (label, path), colour in zip(paths.items(), (plots.BLUE, plots.RED), strict=False):
            axes[column].plot(path.fcp, color=colour, label=label)
            axes[column + 2].plot(path.thresholds, color=colour)
        plots.dress(axes[column], name, ("α", ALPHA), ylabel="FCP", xlabel="")
        plots.dress(axes[column + 2], "", ylabel="threshold", xlabel="images")
        findings += _judge(name, paths)
        if sample is vehicles:
            findings.append(_lord(vehicles, paths["OnlineSCI"].correct))

    strengths, errors = table.max(axis=1), table.argmax(axis=1) != truth
    for alpha in job.each((0.01, 0.02, 0.05)):
        status = runs.finish(
            runs.start({"task": {"kind": "classification", "alpha": alpha}}), events
        )
        share = (status.settled - status.errors) / max(best_fixed(strengths, errors, alpha), 1)
        fcp = status.fcp or 0.0
        findings.append(
            Finding(
                f"Ours: the default on ten classes, α = {alpha} (FCP at most 1.25·α, and 85% of "
                "the best fixed threshold's correct selections)",
                f"FCP {fcp:.4f}; {share:.1%} of the best",
                fcp <= 1.25 * alpha and share >= 0.85,
            )
        )
    return Result(method, figure, findings)


def _cats_among(kind: str, others: list[str], table: Floats, truth: Floats) -> Binary:
    """The images of cats and of `others`, with the probability of a cat among those classes."""
    columns = [_CAT, *map(CLASSES.index, others)]
    kept = np.isin(truth, columns)
    total = np.maximum(table[kept][:, columns].sum(axis=1), np.finfo(float).tiny)
    return Binary(kind, table[kept, _CAT] / total, truth[kept] == _CAT)


def _judge(name: str, paths: dict[str, runs.Path]) -> list[Finding]:
    findings = []
    for method, path in paths.items():
        fcp, ours = float(path.fcp[-1]), method == "OnlineSCI"
        claim = "holds α (FCP at most 0.12)" if ours else "misses α (FCP above 0.12)"
        measured = f"{path.errors.sum()} errors in {path.selected.sum():,}: FCP {fcp:.4f}"
        holds = (fcp <= 1.2 * ALPHA) == ours
        findings.append(Finding(f"{name}: {method} {claim}", measured, holds))
    return findings


def _lord(sample: Binary, ours: int) -> Finding:
    claim = "LORD++ makes no discovery there"
    if not baselines.has_online_fdr():
        return Finding(claim, f"not run: {baselines.FDR_MISSING}")
    paths = baselines.online_tests(baselines.conformal_p_values(sample), sample.labels, ALPHA)
    found: dict[str, float] = {"OnlineSCI": ours, **{n: p.correct for n, p in paths.items()}}
    holds = not paths["LORD++"].selected.any()
    return Finding(claim, f"true discoveries: {listed(found, '.0f')}", holds)
