"""A partition's checkpoint as records of the state topic.

The chain is a snapshot and the frames after it, cut into chunks. The n-th chunk since the snapshot
has the key `PARTITION/n`, so each new snapshot overwrites the old chain and compaction removes it.
The keys that it does not overwrite get tombstones. These lie before chunk 0, and are ignored,
as are the records of packs, which lie anywhere.
"""

import struct
from dataclasses import dataclass
from typing import Any

from onlinesci.errors import CheckpointError

PACK_KEY = b"pack/"
_HEADER = struct.Struct(">II")  # a chunk's place in its frame, and how many the frame has
_CHUNK_COST = 200  # what one more record costs a restore, in bytes of state
_LEAST_COST = 1024 * 1024
_NOTE = "onlinesci"


def chunks(frame: bytes, size: int) -> list[bytes]:
    """Readers take chunks of any size: each says how many its frame has."""
    count = -(-len(frame) // size)
    return [_HEADER.pack(n, count) + frame[n * size : (n + 1) * size] for n in range(count)]


def place_of(chunk: bytes) -> tuple[int, int]:
    """Its place, and how many there are."""
    place, count = _HEADER.unpack_from(chunk) if len(chunk) > _HEADER.size else (-1, 0)
    return place, count


def join_chunks(values: list[bytes]) -> bytes:
    return b"".join(value[_HEADER.size :] for value in values)


@dataclass
class Chain:
    """The length of a chain, and where it starts."""

    partition: int
    start: int = 0  # the offset of chunk 0, or of the tombstones just before it
    length: int = 0
    snapshot_bytes: int = 0
    total_bytes: int = 0

    @property
    def snapshot_due(self) -> bool:
        """A restore reads at most about three snapshots' worth, however long the worker has run."""
        cost = self.total_bytes - self.snapshot_bytes + self.length * _CHUNK_COST
        return not self.length or cost > max(2 * self.snapshot_bytes, _LEAST_COST)

    def append(
        self, frame: bytes, full: bool, chunk_bytes: int
    ) -> list[tuple[bytes, bytes | None]]:
        """The keys and values that add a frame, or start again with a snapshot."""
        values = chunks(frame, chunk_bytes)
        records: list[tuple[int, bytes | None]] = []
        if full:
            records += ((n, None) for n in range(len(values), self.length))
            self.length, self.snapshot_bytes, self.total_bytes = 0, len(frame), 0
        records += enumerate(values, self.length)
        self.length += len(values)
        self.total_bytes += len(frame)
        return [(b"%d/%d" % (self.partition, n), value) for n, value in records]


class ChainReader:
    """Takes the committed records of one state partition in order, and keeps the last chain."""

    def __init__(self, partition: int) -> None:
        self.chain = Chain(partition)
        self._frames: list[bytes] = []
        self._parts: list[bytes] = []
        self._problem: str | None = None

    def add(self, message: Any) -> None:
        chain, key, value = self.chain, message.key() or b"", message.value() or b""
        if key.startswith(PACK_KEY):
            return
        if key == b"%d/0" % chain.partition:
            chain = self.chain = Chain(chain.partition, message.offset())
            self._frames, self._parts, self._problem = [], [], None
        if self._problem:
            return
        place, count = place_of(value)
        if key != b"%d/%d" % (chain.partition, chain.length) or place != len(self._parts):
            self._problem = f"the record at offset {message.offset()} is not the next chunk"
            return
        chain.length += 1
        self._parts.append(value[_HEADER.size :])
        if len(self._parts) == count:
            self._frames.append(b"".join(self._parts))
            self._parts = []
            chain.total_bytes += len(self._frames[-1])
            chain.snapshot_bytes = len(self._frames[0])

    @property
    def snapshot(self) -> bytes | None:
        return self._frames[0] if self._frames else None

    def frames(self) -> list[bytes]:
        if self._problem or self._parts:
            problem = self._problem or "its last frame lacks a chunk"
            raise CheckpointError(f"the checkpoint is corrupt or incomplete: {problem}")
        return self._frames


def note(sequence: int, start: int) -> str:
    """Kept with the group's offsets: a shortcut to the chain, and proof that there is one."""
    return f"{_NOTE} {sequence} {start}"


def read_note(metadata: str | None) -> tuple[int, int] | None:
    words = (metadata or "").split()
    if len(words) >= 3 and words[0] == _NOTE and words[1].isdigit() and words[2].isdigit():
        return int(words[1]), int(words[2])
    return None
