"""From a 32-bit hash to the places that have it, in about 14 bytes each.

Half of the hash picks a row of a table, and the other half, the tag, is stored beside the place.
A second table has one byte of each tag, so that a search reads little memory. What a full row
cannot take goes in a dictionary, by hash. Nothing is ever rehashed: the tables are copied to wider
ones as they fill, and stale places are swept out a few rows at a time.
"""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial
from math import ceil, sqrt
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

SLOT_BITS: Final = 16  # a place is a pack's serial, of 32 bits and never 0, and then a slot in it
SLOT: Final = (1 << SLOT_BITS) - 1
_ROWS: Final = 1 << 16
_SWEPT_EACH: Final = 4  # places looked at, for each that has gone stale


class Index:
    """Keys share hashes, and places go stale, so the caller must look at what lies there."""

    def __init__(self) -> None:
        self._width = 0
        self._cells = np.zeros((_ROWS, 0), np.uint64)  # a place and a tag, or 0
        self._marks = bytearray()  # for each cell; 0 only if it is empty
        self._flat = memoryview(b"")  # the cells, which are quicker to read singly this way
        self._filled = np.zeros(0, np.int32)  # cells, from the left of each row
        self._spilled: defaultdict[int, array[int]] = defaultdict(partial(array, "Q"))
        self._size = self._stale = self._swept = 0

    def reserve(self, more: int) -> None:
        if self._width < (width := _width_for(self._size + more)):
            self._resize(width + width // 8)

    def add(self, hashes: NDArray[np.uint32], places: NDArray[np.uint64]) -> None:
        self.reserve(len(hashes))
        self._size += len(hashes)
        order = np.argsort(hashes.astype(np.uint16), kind="stable")
        hashes, places = hashes[order], places[order]
        rows = (hashes & 0xFFFF).astype(np.intp)
        used, firsts, counts = np.unique(rows, return_index=True, return_counts=True)
        columns = np.arange(len(rows)) + np.repeat(self._filled[used] - firsts, counts)
        self._filled[used] = np.minimum(self._filled[used] + counts, self._width)
        fit = columns < self._width
        for hashed, place in zip(hashes[~fit].tolist(), places[~fit].tolist(), strict=True):
            self._spilled[hashed].append(place)
        at, tags = (rows * self._width + columns)[fit], hashes[fit] >> 16
        self._cells.ravel()[at] = places[fit] << 16 | tags
        self._mark_table().ravel()[at] = np.maximum(tags >> 8, 1)

    def find(self, hashed: int) -> Iterable[int]:
        """Those that were added lately tend to come first."""
        start, mark = (hashed & 0xFFFF) * self._width, hashed >> 24 or 1
        at = self._marks.rfind(mark, start, start + self._width)
        while at >= 0 and self._flat[at] & 0xFFFF != hashed >> 16:
            at = self._marks.rfind(mark, start, at)
        return self._places(hashed, start, at) if at >= 0 or hashed in self._spilled else ()

    def sweep(self, stale: int, serials: list[int]) -> None:
        """So many more places have gone stale: all but those of these packs may go."""
        self._stale += stale
        if self._stale < _ROWS // _SWEPT_EACH or not self._size:
            return
        start = self._swept
        end = min(start + 1 + _ROWS * _SWEPT_EACH * self._stale // self._size, _ROWS)
        self._sweep_rows(slice(start, end), serials)
        self._sweep_spilled(range(start, end), set(serials))
        self._stale, self._swept = 0, end % _ROWS
        if 2 * (width := max(_width_for(self._size), int(self._filled.max()))) < self._width:
            self._resize(width)

    def __len__(self) -> int:
        return self._size

    def __getstate__(self) -> dict[str, Any]:
        """Programs copy and pickle an `OnlineSCI`, and a view can be neither."""
        return vars(self) | {"_flat": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _flat=state["_cells"].ravel().data)

    def _places(self, hashed: int, start: int, at: int) -> Iterator[int]:
        yield from reversed(self._spilled.get(hashed, ()))
        while at >= 0:
            if (cell := self._flat[at]) & 0xFFFF == hashed >> 16:
                yield cell >> 16
            at = self._marks.rfind(self._marks[at], start, at)

    def _sweep_rows(self, rows: slice, serials: list[int]) -> None:
        kept = np.isin((self._cells[rows] >> 16 + SLOT_BITS).astype(np.intp), serials)
        counts = kept.sum(axis=1)
        front = np.arange(self._width) < counts[:, None]
        for table in (self._cells[rows], self._mark_table()[rows]):
            table[front] = table[kept]
            table *= front
        self._size -= int((self._filled[rows] - counts).sum())
        self._filled[rows] = counts

    def _sweep_spilled(self, rows: range, serials: set[int]) -> None:
        for hashed in [hashed for hashed in self._spilled if hashed & 0xFFFF in rows]:
            places = self._spilled.pop(hashed)
            if kept := [place for place in places if place >> SLOT_BITS in serials]:
                self._spilled[hashed].extend(kept)
            self._size -= len(places) - len(kept)

    def _mark_table(self) -> NDArray[np.uint8]:
        return np.frombuffer(self._marks, np.uint8).reshape(_ROWS, self._width)

    def _resize(self, width: int) -> None:
        cells, marks, common = self._cells, self._mark_table(), min(width, self._width)
        if not self._width:
            self._filled = np.zeros(_ROWS, np.int32)
        self._width, self._marks = width, bytearray(_ROWS * width)
        self._cells = np.zeros((_ROWS, width), np.uint64)
        self._flat = self._cells.ravel().data
        self._cells[:, :common] = cells[:, :common]
        self._mark_table()[:, :common] = marks[:, :common]


def _width_for(size: int) -> int:
    """At which about one row in 500 is full."""
    return ceil(size / _ROWS + 3 * sqrt(size / _ROWS))
