"""A frame of checkpoint format 1, as today's format has it. `Join.respell` finishes the work."""

from typing import Any

from msgspec import Struct

from onlinesci.engine.clock import Clock
from onlinesci.engine.closed import Labels
from onlinesci.engine.frame import Body, Position
from onlinesci.engine.join import SavedJoin
from onlinesci.engine.state import Counts, Decision, Parked, Pending, Pick
from onlinesci.engine.streams import SavedStreams
from onlinesci.method.course import PROBES
from onlinesci.method.lifecycle import State
from onlinesci.method.saving import Saved
from onlinesci.method.scores.base import Forecast
from onlinesci.method.threshold import UNLIMITED
from onlinesci.times import NO_TIME

HELD_OFF = ("budget", "correction")
"""Defaults that came later. State from format 1 goes on without them until it is told otherwise."""


class _Pending(Struct, array_like=True, gc=False):
    stream: int
    number: int
    at_ms: int
    prediction: float | str | None
    scale: float
    strength: float | None
    decision: Decision | None
    row: bytes | None
    aci: Any


class Body1(Struct):
    position: Position
    settings: dict[str, Any] | None
    clock_ms: int
    origin_ms: int
    counts: Counts
    streams: list[tuple[str, Saved]]
    closed: list[Labels]
    pending: dict[str, _Pending]
    parked: dict[str, Parked | None]


def migrate(old: Body1) -> Body:
    streams: list[tuple[str, int | None, Saved]]
    streams = [(name, None, _stream(saved, old.clock_ms)) for name, saved in old.streams]
    join = SavedJoin(
        Clock(old.clock_ms, old.origin_ms, old.clock_ms, old.clock_ms, old.clock_ms),
        old.closed,
        {key: _pending(pending) for key, pending in old.pending.items()},
        list(old.parked),
        {key: parked for key, parked in old.parked.items() if parked is not None},
    )
    saved = SavedStreams(streams, [], 0, {})
    return Body(old.position, old.settings, old.counts, saved, join, HELD_OFF)


def _pending(old: _Pending) -> Pending:
    forecast = picks = None
    if old.prediction is not None or old.strength is not None:
        centre = old.prediction if isinstance(old.prediction, float) else 0.0
        forecast = Forecast(old.prediction, centre, old.scale)
    if old.strength is not None:
        picks = [Pick("", old.strength, old.decision)]
    return Pending(old.stream, old.number, old.at_ms, forecast, picks, None, old.row)


def _stream(saved: Saved, clock_ms: int) -> Saved:
    fields, previous_label, calibrator, model = saved
    *learned, bounded_sets, width_sum, unbounded_sets, holdout_events = fields
    measured = [bounded_sets, width_sum, unbounded_sets, NO_TIME, 0]
    track = [measured, _calibrator(calibrator, labelled=learned[1])]
    return [[*learned, holdout_events, 0, clock_ms], previous_label, {"": track}, model, None]


def _calibrator(saved: Saved, labelled: int) -> Saved:
    fields, (*retired, epoch), recent, evidence = saved
    selected, settled, errors, expired, restarts, past_ceiling = fields[:6]
    started, tuned, blind, warmup_left, frozen, critical = fields[6:12]
    countdown, hold, strikes, peak, reviewed_selected, reviewed_labels = fields[12:]
    if critical or frozen:
        state = State.OUT_OF_REACH if critical else State.FROZEN
    else:
        state = State.PROBING if blind else State.RUNNING if started else State.WARMING
    allowance = PROBES if blind else UNLIMITED if started else 0
    kept = [
        selected, settled, errors, expired, restarts, past_ceiling, warmup_left, countdown, peak,
        reviewed_selected, reviewed_labels, labelled - settled, 0, False,
    ]  # fmt: skip
    epochs = [*([*one, 0.0, 1.0, UNLIMITED] for one in retired), [*epoch, 0.0, 1.0, allowance]]
    return [kept, state.value, epochs, recent, evidence, [False, [tuned, hold, strikes]], None]
