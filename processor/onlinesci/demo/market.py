"""A simulated day-ahead electricity market. No price here is real.

A price follows the load that sun and wind leave to other plants: below zero when they leave
little, and steeply up when they leave much. The forecast has the faults of a real one. It gets a
whole day's weather wrong at once, knows of no outage, and is weeks behind the price of fuel.
"""

import csv
import math
import random
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, TextIO

from onlinesci.engine.effects import Lane
from onlinesci.records import Covariate, Label

ZONES = {"north": (0.30, 0.50), "centre": (0.42, 0.36), "south": (0.56, 0.22)}
"""The most that sun and wind can give in each, as shares of its usual peak load."""

START = datetime(2024, 1, 1, tzinfo=UTC)
HOURS = 24 * 731
SEED = 1


class Row(NamedTuple):
    event_id: str
    stream: str
    time: str
    prediction: float
    label: float


class _Drift:
    """A value that wanders about 0 with this standard deviation, and forgets in about `hours`."""

    def __init__(self, rng: random.Random, size: float, hours: float) -> None:
        self._rng, self._kept = rng, math.exp(-1 / hours)
        self._shock = size * math.sqrt(1 - self._kept**2)
        self._value = rng.gauss(0, size)

    def step(self) -> float:
        self._value = self._kept * self._value + self._rng.gauss(0, self._shock)
        return self._value


class _Zone:
    def __init__(self, solar: float, wind: float, rng: random.Random) -> None:
        self._solar, self._wind, self._rng = solar, wind, rng
        self._gale, self._gale_error = _Drift(rng, 0.9, 40), _Drift(rng, 0.3, 12)
        self._sky, self._sky_error = _Drift(rng, 0.9, 40), _Drift(rng, 0.35, 12)
        self._load_error = _Drift(rng, 0.012, 6)
        self._outage = 0.0

    def hour(self, moment: datetime, gale: float, fuel: float, known: float) -> tuple[float, float]:
        """The forecast and the price. `known` is the price of fuel that the forecast takes."""
        rng, hour = self._rng, moment.hour
        winter = math.cos(2 * math.pi * (moment.timetuple().tm_yday - 15) / 365)
        load = 0.66 + 0.16 * _bump(hour, 8, 3) + 0.14 * _bump(hour, 13, 4) + 0.27 * _bump(hour, 18)
        load *= (1 + 0.07 * winter) * (0.88 if moment.weekday() > 4 else 1)
        daylight = _bump(hour, 11.5, 3.6 - 0.7 * winter) * (1 - 0.45 * winter)
        gale, sky = gale + self._gale.step() + 0.35 * winter, 1 + self._sky.step()

        def left(gale: float, sky: float) -> float:
            return load - self._wind * _share(gale - 0.5) - self._solar * daylight * _share(sky)

        if rng.random() < 1 / 500:
            self._outage = rng.uniform(0.03, 0.13)
        elif rng.random() < 1 / 30:
            self._outage = 0.0
        real = left(gale + self._gale_error.step(), sky + self._sky_error.step())
        price = _price(real + self._load_error.step() + self._outage, fuel) + rng.gauss(0, 3)
        return round(_price(left(gale, sky), known), 2), round(price, 2)


def _bump(hour: int, centre: float, width: float = 2.8) -> float:
    return math.exp(-(((hour - centre) / width) ** 2))


def _share(weather: float) -> float:
    return 1 / (1 + math.exp(-weather))


def _price(load: float, fuel: float) -> float:
    """In EUR/MWh, within the limits of Europe's day-ahead auction."""
    scarcity = 2600 * max(load - 0.8, 0) ** 2
    surplus = 500 * max(0.22 - load, 0) ** 2
    return min(max(fuel * (190 * (load - 0.22) + scarcity) - surplus, -500), 4000)


def market(start: datetime, hours: Iterable[int], seed: int) -> Iterator[list[Row]]:
    """A row of each zone, for each of the `hours` after `start` (UTC)."""
    rng = random.Random(seed)
    zones = {name: _Zone(solar, wind, rng) for name, (solar, wind) in ZONES.items()}
    gales, fuels = _Drift(rng, 0.9, 60), _Drift(rng, 0.1, 2000)
    known = math.exp(fuels.step())
    for number in hours:
        moment = start + timedelta(hours=number)
        time = moment.strftime("%Y-%m-%dT%H:%M:%SZ")
        gale, fuel = gales.step(), math.exp(fuels.step())
        known += (fuel - known) / 500
        yield [
            Row(f"{name}-{time[:13]}", name, time, *zone.hour(moment, gale, fuel, known))
            for name, zone in zones.items()
        ]


def day_ahead(hours: Iterable[list[Row]]) -> Iterator[Lane]:
    """A lane for each hour's forecasts. A day's prices follow its last one, or the last of all."""
    owed: list[Label] = []
    clock_ms = 0
    for rows in hours:
        moment = datetime.fromisoformat(rows[0].time)
        clock_ms = round(moment.timestamp() * 1000)
        yield _lane([Covariate(r.event_id, r.stream, r.time, r.prediction) for r in rows], clock_ms)
        owed += [Label(row.event_id, row.label) for row in rows]
        if moment.hour == 23:
            yield _lane(owed, clock_ms)
            owed = []
    yield _lane(owed, clock_ms)


def _lane(items: list[Covariate] | list[Label], clock_ms: int) -> Lane:
    lane = Lane()
    lane.extend([*items], [clock_ms] * len(items), [0] * len(items))
    return lane


def write_table(file: TextIO, hours: Iterable[list[Row]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(Row._fields)
    for rows in hours:
        writer.writerows(rows)
