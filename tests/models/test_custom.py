import math
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

from onlinesci.errors import InputError, UnusableError
from tests.models.support import Slope, ask, factory, stream, teach


class Constant:
    def __init__(self, value):
        self.value = value

    def predict(self, features):
        if isinstance(self.value, Exception):
            raise self.value
        return self.value


class Fragile(Slope):
    def learn(self, features, label):
        super().learn(features, math.nan if label == 14 else label)
        if label == 13:
            raise RuntimeError("unlucky")


class Stateless:
    predict = learn = print


class Opaque(Slope):
    def get_state(self):
        return self


def custom(name, task="regression", features=None, **keys):
    return factory(task, {"kind": f"{__name__}:{name}", **keys}, features)


@pytest.mark.parametrize(
    ("task", "value", "forecast"),
    [
        ("regression", np.float32(2), (2.0, None)),
        ("regression", (2, 0.5), (2.0, 0.5)),
        ("testing", 0.25, {"0": 0.75, "1": 0.25}),
        ("classification", {np.int64(1): 0.25, "cat": 0.75}, {"1": 0.25, "cat": 0.75}),
        *[("regression", junk, None) for junk in (math.nan, 10**400, "2", (2, 0), [1, 2, 3], {})],
        *[("testing", junk, None) for junk in (1.5, math.nan, KeyError("x"))],
        *[("classification", junk, None) for junk in ("cat", {}, {"a": 0.2}, {"a": 2, "b": -1})],
    ],
)
def test_a_result_is_a_forecast_or_none(task, value, forecast, caplog):
    make = custom("Constant", task, params={"value": value})
    assert make() is make()
    assert ask(make(), [([1], None)] * 3) == [forecast] * 3
    assert len(caplog.records) == (forecast is None)


@pytest.mark.parametrize("update_every", [1, 10])
@pytest.mark.parametrize("bad", [13.0, 14.0])
def test_a_label_that_breaks_the_model_is_undone(update_every, bad, caplog):
    examples = [({"a": 1}, bad if i == 25 else 52.0) for i in range(50)]
    model = teach(custom("Fragile", update_every=update_every)(), examples)
    assert ask(model, [({"a": 2}, None)]) == [(54.0, None)]
    assert "a label was not learned" in caplog.text


def test_features_are_named_and_finite():
    model = custom("Slope", features=["a", "zip"])()
    assert model.encode(["2", "01234"]) == model.encode({"zip": "01234", "a": 2})
    assert model.encode([2, "01234"]) != model.encode([2, 1234])
    for features in ([math.inf, 1], [[math.nan], 1], [1], [object(), 1], "text"):
        with pytest.raises(UnusableError):
            model.encode(features)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("Absent", {}, "cannot import"),
        ("Constant", {}, "'value'"),
        ("Constant", {"params": {"value": 1}, "update_every": 2}, "has no `learn`"),
        ("Stateless", {}, "no method get_state"),
        ("Opaque", {}, "not plain data"),
    ],
)
def test_an_unusable_class_is_refused_at_the_start(name, keys, message):
    with pytest.raises(InputError, match=message):
        custom(name, **keys)


def test_the_manuals_examples_run(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "models.md").read_text(encoding="utf-8")
    (tmp_path / "hourly.py").write_text(re.findall(r"```python\n(.*?)```", page, re.S)[0])
    monkeypatch.syspath_prepend(tmp_path)
    forest, hourly = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", page, re.S))
    assert factory(forest["task"]["kind"], forest["model"], forest["fields"]["features"])()
    make = factory(hourly["task"]["kind"], hourly["model"], hourly["fields"]["features"])
    del sys.modules["hourly"]
    model, restored = make(), make()
    found = stream(model, [([6], 40.0), ([7], 90.0), ([6], 50.0), ([6], 42.0)])
    assert found == [None, None, (40.0, None), (42.0, None)]
    restored.load(model.save(True))
    assert ask(restored, [([7], None)]) == [(90.0, None)]
