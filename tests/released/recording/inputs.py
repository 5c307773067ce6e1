"""Seeded covariates and labels of two streams, an event a minute."""

import math
import random

STREAMS = ("north", "south")
JOIN = {"label_timeout": "100m"}
_START_S = 1_704_067_200


def _regression(rng, number, spoilt):
    level = round(50 + 15 * math.sin(number / 9) + rng.gauss(0, 6), 1)
    covariate = {"prediction": level, "features": {"level": level, "hour": number % 24}}
    return covariate, round(level + rng.gauss(0, 3 + number // 400), 1)


def _classification(rng, number, spoilt):
    top = rng.randint(40, 99) if rng.random() < 0.4 else rng.randint(88, 99)
    second = rng.randint(0, 100 - top)
    classes = rng.sample(["cat", "dog", "frog"], 3)
    shares = [top / 100, second / 100, (100 - top - second) / 100]
    label = classes[1] if spoilt else rng.choices(classes, shares)[0]
    return {"probabilities": dict(zip(classes, shares, strict=True))}, label


def _testing(rng, number, spoilt):
    chance = round(rng.betavariate(0.4, 0.5) * 0.998 + 0.001, 3)
    return {"probability": chance}, int(rng.random() < chance and not spoilt)


def _steady(rng, number, spoilt):
    label = "cat" if rng.random() < 0.99 else "dog"
    return {"probabilities": {"cat": 0.99, "dog": 0.01}}, label


_SOURCES = {
    "regression": _regression,
    "classification": _classification,
    "testing": _testing,
    "steady": _steady,
}


def calls(source, count, seed=0, spoilt=range(0), early=True):
    """Arguments of `decide` and `settle`. The model is wrong on the events in `spoilt`.

    Labels come late, early, twice, corrected, after the timeout, for no event, or never, and some
    covariates come twice. Time only moves forward, and no label comes close to the timeout.
    """
    rng = random.Random(seed)
    timed = []
    for number in range(count):
        values, value = _SOURCES[source](rng, number, number in spoilt)
        covariate = {"event_id": f"e{number}", "stream": rng.choice(STREAMS), **values}
        label = {"event_id": f"e{number}", "label": value}
        late = rng.choice([0, 0, 1, 3, 10, 30])
        if rng.random() < 0.04:
            late = rng.choice([-5, 150] if early else [150])
        timed.append((number, covariate))
        if rng.random() < 0.97:
            timed.append((number + late, label))
            if rng.random() < 0.05:
                other = "bird" if isinstance(value, str) else 1 - value
                odd = [label, label | {"label": other}, label | {"event_id": f"no{number}"}]
                timed.append((number + max(late, 0) + 12, rng.choice([covariate, *odd])))
    timed.sort(key=lambda pair: pair[0])
    seconds = {}
    for minute, _ in timed:
        seconds[minute] = iter(range(60))
    return [
        call | {"time": _START_S + 60 * minute + next(seconds[minute])}
        for minute, call in timed
        if minute < count  # the last labels are still awaited at the end
    ]
