import csv
import gzip

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from onlinesci.errors import InputError, UnusableError
from tests.models.support import ask, events, factory, loss, stream, table, teach

RIDGE = {"kind": "ridge"}


def test_ridge_matches_scikit_learn():
    model = teach(factory("regression", RIDGE | {"penalty": 3})(), events("regression", 500))
    model.flush()
    reference = make_pipeline(StandardScaler(), Ridge(3)).fit(*table("regression", 500))
    found = [mean for mean, _ in ask(model, events("regression", 50, 1))]
    assert found == pytest.approx(reference.predict(table("regression", 50, 1)[0]), rel=1e-9)


def test_naive_bayes_matches_scikit_learn():
    task = "classification"
    model = teach(factory(task, {"kind": "naive_bayes"})(), events(task, 500))
    model.flush()
    reference = GaussianNB().fit(*table(task, 500))
    found = [[f[name] for name in reference.classes_] for f in ask(model, events(task, 50, 1))]
    np.testing.assert_allclose(found, reference.predict_proba(table(task, 50, 1)[0]), rtol=1e-8)


def test_the_scale_follows_the_noise():
    rng = np.random.default_rng(0)
    examples = [([x], x + (0.5 + x) * rng.normal()) for x in rng.uniform(0, 3, 5000)]
    model = teach(factory("regression", RIDGE)(), examples)
    scales = [scale for _, scale in ask(model, [([0.5], 0), ([2.5], 0), ([-1e9], 0)])]
    assert scales[:2] == pytest.approx([0.8 * 1, 0.8 * 3], rel=0.12)  # E|N(0, s²)| = 0.8 s
    assert scales[2] > 0


@pytest.mark.parametrize("kind", ["ridge", "autoregressive"])
@pytest.mark.parametrize("level", [0.0, 0.1, 1e100])
def test_a_constant_stream_has_a_positive_scale(kind, level):
    ((mean, scale),) = stream(factory("regression", {"kind": kind})(), [([0.1], level)] * 99)[-1:]
    assert mean == pytest.approx(level)
    assert 0 < scale <= 1e100


def test_forgetting_follows_a_lasting_jump_that_was_wild_at_first():
    examples = events("regression", 2500)
    examples[500:] = [(features, 1e6 - label) for features, label in examples[500:]]
    make = factory("regression", RIDGE | {"half_life_labels": 50, "update_every": 20})
    assert loss(stream(make(), examples)[-200:], examples[-200:]) < 3.5


def test_a_few_close_values_do_not_make_the_next_one_wild():
    examples = [([20 + i / 1000], 1.0) for i in range(10)] + [([25], 9.0)] * 3
    model = teach(factory("regression", RIDGE)(), examples)
    model.flush()
    assert ask(model, examples[-1:])[0][0] > 8


def test_update_every_one_makes_a_version_of_each_label():
    model = teach(factory("regression", RIDGE | {"update_every": 1})(), events("regression", 50))
    version = model.version
    assert teach(model, events("regression", 9)).version == version + 9


def test_the_first_valid_event_sets_the_features():
    model = factory("regression", RIDGE)()
    for features in ({"z": "text"}, {}, [0] * 1001, {1: 2}):
        with pytest.raises(UnusableError):
            model.encode(features)
    assert model.encode({"b": 1, "a": 2}) == model.encode({"a": 2, "b": 1})
    with pytest.raises(UnusableError, match="earlier ones had names"):
        model.encode([2, 1])


def test_listed_features_come_by_place_or_by_name():
    model = factory("regression", RIDGE, ["b", "a"])()
    assert model.encode([1, 2]) == model.encode({"a": 2, "b": 1})
    with pytest.raises(UnusableError, match="'a' is missing"):
        model.encode([1, None])


def test_lags_are_the_latest_known_events_whatever_the_order_of_labels():
    model = factory("regression", {"kind": "autoregressive", "order": 3})()
    for number in (5, 1, 9, 7, 0, 2):
        model.learn(model.encode(None), float(number), number)
    assert np.frombuffer(model.encode("ignored")).tolist() == [5, 7, 9]


def test_autoregression_finds_its_coefficient():
    values = [0.0]
    for noise in np.random.default_rng(0).normal(size=4000).tolist():
        values.append(0.8 * values[-1] + noise)
    model = factory("regression", {"kind": "autoregressive", "order": 1})()
    forecasts = stream(model, [(None, value) for value in values])
    means = [mean for mean, _ in forecasts[-500:]]
    assert means == pytest.approx([0.8 * value for value in values[-501:-1]], abs=0.2)


@pytest.mark.parametrize(
    ("kind", "delay", "most"),
    [("ridge", 24, 7.5), ("autoregressive", 0, 3.5), ("autoregressive", 24, 8.2)],
)
def test_french_prices(data_dir, kind, delay, most):
    with gzip.open(data_dir / "france_spot_2016_2019.csv.gz", "rt") as file:
        rows = [list(map(float, row[1:])) for row in list(csv.reader(file))[1:]]
    examples = [(row[1:], row[0]) for row in rows]
    forecasts = stream(factory("regression", {"kind": kind})(), examples, delay)
    assert all(forecasts[100:])
    assert loss(forecasts, examples) < most


@pytest.mark.parametrize(
    ("task", "model", "message"),
    [
        ("testing", RIDGE, "'ridge' serves regression"),
        ("classification", {"kind": "autoregressive"}, "serves regression"),
        ("regression", {"kind": "naive_bayes"}, "serves classification and testing"),
        ("regression", {"kind": "lasso"}, "use one of ridge"),
        ("regression", RIDGE | {"order": 2}, "model.order does not apply"),
        ("regression", RIDGE | {"update_every": 0}, "model.update_every"),
        ("regression", {"kind": "a:B", "file": "x"}, "model.file does not apply"),
        ("regression", {"kind": "sklearn"}, "needs one of model.file"),
        ("regression", {"kind": "sklearn", "file": "x", "params": {}}, "model.params goes with"),
    ],
)
def test_a_wrong_section_is_refused_by_name(task, model, message):
    with pytest.raises(InputError, match=message):
        factory(task, model)
