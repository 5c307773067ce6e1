"""Packs as Kafka records.

A pack is written to the state topic once, in chunks with the keys `pack/NAME/n`, so a snapshot
does not grow with the backlog. When nothing waits in it any more, its keys get tombstones. If a
base in the journal names it, the same transaction copies it there: so an audit finds each pack of
any base that retention has kept, in one topic or the other.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from onlinesci.engine import packs
from onlinesci.engine.core import Engine
from onlinesci.engine.packed import Packed
from onlinesci.engine.packs import Pack, Shelf
from onlinesci.kafka.chain import PACK_KEY, chunks, join_chunks, place_of
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.scan import Scan

_MOST_COPIED_BYTES = 16 * 1024 * 1024  # to the journal, in one transaction

Record = tuple[bytes, Any]  # a tombstone's value is `None`


def records_of(shelf: Shelf, pack: Pack, chunk_bytes: int) -> list[Record]:
    values = chunks(packs.bytes_of(shelf, pack), chunk_bytes)
    return list(zip(keys_of(pack.name, len(values)), values, strict=True))


def keys_of(name: str, count: int) -> list[bytes]:
    return [b"%s%s/%d" % (PACK_KEY, name.encode(), n) for n in range(count)]


class PackChanges:
    """What one transaction does with a partition's packs. Make it before the frame is cut."""

    def __init__(self, packed: Packed, chunk_bytes: int, is_base: bool) -> None:
        self.state: list[Record] = []
        self.journal: list[Record] = []
        self.dropped: list[str] = []  # to be taken off the shelf after the commit
        room = _MOST_COPIED_BYTES
        for pack in packed.spent:
            if pack.in_base and (room <= 0 or not packed.is_open):
                continue  # a later transaction copies it
            if pack.in_base:
                room -= pack.size
                self.journal += records_of(packed.shelf, pack, chunk_bytes)
            self.state += ((key, None) for key in keys_of(pack.name, pack.records))
            self.dropped.append(pack.name)
            packed.drop(pack)
        for pack in packed.packs:
            pack.in_base |= is_base
            if not pack.records:
                records = records_of(packed.shelf, pack, chunk_bytes)
                pack.records = len(records)
                self.state += records


def pack_alone(engine: Engine) -> None:
    """For an engine that writes no checkpoints, as in a replay."""
    packed = engine.join.pending.packed
    engine.join.pack(engine.setup.config.cache.in_memory)
    for pack in packed.spent:
        packed.drop(pack)
        packed.shelf.drop(pack.name)
    packed.follow()


def fetch(
    cluster: Cluster,
    place: Place,
    wanted: Iterable[Pack],
    shelf: Shelf,
    is_cancelled: Callable[[], bool] = bool,
) -> list[Pack]:
    """Put on the shelf those that a partition of the state or the journal has. Returns the rest."""
    missing = {pack.name: pack for pack in wanted}
    if not missing:
        return []
    for name, records in _scan(cluster, place):
        if name in missing:
            data = join_chunks([value for _, value in records if value])
            if packs.is_sound(missing[name], data):
                shelf.put(missing.pop(name).name, data)
        if not missing or is_cancelled():
            break
    return list(missing.values())


def strays(cluster: Cluster, place: Place, kept: set[str]) -> Iterator[list[Record]]:
    """The records of each pack that the state topic still holds, other than these."""
    held = {name: bool(records) for name, records in _scan(cluster, place)}
    for name, records in _scan(cluster, place) if any(held.values()) else ():
        if records and name not in kept and held.pop(name, False):
            yield records


def _scan(cluster: Cluster, place: Place) -> Iterator[tuple[str, list[Record]]]:
    """Each pack as it was written, and with no records where it was deleted."""
    span = cluster.starts([place])[place], cluster.ends([place], committed=False)[place]
    records: list[Record] = []
    for message in Scan(cluster.clients, {place: span}):
        key, value = message.key() or b"", message.value()
        if key.startswith(PACK_KEY):
            name = key[len(PACK_KEY) :].partition(b"/")[0].decode(errors="replace")
            number, count = place_of(value or b"")
            records[max(number, 0) :] = [(key, value)] if value else []
            if number + 1 == count:
                yield name, records.copy()
