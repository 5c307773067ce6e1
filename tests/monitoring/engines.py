"""Engines with something to report."""

import random

from onlinesci.config import make_config
from onlinesci.engine.core import Engine
from onlinesci.engine.effects import Lane
from onlinesci.engine.setup import Setup
from onlinesci.records import Covariate, Label
from tests.support.deployment import PAPER

SECTIONS = {"task": PAPER["task"], "threshold": PAPER["threshold"], "join": {"label_timeout": "1s"}}


def feed(engine, items, clocks_ms=None):
    lane = Lane()
    lane.extend(items, clocks_ms or [0] * len(items), [None] * len(items))
    engine.feed(lane, 10**9)
    return engine


def engine_with(items, clocks_ms=None, **sections):
    return feed(Engine(Setup(make_config(SECTIONS | sections))), items, clocks_ms)


def busy_engine(streams, **sections):
    """Streams of unequal size, in which a tenth of the labels never come."""
    rng, items = random.Random(0), []
    for number in range(3000):
        stream = streams[number] if number < len(streams) else rng.choice(streams[number % 3 :])
        items.append(Covariate(str(number), stream, prediction=0.0))
        if rng.random() < 0.9:
            items.append(Label(str(number), rng.gauss(0, 3)))
    return engine_with(items, list(range(len(items))), **sections)
