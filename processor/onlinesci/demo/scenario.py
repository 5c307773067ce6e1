"""What the demo runs on: the simulated market, or a user's table."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from onlinesci.config import Config, make_config
from onlinesci.demo.market import LABEL_DELAY_HOURS, market
from onlinesci.engine.effects import Lane
from onlinesci.errors import InputError
from onlinesci.formats.rows import table_lanes
from onlinesci.records import Covariate, Label

_HOURS = 24 * 240
_HIGH_PRICE = 90
_LOW_PRICE = 20  # the paper's rule
_MOST_ROWS = 40_000


@dataclass
class Scenario:
    config: Config
    lanes: list[Lane]
    story: str

    @property
    def rows(self) -> int:
        return sum(isinstance(item, Covariate) for lane in self.lanes for item in lane.items)


def simulated() -> Scenario:
    select = {"rule": "prediction", "at_least": _HIGH_PRICE}
    return Scenario(
        make_config({"task": {"kind": "regression"}, "select": select}),
        list(market(datetime(2025, 1, 1, tzinfo=UTC), iter(range(_HOURS)), seed=1)),
        f"A simulated electricity market: 3 zones, {_HOURS // 24} days, prices "
        f"{LABEL_DELAY_HOURS} hours late.\nAn hour gets an interval when its "
        f"forecast is {_HIGH_PRICE} EUR/MWh or more.",
    )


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
