"""Packed events that have been read and still wait, so that their labels cost no more reading.

An event is read alone, until its neighbours are asked for too: then labels come more or less in
order, and its whole stretch of the pack is read, at a tenth of the cost for each.
"""

from itertools import compress
from operator import itemgetter
from typing import Final

from onlinesci.engine import packs
from onlinesci.engine.index import SLOT
from onlinesci.engine.packs import STRETCH, Entry, Reading

_RECENT: Final = 64  # stretches, for which it is remembered how often they were asked for
_ASKED_ALONE: Final = 2  # times, before a stretch is read whole
_UNUSED_EACH: Final = 8  # events that may be read in vain, for each that is read alone


class Unpacked:
    """Whoever closes an event takes it out of both dictionaries."""

    def __init__(self) -> None:
        self.places: dict[str, int] = {}
        self.entries: dict[int, Entry] = {}  # by place
        self._asked: dict[int, int] = {}
        self._crowded = 0  # reads that have found no room

    def read(self, place: int, reading: Reading, waits: bytearray, in_order: bool) -> Entry:
        """An event that waits and is not here yet. `in_order` says that the next will follow."""
        slot, stretch = place & SLOT, place // STRETCH
        if len(self._asked) >= _RECENT:
            self._asked.clear()
        asked = self._asked[stretch] = self._asked.get(stretch, 0) + 1
        if (self._make_room(reading) and asked > _ASKED_ALONE) or in_order:
            start = stretch * STRETCH
            wanted = waits[start & SLOT : (start & SLOT) + STRETCH]
            places = list(compress(range(start, start + STRETCH), wanted))
            entries = list(compress(reading.stretch(slot // STRETCH), wanted))
            self.places.update(zip(map(itemgetter(0), entries), places, strict=True))
            self.entries.update(zip(places, entries, strict=True))
            return self.entries[place]
        entry = self.entries[place] = reading.entry(slot)
        self.places[entry[0]] = place
        return entry

    def _make_room(self, reading: Reading) -> bool:
        """There is room for a pack. What fills it goes once it has stood in the way for long."""
        held, pack = len(self.entries), reading.pack
        if held < packs.MOST_EVENTS and held * pack.size < packs.MOST_BYTES * pack.count:
            return True
        self._crowded += 1
        if self._crowded * _UNUSED_EACH >= held:
            self.places.clear()
            self.entries.clear()
            self._crowded = 0
        return not self.entries
