"""An engine to bytes and back: a snapshot, then frames that each hold what has changed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Literal

import msgspec

from onlinesci.engine import format1, packs
from onlinesci.engine.core import Engine
from onlinesci.engine.frame import VERSION, Body, Position, inflate, seal, unseal
from onlinesci.engine.packs import MemoryShelf, Pack, Shelf
from onlinesci.engine.settings import Changes, settings_of
from onlinesci.engine.setup import Setup
from onlinesci.errors import CheckpointError, InputError

__all__ = ["VERSION", "Position", "Restored", "restore", "save", "snapshot", "unopened"]

_REMEDY = "Change them back, or start the streams again with `onlinesci state restart --reset`"


Stock = Callable[[list[Pack]], Shelf | None]
"""Gives a shelf that has these packs, or `None` if their events will not be read."""


def unopened(_: list[Pack]) -> None:
    return None


@dataclass
class Restored:
    engine: Engine
    position: Position
    changes: Changes
    version: int = VERSION  # of the format that it was read from
    notice: str | None = None  # for the user, as state from an earlier release is taken over


def save(engine: Engine, position: Position, full: bool) -> bytes:
    """A snapshot, or the changes since the last `save` or `restore`. It names its packs."""
    frame, engine.last_frame = seal(_body(engine, position, full), engine.last_frame)
    _follow(engine)
    return frame


def snapshot(engine: Engine, position: Position) -> bytes:
    """A frame that needs no pack, for an engine that saves no changes."""
    body = _body(engine, position, full=True)
    if body.join.packs is not None:
        body.join.pending, body.join.packs = dict(engine.join.pending.items()), None
    return seal(body, b"")[0]


def with_packs(engine: Engine, frames: list[bytes]) -> list[bytes]:
    """The frames that an engine was restored from, and its packs: all that `restore` needs."""
    packed = engine.join.pending.packed
    return [*frames, *(packs.bytes_of(packed.shelf, pack) for pack in packed.packs)]


def _body(engine: Engine, position: Position, full: bool) -> Body:
    settings = settings_of(engine.setup) if full else None
    streams, join = engine.streams.save(full), engine.join.save(full)
    return Body(position, settings, engine.counts, streams, join, engine.held_off)


def _follow(engine: Engine) -> None:
    engine.streams.follow()
    engine.join.follow()


def restore(
    setup: Setup,
    frames: Iterable[bytes],
    on_conflict: Literal["refuse", "reset", "inspect"] = "refuse",
    remedy: str = _REMEDY,
    follow: bool = False,
    stock: Stock | None = None,
) -> Restored:
    """Rebuild an engine, and apply the settings that have safely changed since.

    A setting that cannot change is refused by name, with `remedy` as advice. `reset` instead keeps
    the counts and offsets, expires what is pending and starts each stream again. `inspect` applies
    nothing, and gives an engine that is only good for looking at. With `follow`, the engine
    gathers its changes, so that the next `save` need not be a snapshot. With no `stock`, the
    packs are among the frames.
    """
    restored: Restored | None = None
    before, given = b"", []
    for frame in frames:
        if frame.startswith(packs.MAGIC):
            given.append(frame)
            continue
        version, sealed = unseal(frame)
        data, before = inflate(sealed, before)
        body = _read(version, data)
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
            _apply(restored.engine, body, restored.changes)
        except (ValueError, TypeError, LookupError) as error:
            raise CheckpointError(f"the checkpoint is corrupt: {error}") from error
    if restored is None:
        raise CheckpointError("the checkpoint is empty")
    engine, changes = restored.engine, restored.changes
    if restored.version == 1:
        engine.join.respell()
    _finish(engine, changes)
    packed = engine.join.pending.packed
    if (shelf := stock(packed.packs) if stock else _shelf_of(packed.packs, given)) is not None:
        packed.open(shelf)
    if follow:
        engine.last_frame = before
        _follow(engine)
    if on_conflict == "reset":
        _reset(engine)
    elif on_conflict == "refuse" and changes.new_epochs:
        for stream in engine.streams:
            for track in stream.tracks:
                if track.name in changes.new_epochs:
                    track.calibrator.reconfigure(changes.new_epochs[track.name])
    return restored


def _shelf_of(named: list[Pack], given: list[bytes]) -> Shelf:
    shelf = MemoryShelf()
    for pack, data in zip(named, chain(given, repeat(b"")), strict=False):
        if not packs.is_sound(pack, data):
            raise shelf.spoiled(pack.name)
        shelf.put(pack.name, data)
    return shelf


def _read(version: int, data: bytes | memoryview) -> Body:
    try:
        if version == 1:
            return format1.migrate(msgspec.msgpack.decode(data, type=format1.Body1))
        return msgspec.msgpack.decode(data, type=Body)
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


def _apply(engine: Engine, body: Body, changes: Changes) -> None:
    engine.join.counts = body.counts
    engine.streams.load(body.streams, changes.renamed, learned=not changes.refused)
    engine.join.load(body.join)


def _finish(engine: Engine, changes: Changes) -> None:
    """Check that each event is labelled, expired or pending, and rebuild what is not saved."""
    engine.streams.loaded()
    engine.join.pending.loaded()
    if changes.gone:
        names = engine.setup.methods
        engine.join.pending.rename({changes.renamed.get(name, name): name for name in names})
    expected = sum(stream.waiting for stream in engine.streams)
    if expected != len(engine.join.pending.keys):
        raise CheckpointError(
            f"the checkpoint is incomplete: {expected} events should be pending, "
            f"and it holds {len(engine.join.pending.keys)}"
        )


def _reset(engine: Engine) -> None:
    engine.expire_all()
    for key in list(engine.join.parked.keys):  # they may be labels of another task
        engine.join.orphan(key)
    engine.join.forget_time()  # the next records may be on another clock
    for stream in engine.streams:
        new = engine.setup.new_stream(stream.name, stream.index)
        stream.inherit(new)
        stream.previous_label, stream.active_ms = None, new.active_ms
        for track, fresh in zip(stream.tracks, new.tracks, strict=True):
            track.calibrator.restart_as(fresh.calibrator)
