"""The order that a worker really used, for `replay --verify`.

A merge is determined by the records that it took, so a step is little more than two counts. Each
transaction writes one entry a partition. An entry may also carry a
base: the whole state at its end, from
which later entries can be recomputed. There is one at the start, after each change that did not
come from the inputs, and once a day, so that an audit needs only what retention has kept.
"""

import msgspec
from msgspec import Struct

from onlinesci.engine.effects import Step
from onlinesci.errors import CheckpointError

BASE_INTERVAL_MS = 86_400_000
FIRST_RELEASE, _VERSION = 1, 2  # entries are alike, and the first release had faults of its own


class Entry(Struct, array_like=True):
    version: int
    sequence: int  # of the checkpoint written with it
    now_ms: int  # as given to the merge
    steps: list[Step]
    offsets: tuple[int, int]  # after the steps
    base_chunks: int  # this many records follow, and hold a snapshot
    replaces: bool  # the base does not follow from the steps


def encode(
    sequence: int,
    now_ms: int,
    steps: list[Step],
    offsets: tuple[int, int],
    base_chunks: int,
    replaces: bool,
) -> bytes:
    entry = Entry(_VERSION, sequence, now_ms, steps, offsets, base_chunks, replaces)
    return msgspec.msgpack.encode(entry)


def decode(value: bytes) -> Entry:
    try:
        entry = msgspec.msgpack.decode(value, type=Entry)
    except msgspec.DecodeError as error:
        raise CheckpointError(f"the journal is corrupt: {error}") from None
    if entry.version > _VERSION:
        raise CheckpointError("the journal was written by a newer release, so upgrade")
    return entry


ENTRY_KEY = b"entry"
BASE_KEY = b"base"
