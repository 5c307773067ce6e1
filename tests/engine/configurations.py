"""Every task, rule and model, each with a stream of records that suits it."""

import random
from datetime import datetime, timedelta, timezone

from onlinesci.records import Batch, Covariate, Label, Rejected, Skipped
from tests.models.support import FOREST, events, sklearn


def is_even(event):
    """A user's rule."""
    return int(event.event_id) % 2 == 0


def _of(kind, select=None, model=None, **task):
    sections = {"task": {"kind": kind, "alpha": 0.2, **task}, "select": select or {}}
    return sections | ({"model": model} if model else {})


SELECTIONS = {
    "high": {"rule": "by_prediction", "at_least": 52, "alpha": 0.3, "cooldown": "2ms"},
    "low": {"rule": "beyond", "at_most": 55, "budget": {"errors": 2}},
    "band": {"rule": "prediction", "at_least": 50, "threshold": {"initial": 2, "step": 3}},
}
_REFIT = {"update_every": 150, "window": 200}
CONFIGURATIONS = {
    "always": _of("regression"),
    "gaussian": _of("regression", score="gaussian"),
    "lower": _of("regression", side="lower", scale=3),
    "upper": _of("regression", side="upper", score="gaussian"),
    "distance": _of("regression", distance=2),
    "prediction": _of("regression", {"rule": "prediction", "at_least": 50}),
    "previous_label": _of("regression", {"rule": "previous_label", "at_most": 50}),
    "feature": _of("regression", {"rule": "feature", "feature": "c", "one_of": [1]}),
    "max_width": _of("regression", {"rule": "max_width", "at_most": 9}),
    "beyond": _of("regression", {"rule": "beyond", "at_most": 55}),
    "by_prediction": _of("regression", {"rule": "by_prediction", "at_least": 52}),
    "own_rule": _of("regression", {"rule": f"{__name__}:is_even"}),
    "drift": _of("regression") | {"restart": {"on_change": True}, "threshold": {"floor": 0.1}},
    "quantiles": _of("regression") | {"fields": {"lower": "l", "upper": "u"}},
    "range": _of("regression", label_at_least=-100, label_at_most=55),
    "cooldown": _of("regression", {"cooldown": "5ms"}),
    "corrected": _of("regression") | {"correction": {"enabled": True}},
    "no_budget": _of("testing") | {"budget": {"enabled": False}},
    "class_sets": _of("classification", max_classes=2),
    "selections": {"task": {"kind": "regression", "alpha": 0.2}, "selections": SELECTIONS},
    "grouped": _of("regression") | {"fields": {"join_on": "target"}},
    "assumed": _of("testing") | {"join": {"label_timeout": "100ms", "missing_label": 0}},
    "batched": _of("regression", model={"kind": "ridge"}),
    "rows": _of("testing"),
    "times as ids": _of("testing"),
    "wrong clocks": _of("testing"),
    "idle streams": _of("testing")
    | {"threshold": {"initial": 0.3}, "limits": {"duplicate_window": 64, "stream_idle": "20ms"}},
    "classification": _of("classification"),
    "weighted": _of("classification", class_weights={"low": 0.5}),
    "testing": _of("testing"),
    "freezing": _of("testing") | {"threshold": {"initial": 0.1, "step": 40}},
    "ridge": _of("regression", model={"kind": "ridge"}),
    "autoregressive": _of("regression", model={"kind": "autoregressive", "order": 3}),
    "own_model": _of("regression", model={"kind": "tests.models.support:Slope"}),
    "bayes": _of("classification", model={"kind": "naive_bayes"}),
    "bayes_testing": _of("testing", model={"kind": "naive_bayes"}),
    "forest": _of("testing", model=FOREST | _REFIT),
    "refit": _of("regression", model=sklearn("linear_model:LinearRegression", **_REFIT)),
    "incremental": _of("classification", model=sklearn("naive_bayes:GaussianNB")),
}
LIMITS = {
    "join": {"label_timeout": "100ms"},
    "warmup": {"labels": 40},
    "limits": {"duplicate_window": 64},
}


def records(kind, count, seed=0, start=0):
    """Two streams, as (clock, record): labels late, early, doubled, corrected, orphaned or lost."""
    rng = random.Random(seed)
    timed = []
    for number, (features, label) in enumerate(events(kind, count, seed), start):
        key, signal = str(number), features["a"]
        covariate = Covariate(key, rng.choice("AB"), features=features, feature=features["c"])
        high = min(max(0.5 + signal / 2 - 0.25, 0.01), 0.99)
        if kind == "regression":
            covariate.prediction = 50 + 10 * signal
            covariate.scale = rng.choice([None, 2.0, 4.0])
        elif kind == "testing":
            covariate.probability = high
        else:
            low = min(max(-signal / 2 + 0.25, 0.0), 1 - high)
            covariate.probabilities = {"high": high, "low": low, "middle": 1 - high - low}
        late = rng.choice([0, 0, 1, 3, 10, 30]) if rng.random() < 0.95 else rng.choice([-5, 150])
        timed.append((number, covariate))
        if rng.random() < 0.97:
            timed.append((number + late, Label(key, label)))
        if rng.random() < 0.05:
            other = 0.0 if kind == "regression" else "0"
            odd = covariate, Label(key, label), Label(key, other), Label(f"-{key}", label)
            timed.append((number + 12, rng.choice([*odd, Rejected("malformed", "?"), Skipped()])))
    return sorted(timed, key=lambda pair: pair[0])


def case(name, count, seed=0, start=0):
    """A configuration's sections, and records in its shape."""
    sections = LIMITS | CONFIGURATIONS[name]
    timed = records(sections["task"]["kind"], count, seed, start)
    return sections, list(_SHAPES.get(name, iter)(timed))


def _events(change):
    """A shape that changes each covariate and label in place, given its number."""

    def shape(timed):
        for item in {id(item): item for _, item in timed}.values():
            if isinstance(item, Covariate | Label):
                change(item, int(item.id))
        return timed

    return shape


def _with_quantiles(item, _):
    if isinstance(item, Covariate):
        item.lower, item.upper = item.prediction - 2, item.prediction + 3


def _in_groups(item, number):
    setattr(item, "group" if isinstance(item, Covariate) else "id", str(number // 3))


def _as_time(item, number):
    zone = timezone(timedelta(hours=2 if isinstance(item, Covariate) else -5))
    item.id = datetime.fromtimestamp(10**9 + number, zone).isoformat()


def _in_passing_streams(item, number):
    if isinstance(item, Covariate):
        item.stream = str(number // 7 % 40 if number % 2 else number)


def _in_batches(timed):
    for first in range(0, len(timed), 3):
        yield timed[first][0], Batch([item for _, item in timed[first : first + 3]])


def _as_rows(timed):
    """Each label comes with its covariate again."""
    events = {item.id: item for _, item in timed if isinstance(item, Covariate)}
    for clock, item in timed:
        is_update = isinstance(item, Label) and item.id in events
        yield clock, Batch([events[item.id], item], is_row=True) if is_update else item


def _with_wrong_clocks(timed):
    """Gaps longer than the timeout, and single records far ahead."""
    for place, (clock, item) in enumerate(timed):
        yield clock + clock // 250 * 300 + (10**7 if place % 37 == 36 else 0), item


_SHAPES = {
    "quantiles": _events(_with_quantiles),
    "grouped": _events(_in_groups),
    "times as ids": _events(_as_time),
    "idle streams": _events(_in_passing_streams),
    "batched": _in_batches,
    "rows": _as_rows,
    "wrong clocks": _with_wrong_clocks,
}
SHAPES = [*_SHAPES, "selections", "assumed"]
