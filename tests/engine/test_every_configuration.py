"""What every task, rule and model must do: any batching, a restore anywhere, bounded memory."""

import copy
import functools
import gc
import pickle
import random
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from onlinesci.engine import checkpoint
from onlinesci.engine.checkpoint import Position
from tests.engine.configurations import CONFIGURATIONS, SHAPES, case
from tests.support.engines import NOW_MS, Run, lane_of

EVENTS = 500


def feed(run, timed):
    return run.feed_lane(lane_of([record for _, record in timed], [clock for clock, _ in timed]))


@functools.cache
def in_one_piece(name):
    sections, timed = case(name, EVENTS)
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
        elif action == "copy":
            run.engine = copy.deepcopy(run.engine)
        elif action == "pickle":
            run.engine = pickle.loads(pickle.dumps(run.engine))
        elif isinstance(action, int):
            run.pack(keep=action)
    assert feed(run, timed[start:]).results() == expected


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_batching_changes_nothing(name):
    check_cuts(name, dict.fromkeys(range(2 * EVENTS)))


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_a_checkpoint_round_trip_changes_nothing(name):
    rng = random.Random(name)
    actions = ["delta"] * 10 + ["crash"] * 6 + ["snapshot"] * 2
    check_cuts(name, dict(zip(rng.sample(range(2 * EVENTS), 18), actions, strict=True)))


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_packing_the_waiting_events_changes_nothing(name):
    rng = random.Random(name)
    actions = [1, 2, 3] * 50 + ["delta"] * 10 + ["crash"] * 4 + ["snapshot"] * 2
    check_cuts(name, dict(zip(rng.sample(range(2 * EVENTS), 166), actions, strict=True)))


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_a_copy_goes_on_as_the_original_would(name):
    """As in the first release, an engine with a model can be copied and not pickled."""
    last = "copy" if "model" in CONFIGURATIONS[name] else "pickle"
    check_cuts(name, {100: "copy", 300: 2, 301: "copy", 500: "delta", 600: last, 700: "crash"})


@settings(max_examples=100)
@given(
    st.sampled_from([name for name, made in CONFIGURATIONS.items() if "model" not in made]),
    st.dictionaries(
        st.integers(0, 2 * EVENTS),
        st.sampled_from(["batch", "delta", "snapshot", "crash", 1, 4]),
        max_size=25,
    ),
)
def test_any_batching_with_a_restore_at_any_point(name, cuts):
    check_cuts(name, cuts)


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_state_stops_growing(name):
    run, sizes = Run(case(name, 0)[0]), []
    count = 6000 if name in SHAPES else 2500
    for start in (0, count):
        feed(run, case(name, count, seed=start, start=start)[1])
        run.save(full=True)
        sizes.append(len(run.frames[0]))
    assert sizes[1] < 1.05 * sizes[0] + 8500  # the corrections' rows between two fits
    if name != "idle streams":  # where none lives long enough to have a rate
        busy = [status for status in run.engine.status() if status.settled >= 100]
        # Without a budget the bound can be above 1, and so say nothing.
        assert busy and all(s.fcp <= min(s.fcp_bound, s.alpha + 0.05) for s in busy)


@pytest.mark.parametrize("saves", [False, True], ids=["loaded", "checkpointed"])
@pytest.mark.parametrize("name", ["always", *SHAPES])
def test_the_memory_of_the_process_stops_growing(name, saves):
    run, used = Run(case(name, 0)[0]), []
    feed(run, case(name, 6000)[1]).save()
    gc.collect()  # or a collection meanwhile empties free lists, whose refill counts as growth
    tracemalloc.start()
    run.engine = checkpoint.restore(run.engine.setup, run.frames, follow=saves).engine
    for start in range(6000, 14_000, 500):
        timed = case(name, 500, seed=start, start=start)[1]
        run.engine.feed(lane_of([item for _, item in timed], [at for at, _ in timed]), NOW_MS)
        run.engine.take_effects()
        if saves:
            checkpoint.save(run.engine, Position(), full=False)
        del timed
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert min(used[-4:]) - min(used[2:6]) < 40_000  # one pointer an event would be 40,000
