"""Small seeded streams, and ways to run a model over them."""

import numpy as np

from onlinesci.config import make_config
from onlinesci.models import model_factory

FOREST = {
    "kind": "sklearn",
    "estimator": "sklearn.ensemble:RandomForestClassifier",
    "params": {"n_estimators": 3},
}


def factory(task, model, features=None, **task_keys):
    data = {"task": {"kind": task, **task_keys}, "model": model}
    return model_factory(
        make_config(data | ({"fields": {"features": features}} if features else {}))
    )


def sklearn(path, params=None, **keys):
    return {"kind": "sklearn", "estimator": f"sklearn.{path}", "params": params or {}, **keys}


def table(task, count, seed=0):
    """Three features on very different scales. The first decides the label."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(size=count)
    x = np.column_stack([signal, rng.normal(60_000, 5000, count), rng.integers(0, 2, count)])
    noisy = signal + 0.3 * rng.normal(size=count)
    if task == "regression":
        return x, 50 + 10 * noisy
    if task == "testing":
        return x, np.where(noisy > 0.5, "1", "0")
    return x, np.select([noisy < -0.5, noisy > 0.5], ["low", "high"], "middle")


def events(task, count, seed=0):
    x, y = table(task, count, seed)
    named = [dict(zip("abc", row, strict=True)) for row in x.tolist()]
    return list(zip(named, y.tolist(), strict=True))


def teach(model, examples, start=0):
    for number, (features, label) in enumerate(examples, start):
        row = model.encode(features)
        if not model.shared:
            model.learn(row, label, number)
    return model


def ask(model, examples):
    return list(model.predict([model.encode(features) for features, _ in examples]))


def stream(model, examples, delay=0):
    """Each event's forecast, with the lookahead and the cache that the engine uses."""
    forecasts, rows, ahead, version = [], [], {}, 0
    for number, (features, _) in enumerate(examples):
        if model.version != version:
            ahead, version = {}, model.version
        if version and number not in ahead:
            batch = examples[number : number + model.lookahead()]
            ahead = dict(enumerate(ask(model, batch), number))
        forecasts.append(ahead.get(number))
        rows.append(model.encode(features))
        if number >= delay and not model.shared:
            model.learn(rows[number - delay], examples[number - delay][1], number - delay)
    return forecasts


def loss(forecasts, examples):
    """The mean absolute error, or the mean probability given to the wrong classes."""
    pairs = zip(forecasts, examples, strict=True)
    return np.mean(
        [abs(f[0] - y) if isinstance(f, tuple) else 1 - f.get(y, 0) for f, (_, y) in pairs if f]
    )


class Slope:
    """A user's model: least squares through the point (0, 50)."""

    def __init__(self, feature="a"):
        self.feature = feature
        self.sums = [0.0, 0.0]

    def predict(self, features):
        xy, xx = self.sums
        return 50 + features[self.feature] * xy / xx if xx else None

    def learn(self, features, label):
        self.sums[0] += features[self.feature] * (label - 50)
        self.sums[1] += features[self.feature] ** 2

    def get_state(self):
        return self.sums

    def set_state(self, state):
        self.sums = state
