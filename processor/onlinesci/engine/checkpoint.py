"""An engine to bytes and back: a snapshot, then frames that each hold what has changed."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import msgspec

from onlinesci.engine import format1
from onlinesci.engine.core import Engine
from onlinesci.engine.frame import VERSION, Body, Position, seal, unseal
from onlinesci.engine.settings import Changes, settings_of
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError, InputError
from onlinesci.times import NO_TIME

__all__ = ["VERSION", "Position", "Restored", "restore", "save"]

_REMEDY = "Change them back, or start the streams again with `onlinesci state restart --reset`"


@dataclass
class Restored:
    engine: Engine
    position: Position
    changes: Changes
    version: int = VERSION  # of the format that it was read from
    notice: str | None = None  # for the user, as state from an earlier release is taken over


def save(engine: Engine, position: Position, full: bool) -> bytes:
    """A snapshot, or the changes since the last `save` or `restore`."""
    closed, pending, parked = engine.join.save(full, engine.indexed)
    streams = engine.indexed if full else engine.changed_streams()
    return seal(
        Body(
            position,
            settings_of(engine.setup) if full else None,
            engine.clock_ms,
            engine.origin_ms,
            engine.counts,
            [(stream.name, stream.save(full or stream.saved_revision < 0)) for stream in streams],
            closed,
            pending,
            parked,
            engine.held_off,
        )
    )


def restore(
    setup: Setup,
    frames: Iterable[bytes],
    on_conflict: Literal["refuse", "reset", "inspect"] = "refuse",
    remedy: str = _REMEDY,
) -> Restored:
    """Rebuild an engine, and apply the settings that have safely changed since.

    A setting that cannot change is refused by name, with `remedy` as advice. `reset` instead keeps
    the counts and offsets, expires what is pending and starts each stream again. `inspect` applies
    nothing, and gives an engine that is only good for looking at.
    """
    restored: Restored | None = None
    for frame in frames:
        version, body = _read(frame)
        if body.settings is not None:
            kept = () if on_conflict == "reset" else format1.HELD_OFF
            held_off = tuple(
                name
                for name in kept
                if name in body.held_off and getattr(setup.config, name).enabled is None
            )
            own = setup.without(held_off)
            changes = Changes(body.settings, settings_of(own))
            if changes.refused and on_conflict == "refuse":
                raise InputError(
                    "the checkpoint was made with other settings, and its thresholds would lose "
                    f"their meaning: {changes.describe(changes.refused)}"
                    + (f". {remedy}" if remedy else "")
                )
            engine = Engine(own, body.position.partition)
            engine.held_off = held_off
            notice = _notice(setup, held_off) if version == 1 and own is not setup else None
            restored = Restored(engine, body.position, changes, version, notice)
        elif restored is None or body.position.sequence != restored.position.sequence + 1:
            raise CheckpointError("the checkpoint is incomplete: a frame is missing")
        restored.position = body.position
        try:
            _apply(restored.engine, body, learned=not restored.changes.refused)
        except (ValueError, TypeError, LookupError) as error:
            raise CheckpointError(f"the checkpoint is corrupt: {error}") from error
    if restored is None:
        raise CheckpointError("the checkpoint is empty")
    _check(restored.engine)
    if on_conflict == "reset":
        _reset(restored.engine)
    elif on_conflict == "refuse" and restored.changes.new_epoch:
        for stream in restored.engine.indexed:
            for track in stream.tracks:
                track.calibrator.reconfigure(restored.changes.new_scores)
    return restored


def _read(frame: bytes) -> tuple[int, Body]:
    version, data = unseal(frame)
    try:
        if version == 1:
            return version, format1.migrate(msgspec.msgpack.decode(data, type=format1.Body1))
        return version, msgspec.msgpack.decode(data, type=Body)
    except (msgspec.DecodeError, ValueError, TypeError, LookupError, RecursionError) as error:
        raise CheckpointError(f"the checkpoint is corrupt: {error}") from error


def _notice(setup: Setup, held_off: tuple[str, ...]) -> str:
    new = {"budget": setup.config.budgeted, "correction": setup.config.corrected}
    names = [name for name in held_off if new[name]]
    keys = " and ".join(f"{name}.enabled" for name in names)
    return (
        f"this state is from the first release, and goes on with the {' and the '.join(names)} "
        f"off. To change that, with no reset, set {keys} to true"
    )


def _apply(engine: Engine, body: Body, learned: bool) -> None:
    engine.clock_ms, engine.origin_ms, engine.counts = body.clock_ms, body.origin_ms, body.counts
    for name, saved in body.streams:
        if name not in engine.streams:
            engine.add_stream(engine.setup.blank_stream(name, len(engine.indexed)))
        engine.streams[name].load(saved, learned)
    engine.join.load(body.closed, body.pending, body.parked)


def _check(engine: Engine) -> None:
    """Each event is labelled, expired or pending."""
    expected = sum(s.events - s.labelled - s.unlabelled for s in engine.indexed)
    if expected != len(engine.join.pending):
        raise CheckpointError(
            f"the checkpoint is incomplete: {expected} events should be pending, "
            f"and it holds {len(engine.join.pending)}"
        )


def _reset(engine: Engine) -> None:
    engine.expire_all()
    for key in list(engine.join.parked):  # they may be labels of another task
        engine.join.unpark(key)
        engine.counts.orphans += 1
    engine.clock_ms = engine.origin_ms = NO_TIME  # the next records may be on another clock
    for stream in engine.indexed:
        new = engine.setup.new_stream(stream.name, stream.index)
        stream.inherit(new)
        stream.previous_label = None
        for track, fresh in zip(stream.tracks, new.tracks, strict=True):
            track.calibrator.restart_as(fresh.calibrator)
