"""A partition's checkpoint as the keys and values of a Faust table, with no transaction to help.

An *entry* is one batch: the engine's frame, and the messages that the batch gave. A *chain* is an
entry with a snapshot and the entries after it, each cut into chunks under the key

    VERSION/PARTITION/TERM.GENERATION.SNAPSHOT/ENTRY/CHUNK

No chunk is overwritten, and a chain is deleted only once the next has its snapshot. So a crash
between any two writes leaves a whole checkpoint, the newest chain's complete entries. Each owner of
a partition starts its own chain, in a higher term than any it has read: a former owner that wakes
up and writes again cannot touch it. The group's generation breaks a tie between two terms.
"""

import re
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterable
from typing import Final, Literal

import msgspec

from onlinesci.errors import CheckpointError

VERSION: Final = 1
_KEY = re.compile(rb"%d/(\d+)/(?:sent|(\d+)\.(\d+)\.(\d+)/(\d+)/(\d+))" % VERSION)
_HEADER = struct.Struct(">II")  # how many chunks the entry has, and the entry's CRC-32
_CHUNK_COST = 2000  # what one more record costs Faust's recovery, in bytes of state
_LEAST_COST = 1024 * 1024

Write = tuple[bytes, bytes | None]
"""A key and its value, or `None` to delete it."""

_Chain = dict[int, dict[int, bytes]]  # by entry and chunk


class Outgoing(msgspec.Struct, array_like=True, gc=False):
    topic: Literal["output", "outcomes", "dead_letters"]
    key: bytes | None
    value: bytes | None
    headers: list[tuple[str, bytes | None]] = []


class Entry(msgspec.Struct):
    frame: bytes
    outbox: list[Outgoing]


def by_partition(table: Iterable[tuple[bytes, bytes]]) -> dict[int, dict[bytes, bytes]]:
    found: dict[int, dict[bytes, bytes]] = defaultdict(dict)
    for key, value in table:
        if match := _KEY.fullmatch(key or b""):
            found[int(match[1])][key] = value
        elif (other := re.match(rb"\d+(?=/)", key or b"")) and int(other[0]) > VERSION:
            raise CheckpointError(
                f"the table has format {int(other[0])}, and this release reads up to {VERSION}: "
                "it was written by a newer release, so upgrade"
            )
        else:
            raise CheckpointError(f"the table has a key that is not OnlineSCI's: {key!r:.80}")
    return found


class Store:
    """One owner's writes. Each list must be durable before the next is written."""

    def __init__(self, partition: int, generation: int, chunk_bytes: int) -> None:
        self._prefix = b"%d/%d/" % (VERSION, partition)
        self._chunk_bytes = chunk_bytes
        self._chain = (1, max(generation, 0), 0)
        self._entries = self._snapshot_bytes = self._cost = 0
        self._last = b""  # names the last entry
        self._keys: list[bytes] = []
        self._stale: list[bytes] = []

    def open(self, found: dict[bytes, bytes]) -> tuple[list[Entry], list[Outgoing]]:
        """The checkpoint in the partition's keys, and the messages that may not have been sent."""
        chains: dict[tuple[int, ...], _Chain] = defaultdict(lambda: defaultdict(dict))
        for key, value in found.items():
            if (match := _KEY.fullmatch(key)) and match[2]:
                *name, entry, chunk = map(int, match.groups()[1:])
                chains[tuple(name)][entry][chunk] = value
                self._keys.append(key)
        self._chain = (max(chains, default=(0,))[0] + 1, *self._chain[1:])
        for newest in sorted(chains, reverse=True):
            if entries := _read(chains[newest]):
                self._last = b"%d.%d.%d/%d" % (*newest, len(entries) - 1)
                was_sent = found.get(self._prefix + b"sent") == self._last
                return entries, [] if was_sent else entries[-1].outbox
        if self._prefix + b"sent" in found:
            raise CheckpointError("the checkpoint is incomplete: the table has lost its snapshot")
        return [], []

    @property
    def snapshot_due(self) -> bool:
        return not self._entries or self._cost > max(2 * self._snapshot_bytes, _LEAST_COST)

    def append(self, entry: Entry, is_snapshot: bool) -> list[Write]:
        data = msgspec.msgpack.encode(entry)
        size = self._chunk_bytes
        starts = range(0, len(data), size)
        if is_snapshot:
            self._chain = (*self._chain[:2], self._chain[2] + 1)
            self._stale, self._keys = self._stale + self._keys, []
            self._entries, self._snapshot_bytes, self._cost = 0, len(entry.frame), 0
        else:
            self._cost += len(data) + _CHUNK_COST * len(starts)
        self._last = b"%d.%d.%d/%d" % (*self._chain, self._entries)
        self._entries += 1
        header = _HEADER.pack(len(starts), zlib.crc32(data))
        keys = [b"%s%s/%d" % (self._prefix, self._last, n) for n in range(len(starts))]
        self._keys += keys
        return [(key, header + data[at : at + size]) for key, at in zip(keys, starts, strict=True)]

    def finish(self, sent: bool) -> list[Write]:
        """Once the last entry and its messages are durable: say so, and drop the older chains."""
        writes: list[Write] = [(self._prefix + b"sent", self._last)] if sent else []
        stale, self._stale = self._stale, []
        return writes + [(key, None) for key in stale]


def _read(chain: _Chain) -> list[Entry]:
    """Only the last entry can be partial: a crash cut it short, and it never counted."""
    entries = []
    last = max(chain)
    for number in range(last + 1):
        chunks = chain[number]
        try:
            count, crc = _HEADER.unpack_from(next(iter(chunks.values()))) if chunks else (1, 0)
            if len(chunks) < count:
                if number == last:
                    break
                raise CheckpointError(f"the checkpoint is incomplete: entry {number} lacks a chunk")
            data = b"".join(chunks[n][_HEADER.size :] for n in range(count))
            if zlib.crc32(data) != crc:
                raise CheckpointError("the checkpoint is corrupt: its checksum does not match")
            entries.append(msgspec.msgpack.decode(data, type=Entry))
        except (struct.error, KeyError, msgspec.DecodeError) as error:
            raise CheckpointError(f"the checkpoint is corrupt in entry {number}") from error
    return entries
