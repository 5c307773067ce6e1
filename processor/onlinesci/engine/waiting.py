"""Where events wait for their labels, and labels for their events."""

from collections.abc import Collection, Iterator
from itertools import islice
from typing import Protocol, TypeVar

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Waiting(Protocol[T_co]):
    """Entries by key, in order of arrival, which is also the order in which they expire."""

    keys: Collection[str]
    """A live view. It is asked about every record, so it should answer without a call."""

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys)

    def get(self, key: str) -> T_co | None: ...

    def pop(self, key: str) -> T_co | None: ...

    def oldest(self) -> tuple[str, T_co] | None: ...


class InMemory(Waiting[T]):
    def __init__(self) -> None:
        self.entries: dict[str, T] = {}
        self.fresh = self.entries  # those put since the last `follow`
        # The oldest entries, last first: a dictionary would walk its deleted slots each time.
        self._queue: list[tuple[str, T]] = []
        self.keys = self.entries

    def get(self, key: str) -> T | None:
        return self.entries.get(key)

    def put(self, key: str, entry: T) -> None:
        """Or give back one that `get` gave and that has changed."""
        self.entries[key] = self.fresh[key] = entry

    def pop(self, key: str) -> T | None:
        entry = self.entries.pop(key, None)
        self.fresh.pop(key, None)
        return entry

    def oldest(self) -> tuple[str, T] | None:
        entries = self.entries
        while entries:
            if not self._queue:
                self._queue = list(islice(entries.items(), 256 + len(entries) // 32))
                self._queue.reverse()
            key, entry = self._queue[-1]
            if entries.get(key) is entry:
                return key, entry
            self._queue.pop()
        self._queue = []
        return None

    def save(self, full: bool) -> dict[str, T]:
        """All entries, or those put since the last `follow` that are still there."""
        return self.entries if full else self.fresh

    def follow(self) -> None:
        """Gather changes from here on. Until it is first called, none are."""
        self.fresh = {}
