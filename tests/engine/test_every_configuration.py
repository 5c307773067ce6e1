"""What every task, rule and model must do: any batching, a restore anywhere, bounded memory."""

import functools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.engine.configurations import CONFIGURATIONS, LIMITS, records
from tests.support.engines import Run, lane_of

EVENTS = 500


def feed(run, timed):
    return run.feed_lane(lane_of([record for _, record in timed], [clock for clock, _ in timed]))


@functools.cache
def in_one_piece(name):
    sections = CONFIGURATIONS[name] | LIMITS
    timed = records(sections["task"]["kind"], EVENTS, quantiles=name == "quantiles")
    run = feed(Run(sections), timed)
    assert len(run.sets) > 20 and len(run.outcomes) > 20
    return sections, timed, run.results()


def check_cuts(name, cuts):
    """`cuts` gives, at some places in the records, what happens there."""
    sections, timed, expected = in_one_piece(name)
    run, start = Run(sections), 0
    for place, action in sorted(cuts.items()):
        feed(run, timed[start:place])
        start = place
        if action in ("delta", "snapshot"):
            run.save(full=action == "snapshot")
        elif action == "crash":
            run.crash()
    assert feed(run, timed[start:]).results() == expected


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_batching_changes_nothing(name):
    check_cuts(name, dict.fromkeys(range(2 * EVENTS)))


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_a_checkpoint_round_trip_changes_nothing(name):
    rng = random.Random(name)
    actions = ["delta"] * 10 + ["crash"] * 6 + ["snapshot"] * 2
    check_cuts(name, dict(zip(rng.sample(range(2 * EVENTS), 18), actions, strict=True)))


@settings(max_examples=100)
@given(
    st.sampled_from([name for name, made in CONFIGURATIONS.items() if "model" not in made]),
    st.dictionaries(
        st.integers(0, 2 * EVENTS),
        st.sampled_from(["batch", "delta", "snapshot", "crash"]),
        max_size=25,
    ),
)
def test_any_batching_with_a_restore_at_any_point(name, cuts):
    check_cuts(name, cuts)


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_state_stops_growing(name):
    sections = CONFIGURATIONS[name] | LIMITS
    run, sizes = Run(sections), []
    for start in (0, 2500):
        feed(run, records(sections["task"]["kind"], 2500, seed=start, start=start))
        run.save(full=True)
        sizes.append(len(run.frames[0]))
    assert sizes[1] < 1.05 * sizes[0] + 2500
    assert all(status.fcp <= status.fcp_bound for status in run.engine.status())
