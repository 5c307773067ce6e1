"""The paper's electricity experiment: intervals for the hour after a price of 20 or less."""

from pathlib import Path
from typing import Any, Final

import numpy as np
from matplotlib.axes import Axes

from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.engine.setup import Setup
from onlinesci.errors import InputError
from onlinesci.experiments import plots, runs
from onlinesci.experiments.findings import Finding, Job, Result
from onlinesci.experiments.runs import ALPHA
from onlinesci.experiments.streams import Events
from onlinesci.experiments.tables import read_events
from onlinesci.report.marks import Marks

_PRICE: Final = 20
_LOW: Final = {"rule": "previous_label", "at_most": _PRICE}
_RULES: Final[runs.Sections] = {
    "previous_label ≤ 20": _LOW,
    "previous_label ≥ 60": {"rule": "previous_label", "at_least": 60},
    "prediction ≥ 60": {"rule": "prediction", "at_least": 60},
    "always": {},
}
_SHOWN: Final = 100  # the last intervals


def read(path: Path) -> Events:
    events = read_events(path, {"task": {"kind": "regression"}})
    if not any(float(label.value) <= _PRICE for label in events.labels[:-1]):
        raise InputError(f"{path}: no price is 20 or less, so the paper's rule selects nothing")
    return events


def france(job: Job) -> Result:
    events = read(job.files["france"])
    given = {**runs.as_in_paper("regression", 0.8, 10.0, scale=1.0), "select": _LOW}
    engine = Engine(Setup(make_config(given), outcomes=True, compare=True))
    engine.watch(marks := Marks("", engine.comparison))
    status = runs.finish(engine, events)
    effects = engine.take_effects()

    method = f"{len(events):,} hours"
    figure, axes = plots.panels(f"French prices, after a price of 20 or less: {method}", 1, 2, 3.4)
    hours = [int(outcome.event_id) for outcome in effects.outcomes]
    for name, colour, errors in (
        ("OnlineSCI", plots.BLUE, [outcome.error for outcome in effects.outcomes]),
        ("ACI", plots.RED, marks.aci_errors),
    ):
        fcp = np.array(errors, float).cumsum() / np.arange(1, len(errors) + 1)
        axes[0].step(hours, fcp, where="post", color=colour, label=name)
    plots.dress(axes[0], "FCP on the selected hours", ("α", ALPHA), xlabel="hours", ylim=(0, 1))
    _draw_intervals(axes[1], effects.outcomes[-_SHOWN:])

    fcp, aci = status.fcp or 0.0, status.aci_fcp or 0.0
    findings = [
        Finding(
            "OnlineSCI stays close to α (within 0.03)",
            f"{status.errors:.0f} errors in {status.settled:,}: FCP {fcp:.3f}",
            abs(fcp - ALPHA) <= 0.03,
        ),
        Finding("ACI errs far more on those hours (twice α)", f"FCP {aci:.3f}", aci > 2 * ALPHA),
    ]
    findings += [_default(events, name) for name in job.each(list(_RULES))]
    return Result(method, figure, findings)


def _draw_intervals(panel: Axes, outcomes: list[Any]) -> None:
    ends = np.array([(outcome.set.lower, outcome.set.upper) for outcome in outcomes], float)
    places = np.arange(1, len(outcomes) + 1)
    panel.vlines(places, ends[:, 0], ends[:, 1], color=plots.BLUE, alpha=0.35, linewidth=2.5)
    prices = np.array([outcome.label for outcome in outcomes])
    missed = np.array([bool(outcome.error) for outcome in outcomes])
    panel.scatter(places[~missed], prices[~missed], s=8, color="black", label="covered")
    panel.scatter(places[missed], prices[missed], s=20, color=plots.RED, marker="x", label="missed")
    title = f"the last {len(outcomes)} intervals, and the prices"
    panel.margins(y=0.2)  # room for the legend
    plots.dress(panel, title, xlabel="selected hours", ylabel="EUR/MWh")


def _default(events: Events, rule: str) -> Finding:
    sections: runs.Sections = {
        "task": {"kind": "regression", "alpha": ALPHA},
        "select": _RULES[rule],
    }
    statuses = [runs.finish(runs.start(sections), events, delay) for delay in (0, 24)]
    fcps = [status.fcp or 0.0 for status in statuses]
    unbounded = max(status.unbounded_sets / max(status.selected, 1) for status in statuses)
    return Finding(
        f"Ours: the default under {rule} (FCP 0.07 to 0.125, under 1% unbounded)",
        f"FCP {fcps[0]:.3f}, and {fcps[1]:.3f} with labels a day late; {unbounded:.1%} unbounded",
        all(0.07 <= fcp <= 0.125 for fcp in fcps) and unbounded < 0.01,
    )
