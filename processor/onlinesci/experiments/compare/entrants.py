"""Who is compared, and with what settings.

MAPIE is prefit, so its EnbPI has no bootstrap and is a rolling quantile. In a batch it judges each
label by a recomputed interval, and not the issued one. PID's default step assumes one label at a
time and overshoots on a day's, so "best step" takes the best of five, in hindsight. Our scorecaster
is a least-squares autoregression, refitted daily, where PID's authors refit a Theta model at each
step. DtACI has its authors' settings; giving it the scorecaster is our idea.
"""

from collections.abc import Callable
from typing import Final

from onlinesci.experiments.compare.dtaci import DtACI
from onlinesci.experiments.compare.library import Mapie
from onlinesci.experiments.compare.markets import BURN_IN, SELECTED_BURN_IN, Market
from onlinesci.experiments.compare.ours import Ours
from onlinesci.experiments.compare.pid import PI, RATE, Scorecast
from onlinesci.experiments.compare.replay import Method, OnSelected
from onlinesci.experiments.runs import ALPHA, Sections

OURS: Final = "OnlineSCI"
ALONE: Final = ", selected alone"
_RATES: Final = (RATE, 0.03, 0.01, 0.003, 0.001)

Entrants = dict[str, list[Method]]
"""By name. Where a name has several methods, the one with the best score stands for it."""


def ours(market: Market, selected_only: bool) -> Entrants:
    sections: Sections = {}
    if selected_only:
        sections["select"] = {"rule": "prediction", "at_least": market.limit}
    return {
        OURS: [Ours(ALPHA, sections)],
        f"{OURS}, no correction": [Ours(ALPHA, {**sections, "correction": {"enabled": False}})],
    }


def rivals(market: Market) -> Entrants:
    """Calibrated on every event."""
    return _rivals(len(market.labels), BURN_IN, lambda method: method)


def rivals_alone(market: Market) -> Entrants:
    """Calibrated on the selected events. A scorecaster still sees every label, as ours does."""
    count = int(market.selected.sum())
    made = _rivals(count, SELECTED_BURN_IN, lambda method: OnSelected(method, market.selected))
    return {name + ALONE: methods for name, methods in made.items()}


def _rivals(count: int, window: int, shown: Callable[[Method], Method]) -> Entrants:
    return {
        "MAPIE ACI": [shown(Mapie(ALPHA, "aci", window))],
        "MAPIE EnbPI": [shown(Mapie(ALPHA, "enbpi", window))],
        "PID, no scorecaster": [shown(PI(ALPHA, count))],
        "PID": [Scorecast(shown(PI(ALPHA, count)))],
        "PID, best step": [Scorecast(shown(PI(ALPHA, count, rate))) for rate in _RATES],
        "DtACI": [shown(DtACI(ALPHA))],
        "DtACI with scorecaster": [Scorecast(shown(DtACI(ALPHA)))],
    }
