"""The Python interface."""

import csv
import gc
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import onlinesci
from onlinesci import InputError, OnlineSCI
from tests.support.deployment import PAPER, merged
from tests.support.engines import Run
from tests.support.tables import write_prices


def test_the_public_names():
    assert sorted(onlinesci.__all__) == [
        "Classes", "Event", "InputError", "Interval", "OnlineSCI", "OnlineSCIError", "Outcome",
        "PredictionSet", "backtest",
    ]  # fmt: skip


def test_it_needs_no_kafka():
    code = (
        "import sys; sys.modules['confluent_kafka'] = None; from onlinesci import OnlineSCI;"
        "OnlineSCI({'task': {'kind': 'testing'}}).decide(1, probability=0.5)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_it_gives_the_backtests_sets_across_a_save_and_load(tmp_path):
    table, state = write_prices(tmp_path / "prices.csv", 400), tmp_path / "state"
    sci, sets = OnlineSCI(PAPER), []
    for number, row in enumerate(csv.DictReader(table.read_text().splitlines())):
        made = sci.decide(row["event_id"], prediction=row["prediction"])
        if number % 100 == 50:
            sci.save(state)
            sci = OnlineSCI.load(state, PAPER)
        outcome = sci.settle(row["event_id"], row["label"])
        assert (outcome is None) == (made is None)
        sets += [made] * (made is not None)
    run = Run(PAPER).feed_table(table)
    assert sets == run.sets and sci.status()["threshold"] == run.status.threshold
    with pytest.raises(InputError, match=r"task\.scale was 1\.0, now 2\.0"):
        OnlineSCI.load(state, merged(PAPER, {"task": {"scale": 2}}))


def test_numpy_and_pandas_values_are_taken():
    sections = {"task": {"kind": "classification"}, "threshold": {"initial": np.float64(0.5)}}
    sci = OnlineSCI(sections)
    made = sci.decide(np.int64(1), probabilities=np.array([0.1, 0.9]), time=pd.Timestamp("2024-05"))
    assert (made.event_id, made.time, made.set.labels) == ("1", "2024-05-01T00:00:00", ["1"])
    assert sci.settle(1, np.int64(1)).error == 0
    assert sci.decide(2, probabilities=pd.Series({"a": 0.2, "b": 0.8})).set.labels == ["b"]
    named = OnlineSCI(sections | {"fields": {"probabilities": ["cat", "dog"]}})
    assert named.decide(1, probabilities=np.float32([0.75, 0.25])).set.labels == ["cat"]


def test_a_model_learns_from_arrays_and_dictionaries_alike():
    sections = {"task": {"kind": "regression"}, "model": {"kind": "ridge"}}
    sci, rng = OnlineSCI(sections | {"fields": {"features": ["a", "b"]}}), np.random.default_rng(0)
    for number, x in enumerate(rng.normal(size=(300, 2))):
        sci.decide(number, features=x if number % 2 else {"b": x[1], "a": x[0]})
        sci.settle(number, 3 * x[0] + rng.normal(0, 0.1))
    assert sci.decide("next", features=[1, 0]).prediction == pytest.approx(3, abs=0.1)


def test_events_expire_on_the_time_field():
    sci = OnlineSCI({
        "task": {"kind": "testing"},
        "threshold": {"initial": 0.5},
        "join": {"clock": "field", "label_timeout": "1d"},
    })  # fmt: skip
    sci.decide("a", probability=0.9, time="2024-01-01")
    with pytest.raises(InputError, match="already expired"):
        sci.settle("a", 1, time="2024-01-03")
    assert sci.status()["worst_case_fcp"] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda sci: sci.decide("a", prediction=1), "already been decided"),
        (lambda sci: sci.decide("b"), "prediction is missing"),
        (lambda sci: sci.decide("b", prediction=np.nan), "not a finite number"),
        (lambda sci: sci.settle("a", [1, 2]), "label is"),
        (lambda sci: sci.status("FR"), "stream 'FR'"),
        (lambda sci: OnlineSCI.load(__file__, PAPER), "not a file of OnlineSCI state"),
    ],
)
def test_bad_input_raises_and_changes_nothing(call, message):
    sci = OnlineSCI(PAPER)
    sci.decide("a", prediction=1)
    before = sci.status()
    with pytest.raises(InputError, match=message):
        call(sci)
    assert sci.status() == before


def test_quantiles_are_never_ignored():
    sci = OnlineSCI({"task": {"kind": "regression"}})
    with pytest.raises(InputError, match=r"fields\.lower"):
        sci.decide(1, prediction=1, lower=0, upper=2)
    sci = OnlineSCI({"task": {"kind": "regression"}, "fields": {"lower": "q05", "upper": "q95"}})
    with pytest.raises(InputError, match="upper is missing"):
        sci.decide(1, prediction=1, lower=0)
    sci.decide(1, lower=0, upper=2)
    assert sci.status()["events"] == 1


def test_a_cooldown_needs_the_time():
    sci = OnlineSCI({"task": {"kind": "regression"}, "select": {"cooldown": "6h"}})
    with pytest.raises(InputError, match=r"select\.cooldown needs, is missing"):
        sci.decide(1, prediction=1)


PLAIN = {"task": {"kind": "regression", "scale": 1}, "threshold": {"initial": 2.0, "step": 0.01}}
HORIZONS = {"id": ["target", "h"], "join_on": "target", "stream": ["series", "h"]}
TIMED = {"clock": "field", "label_timeout": "1h"}


def test_several_selections_come_as_lists_and_the_short_forms_change_nothing():
    rules = {"high": {"rule": "prediction", "at_least": 5}, "any": {"alpha": 0.2}}
    sci = OnlineSCI(PLAIN | {"selections": rules})
    with pytest.raises(InputError, match="decide_all"):
        sci.decide(1, prediction=9)
    assert {made.selection for made in sci.decide_all(1, prediction=9)} == {"high", "any"}
    with pytest.raises(InputError, match="settle_all"):
        sci.settle(1, 9)
    assert [outcome.error for outcome in sci.settle_all(1, 90)] == [1, 1]
    assert sci.status(selection="any")["alpha"] == 0.2
    with pytest.raises(InputError, match="one of high, any"):
        sci.status()


def test_one_label_settles_all_its_horizons_also_after_a_load(tmp_path):
    config = PLAIN | {"fields": HORIZONS}
    sci = OnlineSCI(config)
    for h in (3, 2):
        sci.decide((pd.Timestamp("2025-11-03T02:00+02:00"), h), stream=("FR", h), prediction=1)
    sci.save(tmp_path / "state")
    sci = OnlineSCI.load(tmp_path / "state", config)
    with pytest.raises(InputError, match="give join_on"):
        sci.decide("x", stream=("FR", 1), prediction=1)
    sci.decide("x", stream=("FR", 1), prediction=1, join_on="2025-11-03T00:00Z")
    with pytest.raises(InputError, match="settle_all"):
        sci.settle("2025-11-03T00:00Z", 1)
    assert [one.stream for one in sci.settle_all("2025-11-03T00:00Z", 1)] == [
        "FR|3",
        "FR|2",
        "FR|1",
    ]
    assert sci.status(("FR", 2))["settled"] == 1


@pytest.mark.parametrize("stream", [pd.NA, np.nan, np.float32("nan"), None])
def test_a_missing_stream_is_the_default_one(stream):
    sci = OnlineSCI(PLAIN)
    assert sci.decide(1, stream=stream, prediction=1).stream == "default"
    assert sci.status(stream)["events"] == 1


def test_the_outcome_of_a_label_that_came_first_is_returned_once():
    sci = OnlineSCI(PLAIN)
    for name in "ab":
        assert sci.settle(name, 50) is None
        sci.decide(name, prediction=1)
    assert sci.settle("a", 50).error == 1
    assert [outcome.event_id for outcome in sci.take_outcomes()] == ["b"]
    assert (sci.settle("a", 50), sci.take_outcomes()) == (None, [])


def timed_out(**join):
    sci = OnlineSCI(PLAIN | {"join": TIMED | join})
    for hour in range(5):
        sci.decide(hour, prediction=9, time=f"2024-01-01T0{hour}:00")
    return sci


def test_the_outcome_of_a_timeout_can_be_had():
    late = timed_out()
    with pytest.raises(InputError, match="already expired"):
        late.settle(0, 9, time="2024-01-01T04:00")
    assert late.take_outcomes()[0].outcome == "expired"
    sci = timed_out(missing_label=0)
    with pytest.raises(InputError, match="missing_label"):
        sci.settle(1, 9, time="2024-01-01T04:00")
    assert [(one.event_id, one.error) for one in sci.take_outcomes()][:2] == [("0", 1), ("1", 1)]


def test_an_id_repeated_in_another_stream_names_the_composite_id():
    sci = OnlineSCI(PLAIN | {"fields": {"id": "ds", "stream": "unique_id"}})
    sci.decide("monday", stream="FR", prediction=1)
    with pytest.raises(InputError, match=r"unique across streams.*\(unique_id, ds\)"):
        sci.decide("monday", stream="DE", prediction=1)
    assert sci.decide(("DE", "monday"), stream="DE", prediction=1).event_id == "DE|monday"


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize("fields", [{}, {"join_on": "target"}])
def test_memory_stays_flat_after_a_save_or_a_load(tmp_path, loaded, fields):
    config = PLAIN | {"fields": fields, "limits": {"duplicate_window": 100}}
    sci = OnlineSCI(config)
    sci.save(tmp_path / "state")
    sci = OnlineSCI.load(tmp_path / "state", config) if loaded else sci
    blocks = []
    for start in (0, 4000):
        for n in range(start, start + 4000):
            sci.settle_all(n, 1)  # first, so that every outcome is kept
            sci.decide(n, prediction=1, join_on=n if fields else None)
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 1000
