"""The ids that have been labelled or have expired, so that a repeat is known for one."""

from collections.abc import Callable

from onlinesci.records import LabelValue

Labels = dict[str, LabelValue | None]
"""The label of each closed id, or `None` if it came to none in time."""


class Closed:
    """Two generations, so between `window` and twice as many ids are remembered."""

    def __init__(self, window: int) -> None:
        self.window = window
        self.newer: Labels = {}
        self.older: Labels = {}
        self._changes: list[Labels] = []  # a part for each generation, once `follow` is called
        self._fresh = self.newer  # the last of those, if there is one

    def __contains__(self, key: str) -> bool:
        return key in self.newer or key in self.older

    def label(self, key: str) -> LabelValue | None:
        return self.newer[key] if key in self.newer else self.older.get(key)

    def add(self, key: str, label: LabelValue | None) -> None:
        self.newer[key] = self._fresh[key] = label
        if len(self.newer) >= self.window:
            self._turn()

    def save(self, full: bool) -> list[Labels]:
        return [self.older, self.newer] if full else self._changes

    def load(self, parts: list[Labels]) -> None:
        for index, part in enumerate(parts):
            if index:
                self._turn()
            self.newer.update(part)

    def rekey(self, key_of: Callable[[str], str]) -> None:
        """Before the first `follow`."""
        self.older = {key_of(key): label for key, label in self.older.items()}
        self.newer = self._fresh = {key_of(key): label for key, label in self.newer.items()}

    def follow(self) -> None:
        self._fresh = {}
        self._changes = [self._fresh]

    def _turn(self) -> None:
        self.older, self.newer = self.newer, {}
        self._fresh = {} if self._changes else self.newer
        if self._changes:
            self._changes.append(self._fresh)
