"""From a 32-bit hash to the places that have it, in 8 bytes each.

Half of the hash picks a bucket, and the other half is stored beside the place. Nothing is ever
rehashed, so no insertion takes long however many there are.
"""

from collections.abc import Iterable, Iterator
from typing import Final

import numpy as np
from numpy.typing import NDArray

_BUCKETS: Final = 1 << 16


class Index:
    """A place is below 2⁴⁸. Keys share hashes, so the caller must look at what lies there."""

    def __init__(self) -> None:
        self._buckets: dict[int, bytearray] = {}

    def add(self, hashes: NDArray[np.uint32], places: NDArray[np.uint64]) -> None:
        numbers = hashes.astype(np.uint16)
        order = np.argsort(numbers, kind="stable")
        data = (places << np.uint64(16) | hashes >> np.uint32(16))[order].astype("<u8").tobytes()
        counts = np.bincount(numbers, minlength=_BUCKETS)
        filled = np.flatnonzero(counts)
        buckets, start = self._buckets, 0
        for number, end in zip(
            filled.tolist(), (8 * counts[filled].cumsum()).tolist(), strict=True
        ):
            if number in buckets:
                buckets[number] += data[start:end]
            else:
                buckets[number] = bytearray(data[start:end])
            start = end

    def find(self, hashed: int) -> Iterable[int]:
        bucket, tag = self._buckets.get(hashed & 0xFFFF, b""), (hashed >> 16).to_bytes(2, "little")
        at = bucket.find(tag)
        return () if at < 0 else _places(bucket, tag, at)

    def remove(self, hashed: int, place: int) -> None:
        bucket, entry = (
            self._buckets[hashed & 0xFFFF],
            (place << 16 | hashed >> 16).to_bytes(8, "little"),
        )
        at = bucket.index(entry)
        while at & 7:
            at = bucket.index(entry, at + 1)
        del bucket[at : at + 8]


def _places(bucket: bytes | bytearray, tag: bytes, at: int) -> Iterator[int]:
    while at >= 0:
        if not at & 7:
            yield int.from_bytes(bucket[at + 2 : at + 8], "little")
        at = bucket.find(tag, at + 1)
