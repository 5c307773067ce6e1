"""What the demo runs on: the simulated market, or a user's table."""

from dataclasses import dataclass, field
from pathlib import Path

from onlinesci.config import Config, make_config
from onlinesci.demo.market import HOURS, SEED, START, ZONES, Row, day_ahead, market
from onlinesci.engine.effects import Lane
from onlinesci.errors import InputError
from onlinesci.formats.rows import table_lanes
from onlinesci.method.settings import SelectConfig
from onlinesci.records import Covariate, Label

_SPIKE = 150
_COOLDOWN_H = 6
_ALERT = {"rule": "by_prediction", "cooldown": f"{_COOLDOWN_H}h"}
STORY = {
    "task": {"kind": "regression", "alpha": 0.1},
    "selections": {"spike": {**_ALERT, "at_least": _SPIKE}, "negative": {**_ALERT, "at_most": 0}},
}
"""That of deploy/market.toml, which an installed package cannot read. A test keeps them equal."""

_LOW_PRICE = 20  # the paper's rule
_MOST_ROWS = 40_000


@dataclass
class Scenario:
    config: Config
    lanes: list[Lane]
    story: str
    baselines: dict[str, tuple[int, int]] = field(default_factory=dict)  # see `on_the_forecast`

    @property
    def rows(self) -> int:
        return sum(isinstance(item, Covariate) for lane in self.lanes for item in lane.items)


def simulated() -> Scenario:
    hours = list(market(START, range(HOURS), SEED))
    config = make_config(STORY)
    return Scenario(
        config,
        list(day_ahead(hours)),
        f"A simulated electricity market: {len(ZONES)} zones, {HOURS // 24} days, and each day's "
        "prices known\nonly after its forecasts. An alert says that an hour's price will be above"
        f"\n{_SPIKE} EUR/MWh (spike) or below 0 (negative), at most once in {_COOLDOWN_H} hours "
        "a zone.",
        {name: on_the_forecast(hours, spec.select) for name, spec in config.specs().items()},
    )


def on_the_forecast(hours: list[list[Row]], select: SelectConfig) -> tuple[int, int]:
    """How many alerts there would be, and how many false, if the forecast were simply believed."""
    sign, limit = (-1, select.at_most) if select.at_least is None else (1, select.at_least)
    assert limit is not None
    alerts = false = 0
    quiet_until: dict[str, float] = {}
    for hour, rows in enumerate(hours):
        for row in rows:
            if sign * (row.prediction - limit) > 0 and hour >= quiet_until.get(row.stream, 0):
                quiet_until[row.stream] = hour + select.cooldown_ms / 3_600_000
                alerts += 1
                false += sign * (row.label - limit) <= 0
    return alerts, false


def from_table(path: Path, config: Config | None) -> Scenario:
    """With no configuration: a `prediction` and a `label` column, and the paper's kind of rule."""
    sections = {"task": {"kind": "regression"}}
    scenario = Scenario(config or make_config(sections), [], f"{path.name}.")
    rows = 0
    for lane in table_lanes(path, scenario.config):
        if rows >= _MOST_ROWS and lane.items:
            scenario.story = f"The first {rows:,} rows of {path.name}."
            break
        scenario.lanes.append(lane)
        rows += sum(isinstance(item, Covariate) for item in lane.items)
    items = (item for lane in scenario.lanes for item in lane.items)
    labels = sorted(item.value for item in items if isinstance(item, Label))
    if not labels:
        raise InputError(f"{path} has no usable row with a label")
    if config is None:
        low = [float(labels[len(labels) * share // 100]) for share in (3, 10, 30)]
        limit = _LOW_PRICE if low[0] <= _LOW_PRICE <= low[2] else low[1]
        select = {"rule": "previous_label", "at_most": limit}
        scenario.config = make_config({**sections, "select": select})
        scenario.story += f"\nA row is selected when the previous label is {limit:g} or less."
    return scenario
