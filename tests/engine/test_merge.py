"""The order in which two inputs are taken."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onlinesci.engine import merge
from onlinesci.engine.effects import Step
from onlinesci.records import Batch, Covariate, Label, first_of
from onlinesci.times import NO_TIME
from tests.engine.configurations import SHAPES, case
from tests.support.engines import NOW_MS, Run, lane_of

SECTIONS = {
    "task": {"kind": "regression", "scale": 1},
    "select": {"rule": "prediction", "at_most": 0},
    "threshold": {"initial": 1, "step": 1},
    "join": {"label_timeout": "4ms"},
    "limits": {"pending": 3},
}
YEAR_2099_MS = 4_070_908_800_000
keys, values = st.sampled_from("abcdefgh"), st.sampled_from([0.0, 9.0])
clocks = st.integers(0, 12) | st.sampled_from([5, 5, YEAR_2099_MS, NO_TIME])
covariate_lists = st.lists(st.tuples(clocks, st.builds(Covariate, keys, prediction=values)))
label_lists = st.lists(st.tuples(clocks, st.builds(Label, keys, values)))


def plain_merge(covariates, labels):
    """The earlier head goes first; on a tie, the label if it has no covariate to wait for."""
    covariates, labels, seen, order = list(covariates), list(labels), {None}, []

    def head_ms(timed):
        return NO_TIME if timed[0][0] == YEAR_2099_MS else timed[0][0]

    while covariates or labels:
        label_first = bool(labels) and (
            not covariates
            or head_ms(labels) < head_ms(covariates)
            or (
                head_ms(labels) == head_ms(covariates) and getattr(labels[0][1], "id", None) in seen
            )
        )
        order.append((labels if label_first else covariates).pop(0))
        if not label_first:
            seen.add(getattr(order[-1][1], "id", None))
    return order


def timed_lane(timed, more_to_come=False):
    return lane_of([item for _, item in timed], [clock for clock, _ in timed], more_to_come)


@settings(max_examples=300)
@given(covariate_lists, label_lists, st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4))))
def test_however_the_inputs_arrive_the_order_is_that_of_the_clocks(covariates, labels, fetches):
    expected = Run(SECTIONS).feed_lane(timed_lane(plain_merge(covariates, labels))).results()
    run, inputs, taken, fetched = Run(SECTIONS), (covariates, labels), [0, 0], [0, 0]
    for fetch in [*fetches, (len(covariates), len(labels))]:
        fetched = [so_far + more for so_far, more in zip(fetched, fetch, strict=True)]
        lanes = [
            timed_lane(timed[start:end], end < len(timed))
            for timed, start, end in zip(inputs, taken, fetched, strict=True)
        ]
        for step in run.engine.merge(*lanes, NOW_MS):
            taken = [taken[0] + step.covariates, taken[1] + step.labels]
    assert taken == [len(covariates), len(labels)]
    assert run.collect().results() == expected


def check_one_by_one(merged, monkeypatch):
    in_runs = merged()
    monkeypatch.setattr(merge.Merge, "_run_end", lambda self, lane, start, is_tie: start + 1)
    assert merged() == in_runs


@pytest.mark.parametrize("window", [1, 5, 1000])
@pytest.mark.parametrize("name", SHAPES)
def test_records_of_one_time_fare_in_a_run_as_they_do_one_by_one(name, window, monkeypatch):
    sections, timed = case(name, 600)
    sections["limits"] = sections["limits"] | {"duplicate_window": window}
    inputs = [], []
    for clock, item in timed:
        inputs[first_of(item).kind == "label"].append((clock // 40 * 8, item))

    def merged():
        run = Run(sections)
        return run.engine.merge(*map(timed_lane, inputs), NOW_MS), run.collect().results()

    check_one_by_one(merged, monkeypatch)


def test_a_batch_that_overruns_the_duplicate_window_begins_no_run(monkeypatch):
    def merged():
        run = Run(SECTIONS | {"limits": {"duplicate_window": 3}})
        run.feed(*(Covariate(key, prediction=0.0) for key in "abcdefghi"), at_ms=5)
        batch = Batch([Label(key, 9.0) for key in "abcdeghi"])
        labels = lane_of([batch, Label("a", 9.0), Label("f", 9.0)], [5, 5, 5])
        run.engine.merge(lane_of([Covariate("z", prediction=0.0)], [5]), labels, NOW_MS)
        return run.collect().results()

    check_one_by_one(merged, monkeypatch)


def test_an_empty_input_is_waited_for_only_while_more_is_to_come():
    covariates = timed_lane([(5, Covariate("a", prediction=0.0))])
    engine = Run(SECTIONS).engine
    assert engine.merge(covariates, timed_lane([], more_to_come=True), NOW_MS) == []
    assert engine.merge(covariates, timed_lane([]), NOW_MS) == [Step(1, 0)]
