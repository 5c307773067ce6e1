import csv
import gzip
import json
import sys

import joblib
import msgspec
import numpy as np
import pandas as pd
import pytest
import skops.io
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from onlinesci.errors import CheckpointError, InputError, UnusableError
from tests.models.support import FOREST, ask, events, factory, sklearn, stream, table, teach

ABC = list("abc")


@pytest.fixture
def saved(tmp_path):
    def save(estimator, dump=joblib.dump, **keys):
        dump(estimator, tmp_path / "model")
        return {"kind": "sklearn", "file": str(tmp_path / "model"), **keys}

    return save


def predict(model, *features):
    return ask(model, [(each, None) for each in features])


@pytest.mark.parametrize("dump", [joblib.dump, skops.io.dump])
def test_a_fixed_forest_is_shared_and_predicts_as_it_does_alone(saved, dump):
    x, y = table("classification", 200)
    forest = RandomForestClassifier(5, random_state=0).fit(x, y)
    make = factory("classification", saved(forest, dump))
    assert make() is make()
    assert make().lookahead() > 1000
    found = [list(forecast.values()) for forecast in predict(make(), *x.tolist())]
    assert found == forest.predict_proba(x).tolist()
    with pytest.raises(UnusableError, match=r"give their order in fields\.features"):
        make().encode({"a": 1, "b": 2, "c": 3})


def test_the_fingerprint_follows_the_file(saved):
    prints = [
        factory("regression", saved(LinearRegression().fit(*table("regression", n)))).fingerprint
        for n in (20, 20, 21)
    ]
    assert prints[0] == prints[1] != prints[2]
    assert factory("testing", FOREST).fingerprint == ""


@pytest.mark.parametrize(
    ("classes", "keys"),
    [
        ([0, 1], {}),
        ([0.0, 1.0], {}),
        ([False, True], {}),
        (["dog", "cat"], {"positive": "cat"}),
        ([1, -1], {"positive": -1}),
    ],
)
@pytest.mark.parametrize("mode", ["fixed", "incremental", "refit"])
def test_the_positive_class_is_the_alternative(saved, classes, keys, mode):
    x, y = table("testing", 200)
    fitted = GaussianNB().fit(x, np.array(classes)[y.astype(int)])
    section = saved(fitted, mode=mode) | ({"window": 100} if mode == "refit" else {})
    model = teach(factory("testing", section, ABC, **keys)(), events("testing", 150))
    high, low = predict(model, [3, 60_000, 0], [-3, 60_000, 0])
    assert high["1"] > 0.9 > 0.1 > low["1"]
    assert (model.version > 1) == (mode != "fixed")


@pytest.mark.parametrize("listed", [None, ["c", "id", "x.a", "b"]])
def test_an_estimator_fitted_with_names_is_fed_by_name(saved, listed):
    fitted = LinearRegression().fit(np.eye(4)[:, :3], [1, 10, 100, 0])
    fitted.feature_names_in_ = np.array(["b", "a", "c"], object)
    model = factory("regression", saved(fitted), listed)()
    (forecast,) = predict(model, [3, "x", 2, 1] if listed else {"a": 2, "c": 3, "b": 1, "id": "x"})
    assert forecast == (pytest.approx(321), None)
    with pytest.raises(InputError, match="needs the feature 'c'"):
        factory("regression", saved(fitted), ["a", "b"])


def towns(column):
    encoder = make_column_transformer((OneHotEncoder(), [column]), remainder="passthrough")
    return make_pipeline(encoder, LinearRegression())


TOWNS = [([float(i % 7), ["Lyon", "75"][i % 2]], i % 7 + 10.0 * (i % 2)) for i in range(40)]


@pytest.mark.parametrize("column", [1, "town"])
@pytest.mark.parametrize("fitted", [False, True])
def test_text_columns_and_a_row_that_fails_alone(saved, column, fitted, caplog):
    pipeline, x = towns(column), np.array([row for row, _ in TOWNS], object)
    if column == "town":
        x = pd.DataFrame(x, columns=["size", "town"]).infer_objects()
    if fitted:
        pipeline.fit(x, [label for _, label in TOWNS])
    model = teach(factory("regression", saved(pipeline), ["size", "town"])(), TOWNS)
    lyon, unknown, paris = predict(model, ["3", "Lyon"], [3, "Nice"], {"town": 75, "size": 3})
    assert (lyon[0], unknown, paris[0]) == (pytest.approx(3), None, pytest.approx(13))
    assert "an event got no prediction" in caplog.text
    for features in (["big", "Lyon"], [3, None]):
        with pytest.raises(UnusableError):
            model.encode(features)


def test_columns_by_name_ask_for_pandas(saved, monkeypatch):
    section = saved(towns("town"))
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(InputError, match="install pandas"):
        factory("regression", section)


def test_a_pipeline_of_documents(saved):
    pipeline = make_pipeline(CountVectorizer(), MultinomialNB()).fit(["win cash", "hello"], [1, 0])
    spam, ham = predict(factory("testing", saved(pipeline), ["text"])(), ["cash"], ["hello"])
    assert spam["1"] > 0.5 > ham["1"]


def test_a_pipeline_with_an_imputer_takes_missing_values(saved):
    pipeline = make_pipeline(SimpleImputer(), LinearRegression()).fit([[0], [2]], [0, 20])
    assert predict(factory("regression", saved(pipeline))(), [None]) == [(pytest.approx(10), None)]


class Touchy(RegressorMixin, BaseEstimator):
    """The mean of its labels. It raises on a label of 13, and is ruined by one of 14."""

    def fit(self, x, y):
        self.sum_, self.count_ = 0.0, 0
        return self.partial_fit(x, y)

    def partial_fit(self, x, y):
        self.sum_ = getattr(self, "sum_", 0.0) + float(np.where(y == 14, np.nan, y).sum())
        if 13 in y:
            raise RuntimeError("unlucky")
        self.count_ = getattr(self, "count_", 0) + len(y)
        return self

    def predict(self, x):
        return np.full(len(x), self.sum_ / self.count_)


@pytest.mark.parametrize(("mode", "bad"), [("refit", 13), ("incremental", 13), ("incremental", 14)])
def test_an_estimator_that_fails_on_a_label_goes_on_without_it(mode, bad, caplog):
    section = {"kind": "sklearn", "estimator": f"{__name__}:Touchy", "mode": mode}
    examples = [([1], float(bad if i == 5 else 10)) for i in range(100)]
    model = teach(factory("regression", section)(), examples)
    assert predict(model, [1]) == [(10.0, None)]
    assert ("unlucky" if bad == 13 else "not one finite number") in caplog.text


def test_a_fit_stands_while_the_window_holds_one_class():
    make = factory("testing", FOREST | {"window": 40, "update_every": 40})
    model = teach(make(), events("testing", 100))
    teach(model, [example for example in events("testing", 400, 1) if example[1] == "0"])
    restored = make()
    restored.load(model.save(True))
    probe = events("testing", 50, 2)
    assert ask(restored, probe) == ask(model, probe)
    assert max(forecast["1"] for forecast in ask(model, probe)) > 0


def test_a_checkpoint_may_hold_only_the_estimators_own_types():
    make = factory("regression", sklearn("linear_model:SGDRegressor"))
    whole = msgspec.msgpack.decode(teach(make(), events("regression", 40)).save(True))
    whole[-1]["estimator"] = skops.io.dumps(FunctionTransformer(json.dumps))
    with pytest.raises(CheckpointError, match=r"json\.dumps"):
        make().load(msgspec.msgpack.encode(whole))


@pytest.mark.parametrize(
    ("task", "model", "message"),
    [
        ("testing", {"kind": "sklearn", "file": "absent.skops"}, "cannot read absent.skops"),
        ("testing", {"kind": "sklearn", "file": __file__}, "as a skops or joblib file"),
        ("testing", sklearn("ensemble:Forest"), "cannot import"),
        ("testing", FOREST | {"params": {"trees": 3}}, "trees"),
        ("testing", FOREST | {"params": {"n_estimators": -1}}, "n_estimators"),
        ("testing", FOREST | {"mode": "fixed"}, "needs a fitted model"),
        ("testing", FOREST | {"mode": "incremental"}, "needs partial_fit"),
        ("regression", FOREST, "is a classifier"),
        ("testing", sklearn("linear_model:Ridge"), "is a regressor"),
        ("testing", sklearn("linear_model:SGDClassifier"), "log_loss"),
        ("testing", sklearn("naive_bayes:GaussianNB", window=50), "model.window"),
        ("testing", sklearn("preprocessing:StandardScaler"), "not a scikit-learn estimator"),
    ],
)
def test_an_unusable_estimator_is_refused_at_the_start(task, model, message):
    with pytest.raises(InputError, match=message):
        factory(task, model)


def test_an_unusable_file_is_refused_at_the_start(saved):
    fitted = LogisticRegression().fit([[0], [1]], ["dog", "cat"])
    with pytest.raises(InputError, match=r"task\.positive must be one of"):
        factory("testing", saved(fitted))
    with pytest.raises(InputError, match="lists 3 features, and the model was fitted on 1"):
        factory("classification", saved(fitted), ABC)
    with pytest.raises(InputError, match=r"model\.window does not apply to a fixed model"):
        factory("classification", saved(fitted, window=50))
    with pytest.raises(InputError, match="dict is not a scikit-learn estimator"):
        factory("classification", saved({"model": fitted}))
    with pytest.raises(InputError, match=r"json\.dumps, which is not an estimator"):
        factory("classification", saved(FunctionTransformer(json.dumps), skops.io.dump))


def test_a_refitted_forest_finds_the_shuttles_anomalies(data_dir):
    with gzip.open(data_dir / "shuttle.csv.gz", "rt") as file:
        examples = [(row[1:-1], row[-1]) for row in list(csv.reader(file))[1:12_001]]
    forecasts = stream(factory("testing", FOREST | {"params": {"n_estimators": 20}})(), examples)
    flagged = np.array([forecast["1"] > 0.25 for forecast in forecasts[1000:]])
    anomalous = np.array([label == "1" for _, label in examples[1000:]])
    assert flagged[anomalous].mean() > 0.95
    assert anomalous[flagged].mean() > 0.95
