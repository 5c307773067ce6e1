"""The events that wait for labels: the young as objects, and any older ones in packs.

Which are packed has no bearing on any result, so a shell calls `pack` when it likes, or never.
"""

from collections.abc import Collection, Iterator
from itertools import chain, islice
from typing import Any

from onlinesci.engine import packs
from onlinesci.engine.packed import Packed
from onlinesci.engine.packs import Entry
from onlinesci.engine.state import Pending
from onlinesci.engine.waiting import InMemory, Waiting


class PendingEvents(Waiting[Pending]):
    def __init__(self) -> None:
        self.young: InMemory[Pending] = InMemory()
        self.packed = Packed()
        self.keys: Collection[str] = self.young.keys
        self._groups: dict[str, list[str]] = {}  # of the young
        self._unpacked = 0  # how many were young after the last `pack`

    def __len__(self) -> int:
        return len(self.young.keys) + self.packed.count

    def __iter__(self) -> Iterator[str]:
        return (key for key, _ in self.items())

    def __contains__(self, key: Any) -> bool:
        return key in self.young.keys or self.packed.place_of(key) is not None

    def items(self) -> Iterator[Entry]:
        return chain(self.packed, self.young.save(full=True).items())

    def get(self, key: str) -> Pending | None:
        return self.young.get(key) or (self.packed.get(key) if self.packed.count else None)

    def enter(self, group: str, key: str) -> None:
        """Beside `young.put`, for an event that has a group."""
        self._groups.setdefault(group, []).append(key)

    def pop(self, key: str) -> Pending | None:
        event = self.young.pop(key)
        if event is None:
            return self.packed.pop(key) if self.packed.count else None
        if event.group is not None:
            self._leave(event.group, key)
        return event

    def oldest(self) -> Entry | None:
        return self.packed.oldest() if self.packed.count else self.young.oldest()

    def has_group(self, group: str) -> bool:
        return group in self._groups or (self.packed.count > 0 and self.packed.has_group(group))

    def members(self, group: str) -> list[str]:
        """In order of arrival."""
        older = self.packed.members(group) if self.packed.count else []
        return older + self._groups.get(group, [])

    def pack(self, keep: int) -> None:
        """Leave about the `keep` youngest as objects.

        A call does about as much work as there have been events since the last one.
        """
        young, size = self.young, min(keep, packs.MOST_EVENTS)
        keep = max(keep, self._unpacked - size - size)
        while len(young) >= keep + size:
            entries = list(islice(young.save(full=True).items(), size))
            for key, _ in entries[: self.packed.add(entries)]:
                self.pop(key)
        self._unpacked = len(young)
        self.packed.thin(size)
        self._choose_view()

    def rename(self, selections: dict[str, str]) -> None:
        for event in self.young.save(full=True).values():
            packs.rename(event, selections)
        self.packed.rename(selections)

    def trim(self, young: int) -> None:
        """While loading: all but this many have gone into packs."""
        for key in list(islice(self.young, max(len(self.young) - young, 0))):
            self.young.pop(key)

    def loaded(self) -> None:
        """Loading fills `young` and `packed` directly."""
        self.packed.loaded()
        self._groups, self._unpacked = {}, len(self.young)
        for key, event in self.young.save(full=True).items():
            if event.group is not None:
                self.enter(event.group, key)
        self._choose_view()

    def _leave(self, group: str, key: str) -> None:
        members = self._groups[group]
        members.remove(key)
        if not members:
            del self._groups[group]

    def _choose_view(self) -> None:
        self.keys = self if self.packed.count else self.young.keys
