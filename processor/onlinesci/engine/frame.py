"""One frame of a checkpoint: a snapshot, or the changes since the last frame.

A frame is `OSCI`, the format's version (2 bytes), the body's length (8) and CRC-32 (4), all
big-endian, and a MessagePack body. It holds numbers, text and arrays: never a pickle. A small frame
of changes is much like the one before it, so its body is deflated with that one as the dictionary.
"""

import struct
import zlib
from typing import Any

import msgspec
from msgspec import Struct

from onlinesci.engine.join import SavedJoin
from onlinesci.engine.state import Counts
from onlinesci.engine.streams import SavedStreams
from onlinesci.errors import CheckpointError

VERSION = 2
_MAGIC = b"OSCI"
_WINDOW = 32 * 1024  # zlib's: the most that a dictionary can hold
_DEFLATED = 0x78  # the first byte of a zlib stream, and of no body
_HEADER = struct.Struct(">4sHQI")


class Position(Struct, frozen=True):
    """Where a checkpoint stands in its inputs."""

    partition: int = 0
    partitions: int = 1
    offsets: tuple[int, int] = (0, 0)  # of the next covariate and the next label
    sequence: int = 0  # one more with each frame
    journal_base_ms: int = 0  # when the journal was last given a point to verify from
    topic_ids: tuple[str, str] = ("", "")  # of the inputs, which a recreated one does not keep
    claim_ms: int = 0  # when the worker that last changed the settings had started


class Body(Struct):
    position: Position
    settings: dict[str, Any] | None  # in a snapshot only
    counts: Counts
    streams: SavedStreams
    join: SavedJoin
    held_off: tuple[str, ...] = ()  # sections whose default is off, as this state is older


def seal(body: Body, before: bytes) -> tuple[bytes, bytes]:
    """The frame, and the `before` of the next one."""
    data = plain = msgspec.msgpack.encode(body)
    if body.settings is None and len(plain) <= _WINDOW:
        packer = zlib.compressobj(zdict=before)
        data = packer.compress(plain) + packer.flush()
    return _HEADER.pack(_MAGIC, VERSION, len(data), zlib.crc32(data)) + data, plain[:_WINDOW]


def inflate(data: memoryview, before: bytes) -> tuple[bytes | memoryview, bytes]:
    """What `unseal` gave as MessagePack, and the `before` of the next frame."""
    if data and data[0] == _DEFLATED:
        try:
            plain = zlib.decompressobj(zdict=before).decompress(data, _WINDOW)
        except zlib.error:
            raise CheckpointError("the checkpoint is incomplete: a frame is missing") from None
        return plain, plain
    return data, bytes(data[:_WINDOW])


def unseal(frame: bytes) -> tuple[int, memoryview]:
    """The format's version, and the body, which has been checked."""
    if len(frame) < _HEADER.size or not frame.startswith(_MAGIC):
        raise CheckpointError("the checkpoint is corrupt, or is not an OnlineSCI checkpoint")
    _, version, length, crc = _HEADER.unpack_from(frame)
    if version > VERSION:
        raise CheckpointError(
            f"the checkpoint has format {version}, and this release reads up to {VERSION}: "
            "it was written by a newer release, so upgrade"
        )
    if version < 1:
        raise CheckpointError("the checkpoint is corrupt: it has no format version")
    body = memoryview(frame)[_HEADER.size :]
    if len(body) != length:
        raise CheckpointError(f"the checkpoint is incomplete: {len(body)} bytes of {length}")
    if zlib.crc32(body) != crc:
        raise CheckpointError("the checkpoint is corrupt: its checksum does not match")
    return version, body
