"""One partition's two inputs, read between fixed offsets."""

import time
from typing import Any, Self

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.reader import Reader, lanes_of
from onlinesci.kafka.scan import STALL_S
from onlinesci.kafka.topics import topics_of


class Feed:
    def __init__(
        self,
        clients: Clients,
        config: Config,
        partition: int,
        starts: tuple[int, int],
        ends: tuple[int, int],
        batch: int = limits.BATCH_RECORDS,
    ) -> None:
        self._reader = Reader(clients, config, topics_of(config).inputs, batch)
        self.inputs = self._reader.add(partition, starts, ends)
        self.lanes = lanes_of(self.inputs)
        self._fetched = sum(starts)
        self._waited_s = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reader.close()

    @property
    def exhausted(self) -> bool:
        return not any(lane.more_to_come or lane.items for lane in self.lanes)

    def poll(self) -> None:
        """Add to the lanes. A worker would wait for ever for a broker, and a replay does not."""
        asked_s = time.monotonic()
        self._reader.poll(0.1)
        fetched = sum(source.next_offset for source in self.inputs)
        self._waited_s += time.monotonic() - asked_s
        if fetched > self._fetched:
            self._fetched, self._waited_s = fetched, 0.0
        elif self._waited_s > STALL_S:
            raise OnlineSCIError(
                f"partition {self.inputs[0].place[1]} of the inputs gave nothing for "
                f"{STALL_S:g} s: its broker is down"
            )


def locate(record: Any) -> str:
    return f"{record.topic()}, partition {record.partition()}, offset {record.offset()}"
