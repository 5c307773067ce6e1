"""An engine to bytes and back: a snapshot, then frames that each hold the changes since the last.

A frame is `OSCI`, the format's version (2 bytes), the body's length (8) and CRC-32 (4), all
big-endian, and a MessagePack body. It holds numbers, text and arrays: never a pickle.
"""

import struct
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import msgspec
from msgspec import Struct

from onlinesci.engine.core import Engine
from onlinesci.engine.join import NO_TIME, Closed
from onlinesci.engine.settings import Changes, Settings, settings_of
from onlinesci.engine.setup import Setup
from onlinesci.engine.state import Counts, Parked, Pending
from onlinesci.errors import CheckpointError, InputError

VERSION = 1
_MAGIC = b"OSCI"
_HEADER = struct.Struct(">4sHQI")
_REMEDY = "Change them back, or start the streams again with `onlinesci state restart --reset`"


class Position(Struct, frozen=True):
    """Where a checkpoint stands in its inputs."""

    partition: int = 0
    partitions: int = 1
    offsets: tuple[int, int] = (0, 0)  # of the next covariate and the next label
    sequence: int = 0  # one more with each frame
    journal_base_ms: int = 0  # when the journal was last given a point to verify from


class _Body(Struct):
    position: Position
    settings: Settings | None  # in a snapshot only
    clock_ms: int
    origin_ms: int
    counts: Counts
    streams: list[tuple[str, list[Any]]]
    closed: list[Closed]
    pending: dict[str, Pending]
    parked: dict[str, Parked | None]


_ENCODER = msgspec.msgpack.Encoder()
_DECODER = msgspec.msgpack.Decoder(_Body)


@dataclass
class Restored:
    engine: Engine
    position: Position
    changes: Changes


def save(engine: Engine, position: Position, full: bool) -> bytes:
    """A snapshot, or the changes since the last `save` or `restore`."""
    closed, pending, parked = engine.join.save(full, engine.indexed)
    streams = engine.indexed if full else engine.changed_streams()
    body = _ENCODER.encode(
        _Body(
            position,
            settings_of(engine.setup) if full else None,
            engine.clock_ms,
            engine.origin_ms,
            engine.counts,
            [(stream.name, stream.save(full or stream.saved_revision < 0)) for stream in streams],
            closed,
            pending,
            parked,
        )
    )
    return _HEADER.pack(_MAGIC, VERSION, len(body), zlib.crc32(body)) + body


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
        body = _read(frame)
        if body.settings is not None:
            changes = Changes(body.settings, settings_of(setup))
            if changes.refused and on_conflict == "refuse":
                raise InputError(
                    "the checkpoint was made with other settings, and its thresholds would lose "
                    f"their meaning: {changes.describe(changes.refused)}"
                    + (f". {remedy}" if remedy else "")
                )
            restored = Restored(Engine(setup, body.position.partition), body.position, changes)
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
            stream.calibrator.reconfigure(restored.changes.new_scores)
    return restored


def _read_header(header: bytes) -> tuple[int, int]:
    if len(header) < _HEADER.size or not header.startswith(_MAGIC):
        raise CheckpointError("the checkpoint is corrupt, or is not an OnlineSCI checkpoint")
    _, version, length, crc = _HEADER.unpack(header)
    if version > VERSION:
        raise CheckpointError(
            f"the checkpoint has format {version}, and this release reads up to {VERSION}: "
            "it was written by a newer release, so upgrade"
        )
    if version < 1:
        raise CheckpointError("the checkpoint is corrupt: it has no format version")
    return length, crc


def _read(frame: bytes) -> _Body:
    length, crc = _read_header(frame[: _HEADER.size])
    body = memoryview(frame)[_HEADER.size :]
    if len(body) != length:
        raise CheckpointError(f"the checkpoint is incomplete: {len(body)} bytes of {length}")
    if zlib.crc32(body) != crc:
        raise CheckpointError("the checkpoint is corrupt: its checksum does not match")
    try:
        return _DECODER.decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise CheckpointError(f"the checkpoint is corrupt: {error}") from error


def _apply(engine: Engine, body: _Body, learned: bool) -> None:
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
        stream.model, stream.holdout_events = new.model, new.holdout_events - stream.events
        stream.scale, stream.scale_labels, stream.previous_label = new.scale, new.scale_labels, None
        stream.calibrator.restart_as(new.calibrator)
