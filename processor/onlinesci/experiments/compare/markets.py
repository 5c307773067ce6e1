"""The prices, and which of their hours are selected and scored."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Final

import numpy as np

from onlinesci.errors import InputError
from onlinesci.experiments.streams import Flags, Floats
from onlinesci.experiments.tables import read_events
from onlinesci.times import time_ms

MARKETS: Final = ("france", "germany")
DAY: Final = 24
BURN_IN: Final = 21 * DAY  # hours that every method learns from, and none is scored on
SELECTED_BURN_IN: Final = 100  # and selected hours, for the methods that see no others

_CRISIS: Final = [time_ms(f"{year}-01-01T00:00:00Z", "time") for year in (2021, 2023)]


@dataclass(frozen=True)
class Market:
    name: str
    forecasts: Floats
    labels: Floats

    @cached_property
    def limit(self) -> float:
        return float(np.quantile(self.forecasts, 0.9))

    @cached_property
    def selected(self) -> Flags:
        return self.forecasts >= self.limit

    def scored(self, selected_only: bool) -> Flags:
        """The hours after the burn-in. They are the same with labels at once and daily."""
        hours = np.arange(len(self.labels))
        if not selected_only:
            return hours >= BURN_IN
        before = self.selected.cumsum() - self.selected
        known = before[hours - hours % DAY]
        return np.asarray(self.selected & (hours >= BURN_IN) & (known >= SELECTED_BURN_IN))

    def obstacle(self) -> str | None:
        if len(self.labels) > BURN_IN and self.scored(True).any():
            return None
        return (
            f"the comparison needs more prices of {self.name}: no selected hour follows the first "
            f"{BURN_IN} hours and the first {SELECTED_BURN_IN} selected"
        )

    def last(self, hours: int) -> "Market":
        return Market(self.name, self.forecasts[-hours:], self.labels[-hours:])


def read_market(name: str, path: Path) -> Market:
    """All of the French file, or 2021 and 2022 of the German one."""
    events = read_events(path, {"task": {"kind": "regression"}})
    pairs = list(zip(events.covariates, events.labels, strict=True))
    if name == "germany":
        if any(covariate.time is None for covariate in events.covariates):
            raise InputError(f"{path}: every row needs a time, to find 2021 and 2022")
        pairs = [pair for pair in pairs if _CRISIS[0] <= time_ms(pair[0].time, "time") < _CRISIS[1]]
        if not pairs:
            raise InputError(f"{path}: no row is of 2021 or 2022")
    forecasts = np.array([covariate.prediction for covariate, _ in pairs], float)
    return Market(name.title(), forecasts, np.array([label.value for _, label in pairs], float))
