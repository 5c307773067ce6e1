"""The benchmark counts no time whose output is wrong."""

import json
from dataclasses import replace

import pytest

from benchmarks.check import check_exact, check_self_tuned, read_sets
from benchmarks.peers.recursion import Recursion
from benchmarks.process import BenchmarkError
from benchmarks.workload import ALPHA, AT_LEAST, EVENTS_PER_MS, THRESHOLD, Workload, stream_name

WORKLOAD = Workload(5000, streams=5, label_delay=EVENTS_PER_MS)


def right_sets():
    """The labels of one millisecond arrive as the next begins."""
    recursion = Recursion({**THRESHOLD, "alpha": ALPHA, "at_least": AT_LEAST})
    thresholds = [recursion.new_threshold() for _ in range(WORKLOAD.streams)]
    sets, waiting = [], []
    for event, (stream, prediction, label) in enumerate(zip(*WORKLOAD.columns, strict=True)):
        while waiting and event % EVENTS_PER_MS == 0:
            recursion.settle(*waiting.pop(0))
        if prediction >= AT_LEAST:
            named = {"event_id": f"e{event}", "stream": stream_name(stream), "time": ""}
            made, pending = recursion.decide(thresholds[stream], named | {"prediction": prediction})
            sets.append(made | {"centre": prediction})
            waiting.append((thresholds[stream], pending, label))
    return sets


def encoded(sets):
    return [json.dumps(one, default=float).encode() for one in sets]


def widened(one):
    ends = {"lower": one["set"]["lower"] - 1e-6, "upper": one["set"]["upper"] + 1e-6}
    return one | {"threshold": one["threshold"] + 1e-6, "set": ends}


def self_tuned(workload, values):
    sets = right_sets()
    offline = [one for one in sets if one["stream"] == sets[-1]["stream"]]
    return check_self_tuned(read_sets(workload, encoded(offline)), workload, values)


@pytest.mark.parametrize("check", [check_exact, self_tuned])
@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda last: [], "have no output"),
        (lambda last: [last, last], "repeats"),
        (lambda last: [last | {"stream": "s9"}], "another stream"),
        (lambda last: [widened(last)], "threshold"),
    ],
)
def test_one_wrong_set_fails_the_run(check, change, fault):
    *rest, last = right_sets()
    assert check(WORKLOAD, encoded([last, *rest])) == pytest.approx(ALPHA, abs=0.03)
    with pytest.raises(BenchmarkError, match=fault):
        check(WORKLOAD, encoded([*rest, *change(last)]))


def test_labels_that_settled_too_early_fail_the_run():
    with pytest.raises(BenchmarkError, match="thresholds are wrong"):
        check_exact(replace(WORKLOAD, label_delay=2 * EVENTS_PER_MS), encoded(right_sets()))
