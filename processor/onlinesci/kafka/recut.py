"""Smaller chunks, for a state or journal topic that would refuse the usual ones."""

import msgspec

from onlinesci.kafka import journal
from onlinesci.kafka.chain import _HEADER, join_chunks
from onlinesci.kafka.partition import Batch


def fit(batch: Batch, size: int) -> None:
    """Readers take chunks of any size: each says how many its frame has."""
    frame = [value for _, value in batch.state if value is not None]  # tombstones come before it
    if any(len(value) > size for value in frame):
        first, values = batch.chain.length - len(frame), _cut(frame, size)
        keyed = [(b"%d/%d" % (batch.number, n), v) for n, v in enumerate(values, first)]
        batch.state[-len(frame) :] = keyed
        batch.chain.length = first + len(values)
    base = [value for key, value in batch.journal if key == journal.BASE_KEY]
    if any(len(value) > size for value in base):
        values, entry = _cut(base, size), journal.decode(batch.journal[0][1])
        entry.base_chunks = len(values)
        batch.journal = [(journal.ENTRY_KEY, msgspec.msgpack.encode(entry))]
        batch.journal += [(journal.BASE_KEY, value) for value in values]


def _cut(values: list[bytes], size: int) -> list[bytes]:
    frame = join_chunks(values)
    count = -(-len(frame) // size)
    return [_HEADER.pack(n, count) + frame[n * size : (n + 1) * size] for n in range(count)]
