"""Seeded events for the method's tests, as pairs of a covariate and its label."""

import random

from onlinesci.records import Covariate, Label

REGRESSION = {"task": {"kind": "regression"}}
TESTING = {"task": {"kind": "testing"}}
AS_FIRST_RELEASED = {"budget": {"enabled": False}, "correction": {"enabled": False}}


def scored(count, truth=lambda chance: chance, seed=0, start=0, chance=random.Random.random):
    """Events whose stated probability is right, unless `truth` says otherwise."""
    rng = random.Random(seed)
    chances = [chance(rng) for _ in range(count)]
    return [
        (Covariate(str(start + n), probability=p), str(int(rng.random() < truth(p))))
        for n, p in enumerate(chances)
    ]


def noisy(spreads, start=0, mean=0.0, prediction=0.0):
    rng = random.Random(start)
    return [
        (Covariate(str(n), prediction=prediction), rng.gauss(mean, spread))
        for n, spread in enumerate(spreads, start)
    ]


def batched(events, size):
    """Records in which each `size` events are followed by their labels."""
    records = []
    for first in range(0, len(events), size):
        batch = events[first : first + size]
        records += [covariate for covariate, _ in batch]
        records += [Label(covariate.id, value) for covariate, value in batch]
    return records


def interval_score(run, alpha=0.1):
    """Winkler's, over the bounded intervals."""
    scores = [
        o.set.upper - o.set.lower + 2 / alpha * max(0, o.set.lower - o.label, o.label - o.set.upper)
        for o in run.outcomes
        if o.set.lower is not None
    ]
    return sum(scores) / len(scores)
