"""Each odd record has one outcome and one counter, and memory stays flat."""

import tracemalloc

import pytest

from onlinesci.records import Covariate, Label
from tests.engine.configurations import CONFIGURATIONS, LIMITS, records
from tests.support.engines import NOW_MS, Run, lane_of

SECTIONS = {
    "task": {"kind": "regression", "scale": 1},
    "threshold": {"initial": 1, "step": 1},
    "join": {"label_timeout": "1s"},
}


def event(key, stream="default"):
    return Covariate(str(key), stream, prediction=0.0)


@pytest.fixture
def run():
    return Run(SECTIONS)


def test_a_record_sent_twice_counts_once_before_and_after_settling(run):
    run.feed(event("a"), event("a"), Label("a", 9.0), Label("a", 9.0), event("a"))
    assert (len(run.sets), run.status.settled, run.rejected) == (1, 1, [])
    assert (run.engine.counts.duplicate_covariates, run.engine.counts.duplicate_labels) == (2, 1)


def test_an_id_is_remembered_for_one_to_two_windows():
    run = Run(SECTIONS | {"limits": {"duplicate_window": 10}})
    for key in range(25):
        run.feed(event(key), Label(str(key), 0.0))
    run.feed(event(15), event(4))
    assert run.engine.counts.duplicate_covariates == 1 and run.sets[-1].event_id == "4"


def test_the_first_label_stands(run):
    run.feed(event("a"), Label("a", 9.0), Label("a", 0.0), Label("b", 1.0), Label("b", 2.0))
    assert run.rejected == ["corrected_label"] * 2 and run.status.errors == 1


def test_an_early_label_cannot_change_its_own_decision(run):
    run.feed(Label("a", 9.0), event("a"))
    assert run.sets[0].threshold == 1 and run.status.errors == 1


def test_an_event_expires_on_the_records_clock_and_moves_nothing(run):
    run.feed(event("a"), Label("orphan", 0.0), at_ms=0)
    run.feed(event("b"), Label("b", 0.0), at_ms=1000)
    before = run.status
    assert before.expired == 0
    run.feed(Label("a", 0.0), at_ms=1001)
    assert (run.rejected, run.engine.counts.orphans) == (["late_label"], 1)
    assert [outcome.outcome for outcome in run.outcomes] == ["settled", "expired"]
    status = run.status
    assert (status.threshold, status.fcp, status.worst_case_fcp) == (before.threshold, 0, 0.5)


def test_a_time_in_2099_is_counted_and_leaves_the_clock_alone(run):
    run.feed(event("a"), at_ms=NOW_MS)
    run.feed(event("b"), at_ms=4_070_908_800_000)
    run.feed(Label("a", 0.0), Label("b", 0.0), at_ms=NOW_MS + 1)
    assert (run.status.settled, run.engine.counts.future_times) == (2, 1)


def test_probabilities_that_do_not_sum_to_one_are_refused_unless_declared_partial():
    top_two = Covariate("a", probabilities={"x": 0.6, "y": 0.1})
    sections = {"task": {"kind": "classification"}, "threshold": {"initial": 0.5}}
    assert Run(sections).feed(top_two).rejected == ["bad_probabilities"]
    sections["task"]["partial_probabilities"] = True
    assert Run(sections).feed(top_two).sets[0].set.labels == ["x"]


def test_past_a_limit_the_oldest_goes_or_the_new_stream_is_refused():
    run = Run(SECTIONS | {"limits": {"pending": 3, "parked": 2, "streams": 1}})
    run.feed(*map(event, range(5)), *(Label(key, 0.0) for key in "xyz"), event(9, "other"))
    join = run.engine.join
    assert (list(join.pending), list(join.parked)) == (["2", "3", "4"], ["y", "z"])
    assert (run.engine.counts.evicted, run.status.expired) == (3, 2)
    assert run.rejected == ["too_many_streams"]


def test_a_rule_that_raises_refuses_that_event_only():
    run = Run(SECTIONS | {"select": CONFIGURATIONS["own_rule"]["select"]})
    run.feed(event("not a number"), event(2), event(3))
    assert (run.rejected, [made.event_id for made in run.sets]) == (["rule_failed"], ["2"])


def test_every_record_is_accounted_for():
    timed = records("regression", 3000)
    run = Run(CONFIGURATIONS["always"] | LIMITS)
    run.feed_lane(lane_of([record for _, record in timed], [clock for clock, _ in timed]))
    counts, statuses = run.engine.counts, run.engine.status()
    fates = [
        sum(status.events for status in statuses),
        sum(status.labelled for status in statuses),
        counts.duplicate_covariates,
        counts.duplicate_labels,
        counts.orphans,
        counts.skipped,
        *counts.rejected.values(),
    ]
    assert all(fates) and set(counts.rejected) == {"malformed", "late_label", "corrected_label"}
    assert sum(fates) + len(run.engine.join.parked) == len(timed)


@pytest.mark.parametrize("kind", ["covariates", "labels"])
@pytest.mark.parametrize("ms_per_record", [0, 1])
def test_memory_is_flat_on_a_stream_that_never_joins(kind, ms_per_record):
    """With a clock that stands still, the limits do what the timeout cannot."""
    run = Run(SECTIONS | {"limits": {"pending": 2000, "parked": 2000, "duplicate_window": 1000}})
    make = event if kind == "covariates" else lambda key: Label(str(key), 0.0)
    used = []
    tracemalloc.start()
    for start in range(0, 40_000, 1000):
        numbers = range(start, start + 1000)
        run.engine.feed(lane_of(map(make, numbers), [n * ms_per_record for n in numbers]), NOW_MS)
        run.engine.take_effects()
        run.save(full=len(run.frames) > 2)
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(used[30:]) < 1.1 * max(used[10:20])


@pytest.mark.parametrize("positive", [1, True])
def test_one_and_true_are_the_same_alternative(positive):
    run = Run({"task": {"kind": "testing", "positive": positive}, "threshold": {"initial": 0.5}})
    for label in ("1", "true", "True", "0", "2"):
        run.feed(Covariate(label, probability=0.99), Label(label, label))
    assert [outcome.error for outcome in run.outcomes[:4]] == [0, 0, 0, 1]
    assert not run.rejected
