"""A time counts only if the output is right."""

from collections import defaultdict, deque
from functools import lru_cache

import msgspec
import numpy as np

from benchmarks.peers.recursion import Recursion
from benchmarks.process import BenchmarkError
from benchmarks.workload import ALPHA, AT_LEAST, THRESHOLD, stream_name


class _Set(msgspec.Struct, gc=False):
    lower: float = np.nan
    upper: float = np.nan
    labels: tuple[str, ...] = ()


class Output(msgspec.Struct, gc=False):
    event_id: str
    stream: str
    time: str
    set: _Set
    threshold: float
    alpha: float
    epoch: int


decode = msgspec.json.Decoder(Output).decode


def event_number(output):
    return int(output.event_id[1:])


def check_job(workload, values):
    """Hold the output of the common job against a plain recursion, and return its FCP.

    Engines break ties between equal timestamps differently, so thresholds cannot be equal one by
    one. The ids and the shape of each set are exact; the FCP and the mean threshold must be near.
    """
    events, thresholds, fcp = _sets(workload, values)
    _require(np.ptp(thresholds) > 0 or not workload.labels, "no threshold moved")
    expected_fcp, expected_threshold = _reference(workload)
    # On a short stream, the order of a few labels weighs more.
    slack = 0.005 + min(2 * workload.streams / len(events), 0.05)
    _require(abs(fcp - expected_fcp) <= slack, f"the FCP is {fcp:.4f}, not {expected_fcp:.4f}")
    _require(
        abs(thresholds.mean() / expected_threshold - 1) <= 10 * slack,
        f"the mean threshold is {thresholds.mean():.3f}, not {expected_threshold:.3f}",
    )
    return fcp


def check_unordered(workload, values):
    """For an engine that cannot merge topics by time, and so may decide before any label."""
    return _sets(workload, values)[2]


def check_model(workload, values):
    """Check output whose predictions were made by a model in the worker, and return its FCP."""
    outputs, events, thresholds = _parse(workload, values)
    _require(np.ptp(thresholds) > 0, "no threshold moved")
    if workload.label == "class":
        truth = workload.classes()[events].tolist()
        fcp = np.mean([y not in o.set.labels for y, o in zip(truth, outputs, strict=True)])
    else:
        fcp = _fcp(workload, events, *_ends(outputs))
    slack = 0.05 + 15 * workload.streams / len(events)  # the first errors of each stream
    _require(abs(fcp - ALPHA) <= slack, f"the FCP is {fcp:.4f}, far from {ALPHA}")
    return float(fcp)


def check_count(workload, values):
    expected = len(workload.selected)
    _require(len(values) == expected, f"there are {len(values):,} outputs, not {expected:,}")


def _sets(workload, values):
    """Check that each selected event has its one set. Return events, thresholds and the FCP."""
    outputs, events, thresholds = _parse(workload, values)
    selected = workload.selected
    missing, extra = np.setdiff1d(selected, events, True), np.setdiff1d(events, selected, True)
    _require(not missing.size, f"{missing.size:,} selected events have no output")
    _require(not extra.size, f"{extra.size:,} outputs are for events that the rule leaves out")
    lower, upper = _ends(outputs)
    prediction, radius = workload.columns.prediction[events], np.maximum(thresholds, 0)
    _require(
        np.allclose(lower, prediction - radius) and np.allclose(upper, prediction + radius),
        "a set is not its prediction ± its threshold",
    )
    return events, thresholds, _fcp(workload, events, lower, upper)


def _parse(workload, values):
    _require(values, "there is none")
    try:
        outputs = [decode(value) for value in values]
        events = np.array([event_number(output) for output in outputs])
        streams = workload.columns.stream[events].tolist()
    except (msgspec.DecodeError, ValueError, IndexError) as error:
        raise BenchmarkError(f"wrong output: a message is not of this job: {error}") from None
    repeats = len(events) - len(np.unique(events))
    _require(not repeats, f"{repeats:,} outputs are repeats")
    names = [stream_name(number) for number in range(workload.streams)]
    _require(
        [output.stream for output in outputs] == [names[number] for number in streams],
        "an output names another stream than its event's",
    )
    return outputs, events, np.array([output.threshold for output in outputs])


def _ends(outputs):
    return np.array([o.set.lower for o in outputs]), np.array([o.set.upper for o in outputs])


def _fcp(workload, events, lower, upper):
    label = workload.columns.label[events]
    return float(np.mean((label < lower) | (label > upper)))


@lru_cache
def _reference(workload):
    """The FCP and the mean threshold when each label comes exactly `label_delay` events late."""
    recursion = Recursion({**THRESHOLD, "alpha": ALPHA, "at_least": AT_LEAST})
    thresholds, waiting, issued = defaultdict(recursion.new_threshold), deque(), []
    events = workload.selected
    columns = [column[events].tolist() for column in workload.columns]
    for event, stream, prediction, label in zip(events.tolist(), *columns, strict=True):
        while waiting and waiting[0][0] + workload.label_delay < event:
            recursion.settle(*waiting.popleft()[1:])
        covariate = {"event_id": event, "stream": stream, "time": None, "prediction": prediction}
        _, pending = recursion.decide(thresholds[stream], covariate)
        issued.append(pending[1])
        if event < workload.labels:
            waiting.append((event, thresholds[stream], pending, label))
    prediction, radius = workload.columns.prediction[events], np.maximum(issued, 0)
    return _fcp(workload, events, prediction - radius, prediction + radius), np.mean(issued)


def _require(condition, fault):
    if not condition:
        raise BenchmarkError(f"wrong output: {fault}")
