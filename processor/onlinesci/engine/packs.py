"""Waiting events as bytes that never change, so that they can lie outside the heap.

A pack is `OSCP`, a MessagePack head, and blocks of events in order of arrival. The head has the
CRC-32 of each key and of each block, and the pack is named by the head's SHA-256. So a
checkpoint that names a pack fixes its every byte: a copy is either right or known to be wrong.
An embedded database could not say that of its files, and Kafka would need the packs all the same.
"""

import hashlib
from array import array
from collections.abc import Sequence
from itertools import accumulate, chain, pairwise
from operator import itemgetter
from typing import Final, Protocol
from zlib import crc32

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from onlinesci.engine.state import Pending
from onlinesci.errors import CheckpointError, OnlineSCIError

MAGIC: Final = b"OSCP"
BLOCK: Final = 16  # events, which share a checksum
STRETCH: Final = 16 * BLOCK  # events, which are read together when their labels come in order
MOST_EVENTS: Final = 16_384
MOST_BYTES: Final = 4 * 1024 * 1024

Entry = tuple[str, Pending]
Hashes = NDArray[np.uint32]

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Entry]).decode
_split = msgspec.msgpack.Decoder(list[msgspec.Raw]).decode
_decode_one = msgspec.msgpack.Decoder(Entry).decode


class Pack(Struct, array_like=True):
    """What a checkpoint holds of a pack. The fields are stored."""

    name: str
    serial: int  # tells it from the partition's other packs
    rank: int  # its place in the order of arrival
    count: int
    head_bytes: int
    size: int
    closed: bytes = b""  # a bit for each event that no longer waits; empty if all do
    selections: dict[str, str] | None = None  # today's name of each that is left, after a change
    records: int = 0  # that it takes in the state topic; 0 until it is there
    in_base: bool = False  # a base in the journal needs it

    @property
    def is_spent(self) -> bool:
        return int.from_bytes(self.closed).bit_count() == self.count


class Shelf(Protocol):
    """Where packs lie."""

    def put(self, name: str, data: bytes) -> None: ...

    def read(self, name: str, offset: int, size: int) -> bytes:
        """Fewer bytes, or none, if it cannot give them."""

    def drop(self, name: str) -> None: ...

    def spoiled(self, name: str) -> OnlineSCIError:
        """What to raise, now that a pack has proved to be missing or damaged."""


class MemoryShelf(Shelf):
    def __init__(self) -> None:
        self._packs: dict[str, bytes] = {}

    @property
    def is_empty(self) -> bool:
        return not self._packs

    def put(self, name: str, data: bytes) -> None:
        self._packs[name] = data

    def read(self, name: str, offset: int, size: int) -> bytes:
        return self._packs.get(name, b"")[offset : offset + size]

    def drop(self, name: str) -> None:
        self._packs.pop(name, None)

    def spoiled(self, name: str) -> OnlineSCIError:
        return lost(name)


class _Head(Struct, array_like=True):
    keys: bytes  # little-endian, as is the next
    groups: bytes  # empty unless an event has a group
    sizes: list[int]
    checksums: list[int]


def lost(name: str) -> CheckpointError:
    """For a pack of which there is no other copy."""
    return CheckpointError(
        f"the checkpoint is corrupt or incomplete: the pack {name} is missing or damaged"
    )


def group_hash(group: str) -> int:
    """Never 0, which stands for no group."""
    return crc32(group.encode()) or 1


def make(entries: Sequence[Entry], serial: int, rank: int, most_bytes: int) -> tuple[Pack, bytes]:
    """Of as many of the entries as it takes to pass `most_bytes`."""
    blocks: list[bytes] = []
    for start in range(0, len(entries), BLOCK):
        blocks.append(_encode(entries[start : start + BLOCK]))
        if (most_bytes := most_bytes - len(blocks[-1])) <= 0:
            break
    entries = entries[: BLOCK * len(blocks)]
    keys = np.fromiter(map(crc32, map(str.encode, map(itemgetter(0), entries))), "<u4")
    groups = [event.group for _, event in entries]
    hashes = [keys.tobytes(), b""]
    if groups.count(None) < len(groups):
        hashed = (0 if group is None else group_hash(group) for group in groups)
        hashes[1] = np.fromiter(hashed, "<u4").tobytes()
    head = MAGIC + _encode(
        _Head(hashes[0], hashes[1], list(map(len, blocks)), list(map(crc32, blocks)))
    )
    data = b"".join([head, *blocks])
    return Pack(_name(head), serial, rank, len(keys), len(head), len(data)), data


def is_on(shelf: Shelf, pack: Pack) -> bool:
    """Judges the head and the length. A block is judged as it is read."""
    whole = len(shelf.read(pack.name, pack.size - 1, 2)) == 1
    return whole and _name(shelf.read(pack.name, 0, pack.head_bytes)) == pack.name


def is_sound(pack: Pack, data: bytes) -> bool:
    if len(data) != pack.size or _name(data[: pack.head_bytes]) != pack.name:
        return False
    head, view = _head(data[: pack.head_bytes]), memoryview(data)
    starts = accumulate(head.sizes, initial=pack.head_bytes)
    blocks = zip(starts, head.sizes, head.checksums, strict=False)
    return all(crc32(view[at : at + size]) == checksum for at, size, checksum in blocks)


def bytes_of(shelf: Shelf, pack: Pack) -> bytes:
    data = shelf.read(pack.name, 0, pack.size)
    if not is_sound(pack, data):
        raise shelf.spoiled(pack.name)
    return data


class Reading:
    """A pack's events, from its shelf."""

    def __init__(self, shelf: Shelf, pack: Pack) -> None:
        self._shelf, self.pack = shelf, pack

    def open(self) -> tuple[Hashes, Hashes]:
        """Read the head. Returns the hashes of the keys, and of the groups if there are any."""
        pack = self.pack
        data = self._shelf.read(pack.name, 0, pack.head_bytes)
        if _name(data) != pack.name:
            raise self._shelf.spoiled(pack.name)
        head = _head(data)
        self._starts = array("Q", accumulate(head.sizes, initial=pack.head_bytes))
        self._checksums = array("I", head.checksums)
        return np.frombuffer(head.keys, "<u4"), np.frombuffer(head.groups, "<u4")

    def entry(self, slot: int) -> Entry:
        number, starts = slot // BLOCK, self._starts
        data = self._shelf.read(self.pack.name, starts[number], starts[number + 1] - starts[number])
        if not data or crc32(data) != self._checksums[number]:
            raise self._shelf.spoiled(self.pack.name)
        entry: Entry = _decode_one(_split(data)[slot % BLOCK])
        if self.pack.selections is not None:
            rename(entry[1], self.pack.selections)
        return entry

    def stretch(self, number: int) -> list[Entry]:
        first, end = number * STRETCH // BLOCK, (number + 1) * STRETCH // BLOCK
        starts = self._starts[first : end + 1]
        data = self._shelf.read(self.pack.name, starts[0], starts[-1] - starts[0])
        blocks = [data[a - starts[0] : b - starts[0]] for a, b in pairwise(starts)]
        if not all(blocks) or array("I", map(crc32, blocks)) != self._checksums[first:end]:
            raise self._shelf.spoiled(self.pack.name)
        entries = list(chain.from_iterable(map(_decode, blocks)))
        if self.pack.selections is not None:
            for _, event in entries:
                rename(event, self.pack.selections)
        return entries


def rename(event: Pending, selections: dict[str, str]) -> None:
    """Keep the picks of these selections, under their new names."""
    event.picks = [pick for pick in event.picks or () if pick.selection in selections] or None
    for pick in event.picks or ():
        pick.selection = selections[pick.selection]


def _head(data: bytes) -> _Head:
    return msgspec.msgpack.decode(memoryview(data)[len(MAGIC) :], type=_Head)


def _name(head: bytes) -> str:
    return hashlib.sha256(head).hexdigest()[:32]
