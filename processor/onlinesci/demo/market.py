"""A simulated electricity market. No price here is real.

Prices have a daily shape, a level that wanders, solar days that push noon below zero, and tight
spells with evening spikes. As in real markets, the forecast is at its worst when prices are high.
"""

import math
import random
from collections import deque
from collections.abc import Iterator
from datetime import datetime, timedelta

from onlinesci.engine.effects import Lane
from onlinesci.records import Covariate, Label

ZONES = {"north": 52.0, "centre": 62.0, "south": 58.0}  # and the usual price of each, in EUR/MWh
LABEL_DELAY_HOURS = 6


class _Zone:
    def __init__(self, usual: float, rng: random.Random) -> None:
        self._usual = self._level = usual
        self._rng = rng
        self._sun = self._tightness = 0.0

    def hour(self, hour: int) -> tuple[float, float]:
        """The forecast and the price."""
        rng = self._rng
        self._level += 0.02 * (self._usual - self._level) + rng.gauss(0, 1.2)
        if hour == 0:
            self._sun = 95 * rng.random() ** 3
            self._tightness = 0.6 * self._tightness + (
                rng.expovariate(1 / 130) * (rng.random() < 0.1)
            )
        shape = 18 * _bump(hour, 8) + (38 + self._tightness) * _bump(hour, 19) - 14 * _bump(hour, 3)
        forecast = self._level + shape - self._sun * _bump(hour, 13)
        miss = rng.gauss(0, 3 + 0.28 * min(max(forecast - 70, 0), 90))
        spike = rng.expovariate(1 / 80) if forecast > 90 and rng.random() < 0.03 else 0.0
        return round(forecast, 2), round(forecast + miss + spike, 2)


def _bump(hour: int, centre: int) -> float:
    return math.exp(-(((hour - centre) / 2.6) ** 2))


def market(start: datetime, hours: Iterator[int], seed: int) -> Iterator[Lane]:
    """A lane for each of the `hours` after `start` (UTC), and then the labels still owed."""
    rng = random.Random(seed)
    zones = {name: _Zone(usual, rng) for name, usual in ZONES.items()}
    owed: deque[list[Label]] = deque()
    clock_ms = 0
    for number in hours:
        moment = start + timedelta(hours=number)
        time, clock_ms = moment.strftime("%Y-%m-%dT%H:%M:%SZ"), round(moment.timestamp() * 1000)
        prices = {name: zone.hour(moment.hour) for name, zone in zones.items()}
        ids = {name: f"{name}-{time[:13]}" for name in zones}
        items: list[Covariate | Label] = [Covariate(ids[z], z, time, prices[z][0]) for z in zones]
        owed.append([Label(ids[zone], prices[zone][1]) for zone in zones])
        if len(owed) > LABEL_DELAY_HOURS:
            items += owed.popleft()
        yield _lane(items, clock_ms)
    yield _lane([label for labels in owed for label in labels], clock_ms)


def _lane(items: list[Covariate | Label], clock_ms: int) -> Lane:
    lane = Lane()
    lane.extend(items, [clock_ms] * len(items), [0] * len(items))
    return lane
