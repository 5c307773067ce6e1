"""A time counts only if the output is right. Each check takes the messages' values, once."""

from collections import deque
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import msgspec
import numpy as np

from benchmarks.peers.recursion import Recursion
from benchmarks.process import BenchmarkError
from benchmarks.workload import ALPHA, AT_LEAST, CLASSES, EVENTS_PER_MS, THRESHOLD, stream_name

_CHUNK = 50_000
_WARM_UP = 200  # events of a stream, within which a self-tuned one has begun to select


class _Set(msgspec.Struct, gc=False):
    lower: float | None = np.nan
    upper: float | None = np.nan
    labels: tuple[str, ...] = ()


class Output(msgspec.Struct, gc=False):
    event_id: str
    stream: str
    time: str
    set: _Set
    threshold: float
    alpha: float
    epoch: int
    centre: float = np.nan


class Sets(NamedTuple):
    """Outputs as columns, in the order of their events."""

    event: np.ndarray
    threshold: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    classes: np.ndarray  # a bit for each of `CLASSES`


decode = msgspec.json.Decoder(Output).decode


def event_number(output):
    return int(output.event_id[1:])


def check_exact(workload, values):
    """Hold each set that a worker made from filled topics against a plain recursion."""
    sets = _fixed_sets(workload, values)
    wrong = ~np.isclose(sets.threshold, _reference(workload), rtol=1e-9, atol=1e-9)
    first = sets.event[wrong.argmax()]
    _require(not wrong.any(), f"{wrong.sum():,} thresholds are wrong, first that of e{first}")
    return _fcp(workload, sets)


def check_job(workload, values):
    """Hold the output of the common job against a plain recursion, and return its FCP.

    Engines break ties between equal timestamps differently, so thresholds cannot be equal one by
    one. The ids and the shape of each set are exact; the FCP and the mean threshold must be near.
    """
    sets, issued = _fixed_sets(workload, values), _reference(workload)
    _require(np.ptp(sets.threshold) > 0 or not workload.labels, "no threshold moved")
    lower, upper = _around(workload, sets.event, issued)
    fcp, expected = _fcp(workload, sets), _fcp(workload, sets._replace(lower=lower, upper=upper))
    # On a short stream, the order of a few labels weighs more.
    slack = 0.005 + min(2 * workload.streams / len(sets.event), 0.05)
    _require(abs(fcp - expected) <= slack, f"the FCP is {fcp:.4f}, not {expected:.4f}")
    _require(
        abs(sets.threshold.mean() / issued.mean() - 1) <= 10 * slack,
        f"the mean threshold is {sets.threshold.mean():.3f}, not {issued.mean():.3f}",
    )
    return fcp


def check_unordered(workload, values):
    """For an engine that cannot merge topics by time, and so may decide before any label."""
    return _fcp(workload, _fixed_sets(workload, values))


def check_self_tuned(offline, workload, values):
    """`offline` has the `Sets` that some of the streams must give, to the last bit."""
    sets, streams = read_sets(workload, values), workload.columns.stream
    warm_from = workload.label_delay + _WARM_UP * workload.streams
    _require_selected(workload, sets, warm_from)
    _require(not np.isnan(sets.centre).all(), "no set has a corrected centre")
    sampled = np.isin(streams[sets.event], streams[offline.event])
    for name, ours, theirs in zip(Sets._fields, sets, offline, strict=True):
        same = np.array_equal(ours[sampled], theirs, equal_nan=True)
        _require(same, f"a set's {name} is not that of the offline run")
    return _near_alpha(workload, sets, _fcp(workload, sets), 0.005)


def check_model(workload, values):
    """Check output whose predictions were made by a model in the worker, and return its FCP."""
    sets = read_sets(workload, values)
    _require(np.ptp(sets.threshold) > 0, "no threshold moved")
    if workload.label == "class":
        truth = np.array([_bits([name]) for name in workload.classes()[sets.event]])
        return _near_alpha(workload, sets, float(np.mean(sets.classes & truth == 0)), 0.05)
    return _near_alpha(workload, sets, _fcp(workload, sets), 0.05)


def check_count(workload, values):
    count, expected = sum(1 for _ in values), len(workload.selected)
    _require(count == expected, f"there are {count:,} outputs, not {expected:,}")


def read_sets(workload, values):
    """A chunk at a time, since millions of messages would not fit in memory."""
    names = np.array([stream_name(number) for number in range(workload.streams)], dtype=object)
    values, parts = iter(values), []
    while chunk := list(islice(values, _CHUNK)):
        try:
            outputs = list(map(decode, chunk))
            parts.append(_columns(outputs))
            streams = names[workload.columns.stream[parts[-1].event]].tolist()
        except (msgspec.DecodeError, ValueError, IndexError) as error:
            raise BenchmarkError(f"wrong output: a message is not of this job: {error}") from None
        named = [output.stream for output in outputs]
        _require(named == streams, "an output names another stream than its event's")
    _require(parts, "there is none")
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0])
    sets = Sets(*(column[order] for column in columns))
    repeats = np.sum(np.diff(sets.event) == 0)
    _require(not repeats, f"{repeats:,} outputs are repeats")
    return sets


def _columns(outputs):
    sets = [output.set for output in outputs]
    return Sets(
        np.array(list(map(event_number, outputs))),
        np.array([output.threshold for output in outputs]),
        np.array([-np.inf if one.lower is None else one.lower for one in sets]),
        np.array([np.inf if one.upper is None else one.upper for one in sets]),
        np.array([output.centre for output in outputs]),
        np.array([_bits(one.labels) if one.labels else 0 for one in sets], np.uint8),
    )


def _bits(names):
    return sum(1 << CLASSES.index(name) for name in set(names))


def _fixed_sets(workload, values):
    """Check that each selected event has its one set, of the width that its threshold says."""
    sets = read_sets(workload, values)
    _require_selected(workload, sets)
    lower, upper = _around(workload, sets.event, sets.threshold)
    _require(
        np.allclose(sets.lower, lower) and np.allclose(sets.upper, upper),
        "a set is not its prediction ± its threshold",
    )
    return sets


def _require_selected(workload, sets, first=0):
    selected = workload.selected
    missing = np.setdiff1d(selected[selected >= first], sets.event, True)
    _require(not missing.size, f"{missing.size:,} selected events have no output")
    extra = np.setdiff1d(sets.event, selected, True)
    _require(not extra.size, f"{extra.size:,} outputs are for events that the rule leaves out")


def _around(workload, events, thresholds):
    prediction, radius = workload.columns.prediction[events], np.maximum(thresholds, 0)
    return prediction - radius, prediction + radius


def _fcp(workload, sets):
    label = workload.columns.label[sets.event]
    return float(np.mean(~((sets.lower <= label) & (label <= sets.upper))))


def _near_alpha(workload, sets, fcp, slack):
    slack += 15 * workload.streams / len(sets.event)  # the first errors of each stream
    _require(abs(fcp - ALPHA) <= slack, f"the FCP is {fcp:.4f}, far from {ALPHA}")
    return fcp


@lru_cache(maxsize=4)
def _reference(workload):
    """Each selected event's threshold, when a label goes before the covariates of its time."""
    recursion = Recursion({**THRESHOLD, "alpha": ALPHA, "at_least": AT_LEAST})
    selected, (streams, predictions, labels) = workload.selected, workload.columns
    order, issued, labelled = np.argsort(streams[selected], kind="stable"), [], workload.labels
    by_stream = selected[order]
    for events in np.split(by_stream, np.flatnonzero(np.diff(streams[by_stream])) + 1):
        threshold, waiting = recursion.new_threshold(), deque()
        times = events // EVENTS_PER_MS, (events + workload.label_delay) // EVENTS_PER_MS
        columns = (
            column.tolist() for column in (events, *times, predictions[events], labels[events])
        )
        for event, at_ms, label_ms, prediction, label in zip(*columns, strict=True):
            while waiting and waiting[0][0] <= at_ms:
                recursion.settle(threshold, *waiting.popleft()[1:])
            covariate = {"event_id": event, "stream": None, "time": None, "prediction": prediction}
            _, pending = recursion.decide(threshold, covariate)
            issued.append(pending[1])
            if event < labelled:
                waiting.append((label_ms, pending, label))
    return np.array(issued)[np.argsort(order)]


def _require(condition, fault):
    if not condition:
        raise BenchmarkError(f"wrong output: {fault}")
