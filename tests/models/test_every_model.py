"""What holds for every kind of model."""

import math
import pickle
import random
import subprocess
import sys

import joblib
import pytest
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from onlinesci.errors import CheckpointError, UnusableError
from onlinesci.models import learner
from tests.models.support import FOREST, ask, events, factory, loss, sklearn, stream, table, teach

LOG_LOSS = {"loss": "log_loss"}
MODELS = {
    "ridge": ("regression", {"kind": "ridge"}),
    "ridge_each": ("regression", {"kind": "ridge", "update_every": 1, "half_life_labels": 200}),
    "autoregressive": ("regression", {"kind": "autoregressive", "order": 3}),
    "bayes": ("classification", {"kind": "naive_bayes"}),
    "bayes_testing": ("testing", {"kind": "naive_bayes", "update_every": 7}),
    "forest": ("testing", FOREST | {"window": 150, "update_every": 100}),
    "logistic": ("classification", sklearn("linear_model:LogisticRegression", window=200)),
    "linear": ("regression", sklearn("linear_model:Ridge", window=200)),
    "sgd": ("regression", sklearn("linear_model:SGDRegressor")),
    "sgd_classes": ("classification", sklearn("linear_model:SGDClassifier", LOG_LOSS)),
    "network": ("testing", sklearn("neural_network:MLPClassifier", {"learning_rate_init": 0.02})),
    "fixed": ("regression", {"kind": "sklearn"}),
    "fitted_incremental": ("regression", {"kind": "sklearn", "mode": "incremental"}),
    "custom": ("regression", {"kind": "tests.models.support:Slope"}),
}
UNCOUNTED = ("_rows", "_labels", "_build", "_unpack", "_recipe")
LEARNERS = [name for name in MODELS if name != "fixed"]
CHECKERS = [name for name in MODELS if name not in ("autoregressive", "custom")]


def over(names):
    return pytest.mark.parametrize("case", names, indirect=True)


@pytest.fixture(scope="module")
def case(request, tmp_path_factory):
    task, model = MODELS[request.param]
    if model["kind"] == "sklearn" and "estimator" not in model:
        network = MLPRegressor(
            hidden_layer_sizes=[37], learning_rate_init=0.1, tol=0.1, random_state=0
        )
        path = tmp_path_factory.mktemp("model") / "model.joblib"
        joblib.dump(make_pipeline(StandardScaler(), network).fit(*table(task, 600, 9)), path)
        return task, factory(task, model | {"file": str(path)}, list("abc"))
    return task, factory(task, model)


@over([name for name in MODELS if name != "autoregressive"])
def test_it_learns_from_raw_features(case):
    task, make = case
    examples = events(task, 700)
    forecasts = stream(make(), examples, delay=5)
    assert all(forecasts[60:])
    assert loss(forecasts[400:], examples[400:]) < (3.5 if task == "regression" else 0.4)
    for forecast in filter(None, forecasts):
        if task == "regression":
            assert math.isfinite(forecast[0])
            assert forecast[1] is None or 0 < forecast[1] < math.inf
        else:
            assert sum(forecast.values()) == pytest.approx(1)


@over(MODELS)
def test_a_forecast_does_not_depend_on_its_batch(case):
    task, make = case
    model = teach(make(), events(task, 150))
    rows = [model.encode(features) for features, _ in events(task, 600, seed=1)]
    whole = list(model.predict(rows))
    for size, count in ((1, 20), (7, 70), (257, 600)):
        batches = [model.predict(rows[i : min(i + size, count)]) for i in range(0, count, size)]
        assert [forecast for batch in batches for forecast in batch] == whole[:count]
    assert list(model.predict(rows[::-1])) == whole[::-1]


@over(MODELS)
def test_looking_ahead_changes_nothing(case):
    task, make = case
    examples, eager, plain = events(task, 120), make(), make()
    expected = []
    for number, example in enumerate(examples):
        expected += ask(plain, [example]) if plain.version else [None]
        teach(plain, [example], number)
    assert stream(eager, examples) == expected
    assert eager.save(True) == plain.save(True)


@over(LEARNERS)
@pytest.mark.parametrize("seed", range(2))
def test_a_restored_model_goes_on_bit_for_bit(case, seed):
    task, make = case
    rng, examples, probe = random.Random(seed), events(task, 260, seed), events(task, 5, 7)
    unsaved, model, chain, done = make(), make(), [], 0
    for stop in [0, *sorted(rng.sample(range(1, 40), 3) + rng.sample(range(40, 260), 3)), 260]:
        for each in (unsaved, model):
            teach(each, examples[done:stop], done)
            if seed and stop > 100:
                each.flush()
        done, full = stop, not chain or rng.random() < 0.3
        chain = [model.save(True)] if full else [*chain, model.save(False)]
        model = make()
        for data in chain:
            model.load(data)
        assert model.version == unsaved.version
        if model.version:
            assert ask(model, probe) == ask(unsaved, probe)
    assert model.save(True) == unsaved.save(True)


@over(LEARNERS)
def test_a_saved_change_is_as_small_as_the_change(case):
    task, make = case
    model = teach(make(), events(task, 200))
    model.save(True)
    assert len(teach(model, events(task, 3), 200).save(False)) < 200
    assert len(model.save(False)) < 10


@over(LEARNERS)
def test_memory_is_bounded_when_saving_stops(case, monkeypatch):
    monkeypatch.setattr(learner, "JOURNAL_BYTES", 5000)
    task, make = case
    examples, model, restored, sizes = events(task, 1000), make(), make(), []
    restored.load(model.save(True))
    for start in range(0, 4000, 1000):
        teach(model, examples, start)
        # The labels that wait for an update come and go, and `update_every` bounds them.
        assert len(model._rows) < model._every
        sizes.append(len(pickle.dumps(vars(model) | dict.fromkeys(UNCOUNTED))))
    assert sizes[3] < 1.05 * max(sizes[:2])
    restored.load(model.save(False))
    assert restored.save(True) == model.save(True)


@over(LEARNERS)
def test_flush_fits_on_all_that_was_learned(case):
    task, make = case
    model = teach(make(), events(task, 25))
    model.flush()
    version = model.version
    model.flush()
    assert model.version == version > 0
    assert all(ask(model, events(task, 3)))


@over(LEARNERS)
def test_damaged_state_is_a_checkpoint_error(case):
    task, make = case
    with pytest.raises(CheckpointError):
        make().load(teach(make(), events(task, 40)).save(True)[:-9])


@over(CHECKERS)
def test_features_are_checked(case):
    task, make = case
    model = teach(make(), events(task, 40))
    good, before = {"a": 0.5, "b": 60_000.0, "c": 1.0}, model.save(True)
    assert model.encode({"c": True, "extra": "x", "b": "60000", "a": " 0.5"}) == model.encode(good)
    for value in (None, "", "n/a", "nan", math.nan, -math.inf, 1e99, 10**400, [1], {}, b"1"):
        with pytest.raises(UnusableError, match="feature 'b'") as caught:
            model.encode(good | {"b": value})
        assert caught.value.reason == "bad_features"
    for features in ({"a": 1, "c": 1}, {}, [1, 2], [1, 2, 3, 4], None, "abc", 5):
        with pytest.raises(UnusableError):
            model.encode(features)
    assert model.save(True) == before


@over([name for name in LEARNERS if name != "custom"])
@pytest.mark.parametrize("place", [0, 150])
def test_a_wild_value_poisons_nothing(case, place):
    task, make = case
    clean = events(task, 400)
    dirty = list(clean)
    dirty[place + 1] = (clean[place + 1][0] | {"a": 1e12}, clean[place + 1][1])
    if task == "regression":
        dirty[place] = (clean[place][0], 1e90)
    expected, found = (loss(stream(make(), e)[152:], clean[152:]) for e in (clean, dirty))
    assert found < 1.3 * expected


@over(["bayes", "logistic", "sgd_classes"])
def test_a_new_class_is_added(case):
    task, make = case
    examples = events(task, 600)
    model = teach(make(), [example for example in examples[:200] if example[1] != "high"])
    assert set(ask(model, examples[:1])[0]) == {"low", "middle"}
    teach(model, examples[200:], 200).flush()
    (forecast,) = ask(model, [({"a": 3, "b": 60_000, "c": 0}, None)])
    assert max(forecast, key=forecast.get) == "high"


@over(["bayes_testing", "forest", "network"])
def test_a_classifier_waits_for_a_second_class(case):
    task, make = case
    model = teach(make(), [example for example in events(task, 100) if example[1] == "0"])
    assert model.version == 0
    assert teach(model, events(task, 100), 100).version > 0


def test_the_built_in_models_do_not_import_scikit_learn():
    code = "import sys, onlinesci.models.ridge, onlinesci.models.naive_bayes; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    assert b"onlinesci.models" in loaded
    assert b"sklearn" not in loaded
