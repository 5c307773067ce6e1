"""Whole runs through `OnlineSCI`, with the states that it saves on the way."""

import tempfile
from pathlib import Path
from unittest import mock

from onlinesci import OnlineSCI
from onlinesci.engine import checkpoint
from onlinesci.formats.statefile import write_state
from onlinesci.method.calibrator import Calibrator
from tests.released.pins import answer
from tests.released.recording.inputs import JOIN, STREAMS, calls
from tests.support.deployment import merged

_IN_SCALES = {"initial": 2.0, "step": 1.5}
_IN_CHANCES = {"initial": 0.85, "step": 0.2}
_EVENTS = {"regression": 700, "classification": 1500, "testing": 1500}


def _pair(name, kind, threshold, task=None, inputs=None, **sections):
    """A self-tuned case, and its twin with `[threshold]` given."""
    base = {"task": {"kind": kind, **(task or {})}, "join": JOIN | {"clock": "field"}, **sections}
    given = {"source": kind, "count": _EVENTS[kind], **(inputs or {})}
    return {
        f"{name}-tuned": (base, given),
        f"{name}-fixed": (merged(base, {"threshold": threshold}), given),
    }


_BEYOND = {"rule": "beyond", "at_most": 45}
_BY_PREDICTION = {"rule": "by_prediction", "at_least": 55}
_LONG = {"count": 1500}  # these rules warm up on 300 labels
_SPOILT = {"count": 2400, "spoilt": range(900, 1100)}
CASES = {
    **_pair("always", "regression", _IN_SCALES),
    **_pair("prediction", "regression", _IN_SCALES, select={"rule": "prediction", "at_least": 55}),
    **_pair("beyond", "regression", _IN_SCALES, inputs=_LONG, select=_BEYOND),
    **_pair("by_prediction", "regression", _IN_CHANCES, inputs=_LONG, select=_BY_PREDICTION),
    **_pair("upper", "regression", {"initial": 6.0, "step": 2.0}, {"side": "upper", "scale": 1.0}),
    **_pair("lower", "regression", _IN_SCALES, {"side": "lower"}),
    **_pair("gaussian", "regression", _IN_CHANCES, {"score": "gaussian"}),
    **_pair("ridge", "regression", _IN_SCALES, model={"kind": "ridge"}),
    **_pair("classification", "classification", _IN_CHANCES),
    **_pair("testing", "testing", _IN_CHANCES),
    **_pair("freezing", "testing", {"initial": 0.7, "step": 7.0, "clock": 200}, inputs=_SPOILT),
    **_pair("selected_only", "testing", _IN_CHANCES, inputs={"count": 2400, "early": False}),
}


def record(present):
    for name, (configuration, inputs) in CASES.items():
        if name not in present:
            with tempfile.TemporaryDirectory() as folder:
                yield name, _record(name, configuration, calls(**inputs), Path(folder) / "state")


def _record(name, configuration, given, path):
    selected_only = name.startswith("selected_only")
    with mock.patch.object(
        Calibrator, "_start_blind", autospec=True, side_effect=Calibrator._start_blind
    ) as went_blind:
        given, answers, frozen_at, statuses = _run(configuration, given, selected_only)
    # A stream with labels for unselected events was wrong to go blind: that is not to be pinned.
    assert went_blind.called == (name == "selected_only-tuned"), name
    if name.startswith("freezing"):
        assert frozen_at and any(s["restarts"] and not s["frozen"] for s in statuses), name
    assert all(s["settled"] >= 20 and s["unlabelled"] for s in statuses), (name, statuses)
    cuts = sorted({70, len(given) // 4, len(given) * 3 // 4, *frozen_at[:1]})
    states = _states(configuration, given, cuts, path)
    for state in states:
        for form in ("saved", "frames"):
            path.write_bytes(state[form])
            sci, cut = OnlineSCI.load(path, configuration), state["calls"]
            assert [answer(sci, call) for call in given[cut:]] == answers[cut:], name
            assert _statuses(sci) == statuses, name
    return {
        "configuration": configuration,
        "calls": given,
        "answers": answers,
        "statuses": statuses,
        "states": states,
    }


def _run(configuration, given, selected_only):
    sci = OnlineSCI(configuration)
    made, answers, frozen_at, selected = [], [], [], set()
    for call in given:
        if selected_only and "label" in call and call["event_id"] not in selected:
            continue
        made.append(call)
        answers.append(answer(sci, call))
        if "set" in (answers[-1] or {}):
            selected.add(call["event_id"])
        if any(status.frozen for status in sci._engine.status()):
            frozen_at.append(len(made))
    return made, answers, frozen_at, _statuses(sci)


def _states(configuration, given, cuts, path):
    """At each cut, the file of `save`, and a worker's form: a snapshot and the frames after it."""
    saving, framing = OnlineSCI(configuration), OnlineSCI(configuration)
    frames, states = [], []
    for count, call in enumerate(given[: cuts[-1]], 1):
        answer(saving, call)
        answer(framing, call)
        if count == 30 or count % 250 == 0 or count in cuts:
            position = checkpoint.Position(sequence=len(frames))
            frames.append(checkpoint.save(framing._engine, position, full=not frames))
        if count in cuts:
            assert saving._engine.join.pending
            saving.save(path)
            state = {"calls": count, "statuses": _statuses(saving), "saved": path.read_bytes()}
            write_state(path, [frames])
            states.append(state | {"frames": path.read_bytes()})
    return states


def _statuses(sci):
    return [sci.status(stream) for stream in STREAMS]
