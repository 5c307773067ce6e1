"""Joins as people have them: shared labels, missing ones, batches, spellings, idle streams."""

import random

import pytest

from onlinesci.records import Batch, Covariate, Label, Overdue, Rejected, join_key
from tests.method.streams import scored
from tests.support.deployment import merged
from tests.support.engines import NOW_MS, Run, interleave, lane_of

FIXED = {
    "task": {"kind": "regression", "scale": 1},
    "threshold": {"initial": 1, "step": 1},
    "join": {"label_timeout": "1s"},
}
GROUPED = FIXED | {"fields": {"join_on": "target"}}
TESTING = {"task": {"kind": "testing"}, "threshold": {"initial": 0.5}}


def event(key, stream="default", group=None):
    return Covariate(str(key), stream, prediction=0.0, group=group)


def pass_time(run, until_ms):
    for time_ms in range(run.engine.join.clock.latest_ms, until_ms + 1, 50):
        run.feed(Rejected("malformed", ""), at_ms=time_ms)
    run.rejected = [reason for reason in run.rejected if reason != "malformed"]
    return run


def test_one_label_settles_every_forecast_of_its_time():
    run = Run(GROUPED)
    for now in range(-3, 20):
        run.feed(
            *(event(f"{now + h}|{h}", group=str(now + h)) for h in (3, 2, 1) if 0 <= now + h < 20)
        )
        run.crash().feed(*[Label(str(now), 0.0)] * (now >= 0))
    assert (run.status.settled, run.engine.counts.duplicate_covariates) == (60, 0)
    assert not run.engine.join.pending and not run.engine.join.parked


def test_a_shared_label_that_comes_first_or_between_serves_the_forecasts_after_it():
    run = Run(GROUPED).feed(Label("t", 9.0), event("t", group="t"), event("t|2", group="t"))
    run.feed(Label("t", 9.0), Label("t", 1.0))
    assert [outcome.event_id for outcome in run.outcomes] == ["t", "t|2"]
    assert (run.engine.counts.duplicate_labels, run.rejected) == (1, ["corrected_label"])


def test_a_shared_label_settles_those_that_have_not_expired():
    run = Run(GROUPED).feed(event("a1", group="a"), event("b1", group="b"), at_ms=0)
    pass_time(run, 1200).feed(event("a2", group="a"), Label("a", 0.0), Label("b", 0.0))
    assert (run.status.settled, run.status.expired, run.rejected) == (1, 2, ["late_label"])


def test_each_horizon_keeps_its_own_rate():
    rng, run = random.Random(0), Run({"task": {"kind": "regression"}, "fields": {"join_on": "t"}})
    walk = [0.0]
    for now in range(4000):
        walk.append(walk[-1] + rng.gauss(0, 1))
        run.feed(Label(str(now), walk[-1]))
        for h in range(1, 7):
            run.feed(Covariate(f"{now + h}|{h}", str(h), prediction=walk[-1], group=str(now + h)))
    assert [status.fcp for status in run.engine.status()] == [pytest.approx(0.1, abs=0.01)] * 6


@pytest.mark.parametrize("timeout", [100, 2000])
def test_with_labels_for_positives_only_a_missing_label_holds_the_rate(timeout):
    join = {"label_timeout": f"{timeout}ms", "missing_label": False}
    run = Run({"task": {"kind": "testing"}, "join": join})
    events = scored(40_000, chance=lambda rng: rng.random() ** 3)
    for time_ms, (covariate, _) in enumerate(events):
        earlier, label = events[time_ms - 5]
        run.feed(
            covariate, *[Label(earlier.id, "1")] * (label == "1" and time_ms >= 5), at_ms=time_ms
        )
    truth = {covariate.id: label for covariate, label in events}
    false = sum(truth[made.event_id] == "0" for made in run.sets) / len(run.sets)
    assert false == pytest.approx(0.1, abs=0.015) and len(run.sets) > 2000
    assert run.status.fcp == pytest.approx(false, abs=0.01) and run.status.expired == 0


def test_a_label_after_an_assumed_one_is_counted_and_reported():
    run = Run(TESTING | {"join": {"label_timeout": "1s", "missing_label": 0}})
    run.feed(Covariate("a", probability=0.9), Covariate("b", probability=0.9), Overdue("b"))
    pass_time(run, 1200).engine.feed(lane_of([Label("a", "1")]), 0)
    [(refusal, _)] = run.engine.take_effects().rejected
    assert refusal == Rejected("late_label", "event 'a' had already had join.missing_label")
    assert [(o.event_id, o.outcome, o.label, o.error) for o in run.outcomes] == [
        (key, "settled", "0", 1) for key in "ba"
    ]
    assert (run.engine.counts.assumed_labels, run.engine.counts.rejected["late_label"]) == (2, 1)


def test_an_event_that_is_evicted_early_is_assumed_nothing():
    run = Run(TESTING | {"join": {"missing_label": 0}, "limits": {"pending": 1}})
    run.feed(Covariate("a", probability=0.9), Covariate("b", probability=0.9))
    assert (run.status.expired, run.status.settled) == (1, 0)


def test_a_batch_is_one_dead_letter_and_its_good_parts_are_used():
    bad = Rejected("bad_prediction", "no number")
    run = Run(FIXED).feed(Batch([event("7/0"), bad, event("7/2"), bad]))
    assert (len(run.sets), run.rejected) == (2, ["bad_prediction"])
    assert run.engine.counts.rejected == {"bad_prediction": 2}


def test_a_row_that_is_updated_with_its_label_is_no_duplicate():
    rows = [Batch([event(key), Label(key, 0.0)], is_row=True) for key in "ab"]
    run = Run(FIXED).feed(event("a"), *rows)
    assert (run.status.settled, run.engine.counts.duplicate_covariates) == (2, 0)


@pytest.mark.parametrize(
    "other",
    [
        "2025-11-03T00:00:00+00:00",
        "2025-11-03 00:00:00",
        "2025-11-02t19:00:00.000-0500",
        "2025-11-03T00:00Z",
    ],
)
@pytest.mark.parametrize("shape", ["{}", "FI|{}|3"])
def test_ids_that_are_the_same_time_join_and_keep_their_spelling(shape, other):
    given = shape.format("2025-11-03T02:00:00+02:00")
    run = Run(FIXED).feed(event(given)).crash().feed(Label(shape.format(other), 0.0))
    assert run.sets[0].event_id == run.outcomes[0].event_id == given


def test_ids_that_only_look_alike_stay_apart():
    ids = [
        "2025-11-03T00:00:00.0000001Z", "2025-11-03T00:00:00.0000002Z", "2025-11-03T00:00:00Z",
        "x2025-11-03T02:00:00+02:00", "2025-13-03T00:00:00+01:00", "0001-01-01T00:00:00+05:00",
    ]  # fmt: skip
    assert list(map(join_key, ids)) == ids


@pytest.mark.parametrize(
    ("task", "given", "right", "wrong"),
    [
        ({"kind": "testing", "positive": 0}, {"probability": 0.9}, "false", "true"),
        ({"kind": "testing"}, {"probability": 0.9}, "1.0", "0.0"),
        ({"kind": "classification"}, {"probabilities": {"0": 0.1, "1": 0.9}}, "true", "false"),
        ({"kind": "classification"}, {"probabilities": {"101": 0.9, "7": 0.1}}, "101.0", "101.5"),
    ],
)
def test_a_label_may_spell_its_class_another_way(task, given, right, wrong):
    run = Run(TESTING | {"task": task})
    run.feed(*interleave([(Covariate(label, **given), label) for label in (right, wrong)]))
    assert [outcome.error for outcome in run.outcomes] == [0, 1]


def test_a_checkpoint_holds_only_the_streams_that_have_changed():
    run = Run(FIXED).feed(*(event(n, str(n)) for n in range(2000)))
    run.save()
    run.feed(event("x", "7"))
    assert [stream.name for stream in run.engine.streams.changed.values()] == ["7"]
    run.save()
    assert len(run.frames[1]) < len(run.frames[0]) / 500


def test_idle_streams_are_dropped_with_their_totals_kept():
    limits = {"limits": {"streams": 3, "stream_idle": "300ms"}}
    run = Run(merged(FIXED, limits)).feed(*(event(name, name) for name in "abc"), at_ms=0)
    run.feed(Label("a", 9.0), Label("b", 0.0), event("d", "d"))
    assert run.rejected == ["too_many_streams"]
    pass_time(run.crash(), 400).crash().feed(event("a2", "a"), event("d", "d"), at_ms=400)
    waiting, again, _, dropped = run.crash().engine.status()
    assert (waiting.stream, again.stream, again.events) == ("c", "a", 1)
    assert (dropped.dropped_streams, dropped.settled, dropped.errors, dropped.fcp) == (2, 2, 1, 0.5)
    [dropped] = pass_time(run, 2000).engine.status()
    assert (dropped.dropped_streams, dropped.events, dropped.expired) == (5, 5, 3)


def test_a_stream_that_is_dropped_and_comes_back_counts_twice_and_loses_no_event():
    """Labels that run ahead of their covariates move the clock, so a half-sent stream is idle."""
    run = Run({**FIXED, "join": {"label_timeout": "1h"}, "limits": {"stream_idle": "1m"}})
    clocks_ms = [1000 * n for n in range(600)]
    events = [event(n, f"s{n // 10}") for n in range(600)]
    labels = [Label(str(n), 0.0) for n in range(600)]
    run.engine.merge(lane_of(events[:485], clocks_ms[:485]), lane_of(labels, clocks_ms), NOW_MS)
    run.engine.merge(lane_of(events[485:], clocks_ms[485:]), lane_of([]), NOW_MS)
    *live, dropped = rows = run.collect().engine.status()
    assert (live[0].stream, live[0].events) == ("s48", 5)
    assert (dropped.dropped_streams, len(live)) == (49, 12)
    assert sum(row.events for row in rows) == sum(row.settled for row in rows) == 600
    assert (len(run.sets), run.rejected) == (600, [])


def test_a_shared_label_too_late_for_one_forecast_serves_a_later_one():
    run = pass_time(Run(GROUPED).feed(event("3", group="t"), event("x", group="x"), at_ms=0), 1200)
    run.feed(Label("t", 0.0), event("1", group="t"))
    assert (run.status.settled, run.rejected) == (1, ["late_label"])


def test_a_row_with_the_id_of_another_streams_event_is_a_duplicate():
    run = Run(FIXED).feed(event(1, "a"), Batch([event(1, "b"), Label("1", 9.0)], is_row=True))
    assert (run.engine.counts.duplicate_covariates, run.status.settled) == (1, 0)
