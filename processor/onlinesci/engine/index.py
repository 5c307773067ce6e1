"""From a 32-bit hash to the places that have it, in 8 bytes each.

Half of the hash picks a bucket, and the other half is stored beside the place. Nothing is ever
rehashed, and places are swept out a few buckets at a time, so no call takes long at any size.
"""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Final

import numpy as np
from numpy.typing import NDArray

SLOT_BITS: Final = 16  # a place is a pack's serial, of 32 bits, and then an event's slot in it
_BUCKETS: Final = 1 << 16
_SWEPT_EACH: Final = 4  # places looked at, for each that has gone stale


class Index:
    """Keys share hashes, and places go stale, so the caller must look at what lies there."""

    def __init__(self) -> None:
        self._buckets: list[bytes] = []
        self._size = self._stale = self._swept = 0

    def add(self, hashes: NDArray[np.uint32], places: NDArray[np.uint64]) -> None:
        numbers = hashes.astype(np.uint16)
        order = np.argsort(numbers, kind="stable")
        data = (places << np.uint64(16) | hashes >> np.uint32(16))[order].astype("<u8").tobytes()
        filled, counts = np.unique(numbers, return_counts=True)
        buckets = self._buckets = self._buckets or [b""] * _BUCKETS
        start = 0
        for number, end in zip(filled.tolist(), (8 * counts.cumsum()).tolist(), strict=True):
            buckets[number] += data[start:end]
            start = end
        self._size += len(hashes)

    def find(self, hashed: int) -> Iterable[int]:
        """The last to be added comes first."""
        bucket = self._buckets[hashed & 0xFFFF] if self._buckets else b""
        at = bucket.rfind(tag := (hashed >> 16).to_bytes(2, "little"))
        return () if at < 0 else _places(bucket, tag, at)

    def sweep(self, stale: int, serials: list[int]) -> None:
        """So many more places have gone stale: all but those of these packs may go."""
        self._stale += stale
        if self._stale < _BUCKETS // _SWEPT_EACH or not self._size:
            return
        start = self._swept
        end = min(start + 1 + _BUCKETS * _SWEPT_EACH * self._stale // self._size, _BUCKETS)
        some = self._buckets[start:end]
        entries = np.frombuffer(b"".join(some), "<u8")
        kept = np.isin(entries >> np.uint64(16 + SLOT_BITS), serials)
        starts = np.fromiter(accumulate(map(len, some), initial=0), np.int64) // 8
        bounds = 8 * np.concatenate([[0], kept.cumsum()])[starts]
        data = entries[kept].tobytes()
        self._buckets[start:end] = [data[a:b] for a, b in pairwise(bounds.tolist())]
        self._size -= len(entries) - len(data) // 8
        self._stale, self._swept = 0, end % _BUCKETS

    def __len__(self) -> int:
        return self._size


def _places(bucket: bytes, tag: bytes, at: int) -> Iterator[int]:
    while at >= 0:
        if not at & 7:
            yield int.from_bytes(bucket[at + 2 : at + 8], "little")
        at = bucket.rfind(tag, 0, at + 1)
