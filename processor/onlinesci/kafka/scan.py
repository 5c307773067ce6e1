"""Reading partitions between two offsets, a slice at a time."""

import time
from collections.abc import Iterator
from typing import Any

from confluent_kafka import KafkaError, Message, TopicPartition

from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import DENIED, Place, UnreachableError

_SLICE = 500
STALL_S = 120.0  # longer than any transaction that is left open can hold a reader up


class OffsetGoneError(OnlineSCIError):
    """The next record to read is no longer in its topic."""


def check_read(message: Any) -> bool:
    """For a message with an error: is it the end of a partition? Raises if it cannot pass."""
    error, where = message.error(), f"partition {message.partition()} of {message.topic()!r}"
    code = error.code()
    if code in (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE):
        raise OffsetGoneError(f"records of {where} were deleted before they were read")
    unreadable = (KafkaError._BAD_COMPRESSION, KafkaError._BAD_MSG, KafkaError._NOT_IMPLEMENTED)
    gone = (KafkaError._UNKNOWN_TOPIC, KafkaError._UNKNOWN_PARTITION)
    if code in DENIED + unreadable + gone or error.fatal():
        raise OnlineSCIError(f"cannot read {where}: {error.str()}")
    return bool(code == KafkaError._PARTITION_EOF)


class Scan:
    """Transaction markers take offsets, so a range ends at an offset, not at a message."""

    def __init__(self, clients: Clients, ranges: dict[Place, tuple[int, int]]) -> None:
        self._ends = {place: end for place, (start, end) in ranges.items() if start < end}
        self._consumer = clients.reader() if self._ends else None
        if self._consumer is not None:
            self._consumer.assign([TopicPartition(*p, ranges[p][0]) for p in self._ends])

    @property
    def done(self) -> bool:
        return not self._ends

    def poll(self, timeout_s: float) -> list[Message]:
        if self._consumer is None:
            return []
        messages: list[Any] = self._consumer.consume(_SLICE, 0)
        if not messages and (first := self._consumer.poll(timeout_s)) is not None:
            messages = [first]
        found = []
        for message in messages:
            if message.error() and not check_read(message):
                continue
            place = message.topic(), message.partition()
            end = self._ends.get(place)
            if end is None:
                continue
            is_record = not message.error()
            if is_record and message.offset() < end:
                found.append(message)
            if message.offset() + is_record >= end:
                self._finish(place)
        if self._ends and len(messages) < _SLICE:
            for at in self._consumer.position([TopicPartition(*place) for place in self._ends]):
                if at.offset >= self._ends[at.topic, at.partition]:
                    self._finish((at.topic, at.partition))
        return found

    def __iter__(self) -> Iterator[Message]:
        """All of it, for a command that has nothing else to do meanwhile."""
        try:
            last = time.monotonic()
            while not self.done:
                if found := self.poll(0.1):
                    yield from found
                    last = time.monotonic()
                elif time.monotonic() - last > STALL_S:
                    topic, partition = next(iter(self._ends))
                    raise UnreachableError(
                        f"partition {partition} of {topic!r} gave nothing for {STALL_S:g} s: "
                        "its broker is down, or a transaction on it is stuck open"
                    )
        finally:
            self.close()

    def close(self) -> None:
        if self._consumer is not None:
            self._consumer.close()
            self._consumer = None

    def _finish(self, place: Place) -> None:
        del self._ends[place]
        if self._consumer is not None:
            self._consumer.incremental_unassign([TopicPartition(*place)])
