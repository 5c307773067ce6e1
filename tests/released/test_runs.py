"""Runs and saved states of the first release, under today's code."""

from pathlib import Path

import pytest

from onlinesci import OnlineSCI
from tests.released import pins

RUNS = pins.names("runs")
AS_RELEASED = {"budget": {"enabled": False}, "correction": {"enabled": False}}


def near(value):
    if isinstance(value, dict):
        return {key: near(item) for key, item in value.items()}
    return pytest.approx(value, rel=1e-9) if isinstance(value, float) else value


def assert_same(pin, new, old, where):
    """To the last bit, but for a model: its last bits depend on the processor and on numpy."""
    expected = near(old) if "model" in pin["configuration"] else old
    assert pins.on_old_keys(new, old) == expected, where


def assert_answers(pin, sci, start=0, stop=None):
    for number, call in list(enumerate(pin["calls"]))[start:stop]:
        assert_same(pin, pins.answer(sci, call), pin["answers"][number], f"call {number}: {call}")


def assert_statuses(pin, sci, statuses):
    for status in statuses:
        assert_same(pin, sci.status(status["stream"]), status, f"status of {status['stream']}")


def test_each_task_is_pinned_both_fixed_and_self_tuned():
    configurations = [pins.read("runs", name)["configuration"] for name in RUNS]
    assert {(c["task"]["kind"], "threshold" in c) for c in configurations} == {
        (kind, fixed)
        for kind in ("regression", "classification", "testing")
        for fixed in (False, True)
    }


@pytest.mark.parametrize("name", RUNS)
def test_a_new_run_gives_the_released_sets(name):
    pin = pins.read("runs", name)
    configuration = pin["configuration"]
    sci = OnlineSCI(configuration if "threshold" in configuration else configuration | AS_RELEASED)
    assert_answers(pin, sci)
    assert_statuses(pin, sci, pin["statuses"])


@pytest.mark.parametrize("form", ["saved", "frames"])
@pytest.mark.parametrize("name", RUNS)
def test_a_released_state_goes_on_as_it_would_have(name, form, tmp_path):
    pin, path = pins.read("runs", name), tmp_path / "state.osci"
    for state in pin["states"]:
        path.write_bytes(state[form])
        sci = OnlineSCI.load(path, pin["configuration"])
        assert_statuses(pin, sci, state["statuses"])
        assert_answers(pin, sci, state["calls"])
        assert_statuses(pin, sci, pin["statuses"])


@pytest.mark.parametrize("name", RUNS)
def test_a_released_state_still_goes_on_so_once_it_has_been_saved_again(name, tmp_path):
    pin, path = pins.read("runs", name), tmp_path / "state.osci"
    first = pin["states"][0]
    path.write_bytes(first["saved"])
    for start in range(first["calls"], len(pin["calls"]), 400):
        sci = OnlineSCI.load(path, pin["configuration"])
        assert_answers(pin, sci, start, start + 400)
        sci.save(path)
    assert_statuses(pin, sci, pin["statuses"])


def test_waiting_events_whose_ids_spell_one_time_in_two_ways_stay_apart():
    config = {"task": {"kind": "regression", "scale": 1}, "threshold": {"initial": 1}}
    sci = OnlineSCI.load(Path(__file__).parent / "format-1" / "two-spellings.osci", config)
    outcomes = (
        sci.settle("2025-11-03T00:00:00+00:00", 50),
        sci.settle("2025-11-03T01:00:00+01:00", 10),
    )
    assert [(outcome.stream, outcome.error) for outcome in outcomes] == [("GB", 0), ("FR", 0)]
