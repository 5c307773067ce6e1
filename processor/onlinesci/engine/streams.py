"""A partition's streams. One that is idle costs no time, and can be dropped."""

from collections.abc import Iterator
from heapq import heappop, heappush

from msgspec import Struct

from onlinesci.engine.setup import Setup
from onlinesci.engine.status import StreamStatus, with_dropped
from onlinesci.engine.stream import Stream
from onlinesci.errors import UnusableError, shown
from onlinesci.method.saving import Saved
from onlinesci.times import NEVER


class SavedStreams(Struct, array_like=True):
    """All of them, or those that have changed."""

    streams: list[tuple[str, int | None, Saved]]  # by name and index; format 1 has no index
    gone: list[int]
    next_index: int
    dropped: dict[str, StreamStatus]


class Streams:
    def __init__(self, setup: Setup, partition: int) -> None:
        self.by_name: dict[str, Stream] = {}
        self.by_index: dict[int, Stream] = {}
        self.dropped: dict[str, StreamStatus] = {}  # the totals of dropped streams, by selection
        self.changed: dict[int, Stream] = {}  # since the last checkpoint
        self.gone: list[int] = []  # dropped since then, once there is one
        self._setup = setup
        self._partition = partition
        self._idle_ms = setup.config.limits.stream_idle_ms
        self._next_index = 0
        self._following = False
        # Streams by when they were last known to be active. One may have been active since.
        self._resting: list[tuple[int, int]] = []
        self._queued: dict[int, int] = {}  # the time of each one's entry; any other is stale

    def __len__(self) -> int:
        return len(self.by_index)

    def __iter__(self) -> Iterator[Stream]:
        return iter(self.by_index.values())

    def new(self, name: str) -> Stream:
        """A stream that is not yet one of them."""
        limit = self._setup.config.limits.streams
        if len(self.by_index) >= limit:
            raise UnusableError(
                "too_many_streams",
                f"stream {shown(name)} is past limits.streams = {limit}; "
                "limits.stream_idle drops those that have gone idle",
            )
        return self._setup.new_stream(name, self._next_index)

    def add(self, stream: Stream) -> None:
        self.by_name[stream.name] = self.by_index[stream.index] = stream
        self._next_index = max(self._next_index, stream.index + 1)

    def touch(self, stream: Stream) -> None:
        """Note that a stream, which may be new, has changed. Set its `active_ms` first."""
        if stream.index not in self.by_index:
            self.add(stream)
        self.changed[stream.index] = stream
        if self._idle_ms:
            self._queue(stream)
        else:
            stream.is_touched = True

    def drop_idle(self, now_ms: int, origin_ms: int) -> Iterator[Stream]:
        """Those with nothing waiting, and no event or label for `limits.stream_idle`."""
        resting = self._resting
        while resting and now_ms - max(resting[0][0], origin_ms) > self._idle_ms:
            active_ms, index = heappop(resting)
            if self._queued.get(index) != active_ms:
                continue
            del self._queued[index]
            stream = self.by_index[index]
            if stream.active_ms != active_ms:
                self._queue(stream)
            elif not stream.waiting:  # or else it is queued again as its events close
                for track in stream.tracks:
                    status = stream.status(track, self._partition)
                    self.dropped[track.name] = with_dropped(self.dropped.get(track.name), status)
                self._remove(index)
                if self._following:
                    self.gone.append(index)
                yield stream

    def save(self, full: bool) -> SavedStreams:
        streams = self.by_index if full else self.changed
        return SavedStreams(
            [(one.name, one.index, one.save(full)) for one in streams.values()],
            [] if full else self.gone,
            self._next_index,
            self.dropped,
        )

    def load(self, saved: SavedStreams, renamed: dict[str, str], learned: bool) -> None:
        """`renamed` gives the name that a selection was saved under, if it had another."""
        for index in saved.gone:
            if index in self.by_index:
                self._remove(index)
        for name, given, values in saved.streams:
            if name not in self.by_name:
                index = self._next_index if given is None else given
                self.add(self._setup.blank_stream(name, index))
            self.by_name[name].load(values, renamed, learned)
        self._next_index = max(self._next_index, saved.next_index)
        self.dropped = {}
        for name in self._setup.methods:
            if totals := saved.dropped.get(name) or saved.dropped.get(renamed.get(name, name)):
                self.dropped[name], totals.selection = totals, name or None

    def loaded(self) -> None:
        for stream in self if self._idle_ms else ():
            self._queue(stream)

    def follow(self) -> None:
        """Gather changes from here on, for the next `save`."""
        for stream in self.changed.values():
            stream.is_touched = False
        self.changed, self.gone, self._following = {}, [], True

    def _queue(self, stream: Stream) -> None:
        if self._queued.get(stream.index, NEVER) > stream.active_ms:
            self._queued[stream.index] = stream.active_ms
            heappush(self._resting, (stream.active_ms, stream.index))

    def _remove(self, index: int) -> None:
        del self.by_name[self.by_index.pop(index).name]
        self.changed.pop(index, None)
