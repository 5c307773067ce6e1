"""Packs on the local disk. Kafka has every one, so whatever befalls a file costs only a restore.

Nothing is locked or synced. A file's name fixes its bytes, so workers can share a folder.
"""

import contextlib
import hashlib
import os
import shutil
import time
import uuid
import weakref
from collections.abc import Iterable
from pathlib import Path

from onlinesci.config import Config
from onlinesci.engine import packs
from onlinesci.engine.packs import MemoryShelf, Pack, Shelf
from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.topics import group_prefix
from onlinesci.monitoring import logs

_ABANDONED_S = 7 * 86_400  # for which a partition's folder has seen no commit
# For each group in which a file has failed, the partitions' folders that were put right since.
_mended: dict[Path, set[Path]] = {}


class CacheError(OnlineSCIError):
    """A pack could not be read. A restore takes it from Kafka."""


class Folder(Shelf):
    """Made when it is first needed. What the disk does not take stays in memory, still packed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._memory = MemoryShelf()

    def put(self, name: str, data: bytes) -> None:
        part = self.path / f"{uuid.uuid4().hex}.pack"
        try:
            self.path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self.path.mkdir(0o700, exist_ok=True)
            part.write_bytes(data)
            part.replace(self.path / f"{name}.pack")
        except OSError as error:
            _remove([part])
            self._memory.put(name, data)
            logs.throttled(
                "cache",
                "the cache cannot be written, so waiting events stay in memory: "
                "make room, or set cache.directory",
                folder=str(self.path),
                detail=error.strerror,
            )

    def read(self, name: str, offset: int, size: int) -> bytes:
        if data := self._memory.read(name, offset, size):
            return data
        try:
            file = os.open(f"{self.path}/{name}.pack", os.O_RDONLY)
            try:
                return os.pread(file, size, offset)
            finally:
                os.close(file)
        except OSError:
            return b""

    def drop(self, name: str) -> None:
        self._memory.drop(name)
        _remove([self.path / f"{name}.pack"])

    def spoiled(self, name: str) -> OnlineSCIError:
        _mended[self.path.parent] = set()  # what has harmed one file may have harmed others
        return CacheError(f"the cache file {self.path / name}.pack is missing or damaged")

    def lacking(self, wanted: list[Pack]) -> list[Pack]:
        """It reads them through, which takes far longer, only after a failure in the group."""
        if self.path in _mended.get(self.path.parent, {self.path}):
            return [pack for pack in wanted if not packs.is_on(self, pack)]
        return [p for p in wanted if not packs.is_sound(p, self.read(p.name, 0, p.size))]

    def mended(self) -> None:
        """All that was lacking has been put."""
        if self._memory.is_empty:  # or else a damaged file may still be there
            _mended.get(self.path.parent, set()).add(self.path)

    def keep_only(self, names: set[str]) -> None:
        with contextlib.suppress(OSError):
            _remove(path for path in self.path.glob("*.pack") if path.stem not in names)

    def touch(self) -> None:
        with contextlib.suppress(OSError):
            os.utime(self.path)


def folder_of(config: Config, topic_ids: tuple[str, str], partition: int) -> Folder:
    """The inputs' ids keep apart the groups of one name on two clusters."""
    cluster = hashlib.sha256(" ".join(topic_ids).encode()).hexdigest()[:8]
    return Folder(_root(config) / f"{group_prefix(config)[:200]}-{cluster}" / str(partition))


def temporary(config: Config) -> Folder:
    """For a command, which must leave the workers' files alone. It goes with the object."""
    folder = Folder(_root(config) / "commands" / uuid.uuid4().hex)
    weakref.finalize(folder, shutil.rmtree, folder.path, ignore_errors=True)
    return folder


def remove_abandoned(config: Config) -> None:
    """What partitions that have moved, old groups and killed commands have left."""
    with contextlib.suppress(OSError):
        for path in list(_root(config).glob("*/*")):
            if time.time() - path.stat().st_mtime > _ABANDONED_S:
                Folder(path).keep_only(set())
                with contextlib.suppress(OSError):
                    path.rmdir()
                    path.parent.rmdir()


def _root(config: Config) -> Path:
    if config.cache.directory is not None:
        return Path(config.cache.directory) / "onlinesci-packs"
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home if Path(home).is_absolute() else "/var/cache") / "onlinesci-packs"


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
