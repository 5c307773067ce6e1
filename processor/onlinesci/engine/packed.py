"""The events that wait in packs. Memory holds an index of them, and which still wait."""

from collections.abc import Iterator
from itertools import chain, compress, islice
from typing import Final
from zlib import crc32

import numpy as np
from msgspec import Struct

from onlinesci.engine import packs
from onlinesci.engine.index import SLOT, SLOT_BITS, Index
from onlinesci.engine.packs import STRETCH, Entry, MemoryShelf, Pack, Reading, Shelf, group_hash
from onlinesci.engine.state import Pending
from onlinesci.engine.unpacked import Unpacked
from onlinesci.times import NEVER

_MOST_MERGED: Final = 8
_INDEXED_AT_ONCE: Final = 8  # packs: more is quicker, and takes more memory


class SavedPacks(Struct, array_like=True):
    """Whole, or as it has changed."""

    dropped: list[int]
    packs: list[Pack]
    closed: dict[int, list[int]]  # slots, by their pack's serial
    young: int  # the events that are not in a pack; any older than these have gone into one


class _Held:
    """A pack, and which of its events wait."""

    __slots__ = ("closed", "first", "left", "pack", "reading", "waits")
    reading: Reading  # once the packs are open

    def __init__(self, pack: Pack) -> None:
        self.pack = pack
        closed = np.unpackbits(np.frombuffer(pack.closed or bytes(1), np.uint8), count=pack.count)
        self.waits = bytearray((1 - closed).tobytes())
        self.left = self.waits.count(1)
        self.first = 0  # no event before this slot waits
        self.closed: list[int] = []  # the slots, since the last `follow`

    def __iter__(self) -> Iterator[Entry]:
        stretches = map(self.reading.stretch, range(-(-self.pack.count // STRETCH)))
        return compress(chain.from_iterable(stretches), self.waits)

    def saved(self) -> Pack:
        if self.left < self.pack.count:
            self.pack.closed = np.packbits(1 - np.frombuffer(self.waits, np.uint8)).tobytes()
        return self.pack


class Packed:
    def __init__(self) -> None:
        self.shelf: Shelf = MemoryShelf()
        self.count = 0  # of the events that wait
        self.is_open = True  # but not between `loaded` and `open`
        self._held: dict[int, _Held] = {}  # by serial
        self._serial = 0  # the last: the index may have stale places of any up to it
        self._order: list[_Held] = []  # those with an event that waits, oldest first
        self._keys, self._groups = Index(), Index()
        self._unpacked = Unpacked()
        self._changes = SavedPacks([], [], {}, 0)

    @property
    def packs(self) -> list[Pack]:
        return [held.pack for held in self._held.values()]

    @property
    def spent(self) -> list[Pack]:
        """Those in which nothing waits any more."""
        return [held.pack for held in self._held.values() if not held.left]

    def __iter__(self) -> Iterator[Entry]:
        return chain.from_iterable(self._order)

    def place_of(self, key: str) -> int | None:
        place = self._unpacked.places.get(key)
        if place is None:
            for candidate in self._keys.find(crc32(key.encode())):
                if self._waits(candidate) and self._at(candidate)[0] == key:
                    return candidate
        return place

    def get(self, key: str) -> Pending | None:
        place = self.place_of(key)
        return None if place is None else self._at(place)[1]

    def pop(self, key: str) -> Pending | None:
        unpacked = self._unpacked
        place = unpacked.places.pop(key, None)
        if place is None:
            return None if self.place_of(key) is None else self.pop(key)  # which has read it
        held, slot = self._held[place >> SLOT_BITS], place & SLOT
        held.waits[slot] = 0
        held.closed.append(slot)
        held.left -= 1
        self.count -= 1
        if not held.left:
            self._order.remove(held)
        return unpacked.entries.pop(place)[1]

    def oldest(self) -> Entry:
        held = self._order[0]
        held.first = held.waits.index(1, held.first)
        return self._at(held.pack.serial << SLOT_BITS | held.first, in_order=True)

    def has_group(self, group: str) -> bool:
        places = filter(self._waits, self._groups.find(group_hash(group)))
        return any(self._at(place)[1].group == group for place in places)

    def members(self, group: str) -> list[str]:
        places = filter(self._waits, self._groups.find(group_hash(group)))
        in_order = sorted(places, key=lambda at: (self._held[at >> SLOT_BITS].pack.rank, at))
        return [key for key, event in map(self._at, in_order) if event.group == group]

    def add(self, entries: list[Entry]) -> int:
        """Pack the first of these, which are younger than all that are here. Says how many."""
        rank = self._order[-1].pack.rank + 1 if self._order else 0
        return self._add(entries, rank, packs.MOST_BYTES)

    def thin(self, size: int) -> None:
        """If most of what the packs hold is closed, pack again what waits in the emptiest."""
        order = self._order
        if not self.is_open or sum(held.pack.count for held in order) <= 2 * (self.count + size):
            return
        start = min(range(len(order)), key=lambda n: order[n].left / order[n].pack.count)
        end = start + 1
        while end < len(order) and _fit(order[start : end + 1], size):
            end += 1
        while start and _fit(order[start - 1 : end], size):
            start -= 1
        merged = order[start:end]
        moved = list(chain.from_iterable(merged))
        for key, _ in moved:
            if (place := self._unpacked.places.pop(key, None)) is not None:
                del self._unpacked.entries[place]
        for held in merged:
            held.closed += compress(range(held.pack.count), held.waits)
            held.waits, held.left = bytearray(held.pack.count), 0
        del order[start:end]
        self.count -= len(moved)
        self._add(moved, merged[0].pack.rank, NEVER)

    def drop(self, pack: Pack) -> None:
        """Forget a spent pack. It stays on the shelf."""
        del self._held[pack.serial]
        for index in (self._keys, self._groups):
            index.sweep(pack.count, list(self._held))
        self._changes.packs = [new for new in self._changes.packs if new is not pack]
        self._changes.dropped.append(pack.serial)

    def rename(self, selections: dict[str, str]) -> None:
        """As `packs.rename`, for each event as it is read. The next save must be a whole one."""
        for pack in self.packs:
            before = (
                {old: old for old in selections} if pack.selections is None else pack.selections
            )
            pack.selections = {a: selections[b] for a, b in before.items() if b in selections}

    def save(self, full: bool, young: int) -> SavedPacks | None:
        if full:
            changes = SavedPacks([], [held.saved() for held in self._held.values()], {}, young)
        else:
            closed = {serial: held.closed for serial, held in self._held.items() if held.closed}
            changes = SavedPacks(self._changes.dropped, self._changes.packs, closed, young)
        return changes if changes.packs or changes.closed or changes.dropped else None

    def follow(self) -> None:
        for held in self._held.values():
            held.closed = []
        self._changes = SavedPacks([], [], {}, 0)

    def load(self, saved: SavedPacks) -> None:
        for serial in saved.dropped:
            self._held.pop(serial, None)
        self._held |= {pack.serial: _Held(pack) for pack in saved.packs}
        for serial, slots in saved.closed.items():
            held = self._held[serial]
            for slot in slots:
                held.left -= held.waits[slot]
                held.waits[slot] = 0

    def loaded(self) -> None:
        self.is_open = False
        waiting = (held for held in self._held.values() if held.left)
        self._order = sorted(waiting, key=lambda held: held.pack.rank)
        self.count = sum(held.left for held in self._order)
        self._serial = max(self._held, default=0)
        for held in self._held.values():
            held.saved()

    def open(self, shelf: Shelf) -> None:
        """After `loaded`. Until then the events can be counted and saved, and not read."""
        self.shelf, self.is_open = shelf, True
        self._keys.reserve(self.count)
        unread = iter(self._order)
        while some := list(islice(unread, _INDEXED_AT_ONCE)):
            self._index(some)

    def _add(self, entries: list[Entry], rank: int, most_bytes: int) -> int:
        self._serial += 1
        pack, data = packs.make(entries, self._serial, rank, most_bytes)
        self.shelf.put(pack.name, data)
        held = self._held[pack.serial] = _Held(pack)
        self._order = sorted([*self._order, held], key=lambda one: one.pack.rank)
        self._index([held])
        self._changes.packs.append(pack)
        self.count += pack.count
        return pack.count

    def _index(self, some: list[_Held]) -> None:
        keys, groups = [], []
        for held in some:
            held.reading = Reading(self.shelf, held.pack)
            of_keys, of_groups = held.reading.open()
            slots = np.flatnonzero(np.frombuffer(held.waits, np.uint8))
            places = (slots | held.pack.serial << SLOT_BITS).astype(np.uint64)
            keys.append((of_keys[slots], places))
            if of_groups.size:
                grouped = of_groups[slots] != 0
                groups.append((of_groups[slots][grouped], places[grouped]))
        for index, pairs in ((self._keys, keys), (self._groups, groups)):
            if pairs:
                index.add(*map(np.concatenate, zip(*pairs, strict=True)))

    def _waits(self, place: int) -> bool:
        held = self._held.get(place >> SLOT_BITS)
        return held is not None and held.waits[place & SLOT] == 1

    def _at(self, place: int, in_order: bool = False) -> Entry:
        """Of an event that waits."""
        entry = self._unpacked.entries.get(place)
        if entry is None:
            held = self._held[place >> SLOT_BITS]
            entry = self._unpacked.read(place, held.reading, held.waits, in_order)
        return entry


def _fit(some: list[_Held], size: int) -> bool:
    """Whether what waits in these makes one pack."""
    return (
        len(some) <= _MOST_MERGED
        and sum(held.left for held in some) <= size
        and sum(held.pack.size * held.left / held.pack.count for held in some) <= packs.MOST_BYTES
    )
