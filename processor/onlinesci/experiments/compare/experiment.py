"""The comparison: every entrant on every market, with labels at once and daily."""

from typing import Final

from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from onlinesci.errors import InputError
from onlinesci.experiments import plots
from onlinesci.experiments.compare import entrants
from onlinesci.experiments.compare.entrants import ALONE, OURS, Entrants
from onlinesci.experiments.compare.markets import DAY, MARKETS, Market, read_market
from onlinesci.experiments.compare.replay import replay
from onlinesci.experiments.compare.scoring import WEEK, Marks, mark, ratio
from onlinesci.experiments.findings import Finding, Job, Result, Table
from onlinesci.experiments.runs import ALPHA

_BATCHES: Final = {"at once": 1, "daily": DAY}
_EVENTS: Final = {"All events": False, "Selected events": True}
_QUICK_HOURS: Final = 12 * WEEK
_MOST_FCP: Final = ALPHA + 0.01

Column = dict[str, Marks]  # by entrant


def compare(job: Job) -> Result:
    markets = [read_market(name, job.files[name]) for name in MARKETS if name in job.files]
    if job.quick:
        markets = [market.last(_QUICK_HOURS) for market in markets]
    for market in markets:
        if obstacle := market.obstacle():
            raise InputError(obstacle)
    found: dict[str, dict[str, Column]] = {events: {} for events in _EVENTS}
    for market, labels in job.each([(market, labels) for market in markets for labels in _BATCHES]):
        with threadpool_limits(1):  # the fits are so small that threads only slow them
            both = run(market, _BATCHES[labels])
        for events, column in zip(_EVENTS, both, strict=True):
            found[events][f"{market.name}, {labels}"] = column

    method = "; ".join(
        f"{market.name}, {market.scored(False).sum():,} hours scored and "
        f"{market.scored(True).sum():,} selected"
        for market in markets
    )
    findings = [
        judge(f"{events}, {case}", column)
        for events, columns in found.items()
        for case, column in columns.items()
    ]
    tables = [_table(events, columns) for events, columns in found.items()]
    return Result(method, _draw(found), findings, tables)


def run(market: Market, batch: int) -> tuple[Column, Column]:
    """The marks on all events, and on the selected."""

    def marks(made: Entrants, *selected_only: bool) -> list[Column]:
        columns: list[Column] = [{} for _ in selected_only]
        for name, methods in made.items():
            issued = [replay(method, market.forecasts, market.labels, batch) for method in methods]
            for column, only in zip(columns, selected_only, strict=True):
                tried = [mark(ends, market, market.scored(only), ALPHA) for ends in issued]
                column[name] = min(tried, key=lambda marks: marks.score)
        return columns

    (ours_on_all,) = marks(entrants.ours(market, False), False)
    (ours_on_selected,) = marks(entrants.ours(market, True), True)
    on_all, on_selected = marks(entrants.rivals(market), False, True)
    (alone,) = marks(entrants.rivals_alone(market), True)
    return ours_on_all | on_all, ours_on_selected | on_selected | alone


def judge(case: str, column: Column) -> Finding:
    ours = column[OURS]
    rivals = [name for name in column if not name.startswith(OURS)]
    best = min(rivals, key=lambda name: column[name].score)
    value, error = ratio(ours, column[best])
    return Finding(
        f"Ours: {case}: FCP at most {_MOST_FCP:.2f}, and no rival has a better score",
        f"FCP {ours.fcp:.3f}; score {value:.2f} ± {error:.2f} times the best rival's "
        f"({best}, FCP {column[best].fcp:.3f})",
        ours.fcp <= _MOST_FCP and value <= 1,
    )


def _table(events: str, columns: dict[str, Column]) -> Table:
    names = next(iter(columns.values()))
    rows = [[name, *(str(column[name]) for column in columns.values())] for name in names]
    return [[f"{events}: FCP, score (unbounded)", *columns], *rows]


def _draw(found: dict[str, dict[str, Column]]) -> Figure:
    cases = [(events, *case) for events, columns in found.items() for case in columns.items()]
    title = "Interval score against FCP, one dot a method"
    figure, axes = plots.panels(title, len(found), len(cases) // len(found))
    for panel, (events, case, column) in zip(axes, cases, strict=True):
        for name, marks in reversed(column.items()):
            kind, colour = _kind(name)
            panel.scatter(marks.fcp, marks.score, s=24, color=colour, label=f"_{kind}")
        panel.axvline(ALPHA, color="black", linestyle="--", linewidth=0.8)
        panel.locator_params("x", nbins=4)
        plots.dress(panel, f"{events}\n{case}", xlabel="FCP", ylim=(0, None))
    dots = {str(dot.get_label())[1:]: dot for dot in reversed(axes[-1].collections)}
    figure.legend(dots.values(), dots, loc="outside lower center", ncols=len(dots), frameon=False)
    return figure


def _kind(name: str) -> tuple[str, str]:
    if name.startswith(OURS):
        return name, plots.BLUE if name == OURS else plots.GREEN
    return ("rivals" + ALONE, plots.ORANGE) if name.endswith(ALONE) else ("rivals", plots.GREY)
