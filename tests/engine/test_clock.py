"""Wrong timestamps and labels that are held back expire nothing that is on time."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onlinesci.engine.effects import Lane
from onlinesci.records import Covariate, Label
from tests.method.streams import noisy
from tests.support.engines import NOW_MS, Run, lane_of

MINUTE = 60_000
SECTIONS = {
    "task": {"kind": "regression", "scale": 1},
    "threshold": {"initial": 1, "step": 1},
    "join": {"label_timeout": "30m"},
}


def lane(timed, **flags):
    made = lane_of([item for _, item in timed], [clock for clock, _ in timed])
    vars(made).update(flags)
    return made


def inputs(count, late_ms, start_ms=0):
    """An event every two seconds."""
    events = [(start_ms + 2000 * n, *pair) for n, pair in enumerate(noisy([1] * count))]
    labels = [(at + late_ms, Label(covariate.id, value)) for at, covariate, value in events]
    return [(at, covariate) for at, covariate, _ in events], labels


def event(key):
    return Covariate(str(key), prediction=0.0)


@pytest.mark.parametrize("side", [0, 1], ids=["a covariate", "a label"])
@pytest.mark.parametrize("ahead", [15, 45, 10**6])
def test_one_record_stamped_ahead_expires_nothing(side, ahead):
    timed = sorted(
        [pair for part in inputs(3000, 18 * MINUTE) for pair in part], key=lambda p: p[0]
    )
    place = next(n for n in range(2000, 3000) if isinstance(timed[n][1], Label) == side)
    timed[place] = timed[place][0] + ahead * MINUTE, timed[place][1]
    run = Run(SECTIONS).feed_lane(lane(timed[: place + 1])).crash()
    run.feed_lane(lane(timed[place + 1 :]))
    assert (run.status.settled, run.status.expired, run.engine.counts.future_times) == (3000, 0, 1)


def test_a_row_whose_time_is_wrong_is_not_confirmed_by_its_own_label():
    run = Run(SECTIONS).feed(event("a"), at_ms=0).feed(event("b"), Label("b", 0.0), at_ms=10**9)
    assert run.feed(Label("a", 0.0), at_ms=MINUTE).status.settled == 2


def test_after_a_gap_the_second_record_moves_the_clock_and_the_first_waits_from_there():
    run = Run(SECTIONS).feed(event("a"), at_ms=0).feed(event("b"), at_ms=600 * MINUTE).crash()
    run.feed(event("c"), at_ms=601 * MINUTE).crash().feed(Label("b", 0.0), at_ms=602 * MINUTE)
    assert [(o.event_id, o.outcome) for o in run.outcomes] == [("a", "expired"), ("b", "settled")]
    assert run.outcomes[1].delay_ms == 2 * MINUTE


def test_sparse_records_still_move_the_clock():
    run = Run(SECTIONS)
    for hour in range(10):
        run.feed(event(hour), at_ms=60 * MINUTE * hour)
    assert (run.status.expired, run.engine.counts.future_times) == (8, 0)


@pytest.mark.parametrize("side", [0, 1], ids=["a covariate", "a label"])
@pytest.mark.parametrize("count", [1, 3])
def test_in_a_backlog_records_stamped_ahead_hold_up_no_others(side, count):
    sound, skewed, runs = inputs(5000, 9000), inputs(5000, 9000), [Run(SECTIONS), Run(SECTIONS)]
    for place in range(500, 500 + 2 * count, 2):
        skewed[side][place] = 150 * MINUTE + skewed[side][place][0], skewed[side][place][1]
    for run, timed in zip(runs, (sound, skewed), strict=True):
        run.engine.merge(*map(lane, timed), NOW_MS)
    expected, found = (run.collect().sets for run in runs)
    assert len({made.threshold for made in found}) > 4980 and runs[1].status.settled == 5000
    assert sum(a != b for a, b in zip(found, expected, strict=True)) <= count


minutes = st.integers(0, 6) | st.sampled_from([50, 200])
stamps = st.lists(minutes, max_size=25).map(lambda m: [MINUTE * (n + x) for n, x in enumerate(m)])


@settings(max_examples=300)
@given(stamps, stamps, st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9), st.booleans())))
def test_the_steps_of_any_live_merge_repeat_it_and_a_backlog_has_one_order(first, second, fetches):
    timed = (
        [(at, event(n)) for n, at in enumerate(first)],
        [(at, Label(str(n), float(n % 3))) for n, at in enumerate(second)],
    )

    def fetching(live):
        run, lanes, steps, left = Run(SECTIONS), (Lane(), Lane()), [], list(timed)
        for *counts, held in [*fetches, (99, 99, False)]:
            for side, count in enumerate(counts):
                part, left[side] = lane(left[side][:count]), left[side][count:]
                lanes[side].extend(part.items, part.clocks_ms, part.sources)
                lanes[side].more_to_come = bool(left[side]) and not live
            lanes[1].held_back = held and live
            steps += run.engine.merge(*lanes, NOW_MS)
        return run.collect().results(), steps

    whole = Run(SECTIONS)
    whole.engine.merge(*map(lane, timed), NOW_MS)
    assert fetching(live=False)[0] == whole.collect().results()

    for live in (False, True):
        (expected, steps), audit, (i, j) = fetching(live), Run(SECTIONS), (0, 0)
        for step in steps:
            covariates, labels = timed[0][i : i + step.covariates], timed[1][j : j + step.labels]
            audit.engine.merge(lane(covariates), lane(labels, held_back=step.labels_held), NOW_MS)
            i, j = i + step.covariates, j + step.labels
        assert audit.collect().results() == expected


@pytest.mark.parametrize("held", [True, False])
def test_labels_behind_an_open_transaction_are_waited_for(held):
    covariates, labels = inputs(3000, 1000)
    run = Run(SECTIONS)
    run.engine.merge(lane(covariates[:100]), lane(labels[:100]), NOW_MS)
    run.engine.merge(lane(covariates[100:2900]), lane([], held_back=held), NOW_MS)
    run.collect().crash().engine.merge(lane(covariates[2900:]), lane(labels[100:]), NOW_MS)
    assert run.collect().status.expired == (0 if held else 1899)


def test_a_producer_that_always_has_a_transaction_open_does_not_stop_expiry():
    covariates, labels = inputs(3000, 1000)
    run = Run(SECTIONS)
    for first in range(0, 3000, 10):
        some = labels[first : first + 10 : 2]
        run.engine.merge(lane(covariates[first : first + 10]), lane(some, held_back=True), NOW_MS)
    assert 1040 < run.status.expired < 1060


def test_a_wrong_time_is_not_confirmed_by_a_copy_of_its_record_or_long_after():
    run = Run(SECTIONS).feed(*map(event, range(100)), at_ms=0)
    run.feed(Label("0", 0.0), Label("0", 0.0), at_ms=45 * MINUTE)
    run.feed(*map(event, range(100, 120)), at_ms=0).feed(Label("1", 0.0), at_ms=45 * MINUTE)
    assert (run.status.expired, run.status.settled) == (0, 2)


def test_a_wrong_first_time_does_not_stop_the_clock():
    run = Run(SECTIONS).feed(event("first"), at_ms=10**10)
    assert run.feed_lane(lane(inputs(2000, 0)[0])).status.expired == 1100


def test_a_record_stamped_far_back_pulls_no_others_ahead_of_their_labels():
    covariates = [(n * 10 * MINUTE, event(n)) for n in range(40)]
    labels = [(at + 25 * MINUTE, Label(one.id, 0.0)) for at, one in covariates]
    covariates[20] = 140 * MINUTE, covariates[20][1]
    run = Run(SECTIONS)
    run.engine.merge(lane(covariates), lane(labels), NOW_MS)
    assert run.status.expired <= 1


steps = st.tuples(st.sampled_from([0, 1, 1, 20, 45, -5]), st.integers(0, 9), st.booleans())


@settings(max_examples=400)
@given(st.lists(steps, max_size=40), st.booleans())
def test_under_any_times_a_restore_after_each_record_changes_nothing(moves, full):
    sections = SECTIONS | {"limits": {"stream_idle": "25m", "duplicate_window": 3}}
    plain, restored, now_ms = Run(sections), Run(sections), 0
    for minutes, key, is_label in moves:
        at_ms = now_ms + minutes * MINUTE
        now_ms = at_ms if 0 <= minutes <= 20 else now_ms
        item = (
            Label(str(key), 9.0) if is_label else Covariate(str(key), "ab"[key % 2], prediction=0.0)
        )
        plain.feed(item, at_ms=at_ms)
        restored.feed(item, at_ms=at_ms).crash(full=full)
    assert restored.results() == plain.results()
