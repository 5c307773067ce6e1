"""Dead letters as they are read back, and the ledger of those that have been sent."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from onlinesci.formats.paths import headers_of
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import group_prefix
from onlinesci.kafka.writer import record_size

REDRIVEN_HEADER = "onlinesci.redriven"
"""On a record that was sent back: the topic, partition and offset that it first had."""

LEDGER = {"cleanup.policy": "compact"}
_ADDED = ["source_topic", "source_partition", "source_offset", "reason", "detail"]


@dataclass
class Letter:
    """The original record, which a decoder takes as it takes a message, and what befell it."""

    message: Any
    own_headers: list[tuple[str, Any]]
    source: str  # the topic
    partition: int
    offset: int
    reason: str
    truncated: bool
    refused: str  # as `Rejected.items`; the first release refused only whole records
    time_ms: int = 0  # that it is sent with

    def key(self) -> Any:
        return self.message.key()

    def topic(self) -> Any:
        return self.source

    def headers(self) -> Any:
        return self.own_headers

    @property
    def origin(self) -> str:
        return f"{self.source} {self.partition} {self.offset}"

    @property
    def sent_headers(self) -> list[tuple[str, Any]]:
        return self.own_headers + [(REDRIVEN_HEADER, self.origin)] * (not self.returned)

    @property
    def size(self) -> int:
        return record_size(self.message.value(), self.key(), self.sent_headers)

    @property
    def returned(self) -> bool:
        return any(name == REDRIVEN_HEADER for name, _ in self.own_headers)

    @property
    def identity(self) -> bytes:
        """A record can have several dead letters, and a recreated topic repeats its offsets."""
        digest = hashlib.sha256(repr((self.key(), self.message.value())).encode()).hexdigest()
        return f"{self.origin} {digest[:16]}".encode()


def read_letter(message: Any) -> Letter | None:
    """Our headers come last, and the record's own may have the same names."""
    headers = list(headers_of(message))
    last = {}
    for name in ("truncated_from_bytes", "refused_items"):
        if headers and headers[-1][0] == name:
            last[name] = (headers.pop()[1] or b"").decode(errors="replace")
    own, added = headers[: -len(_ADDED)], headers[-len(_ADDED) :]
    if [name for name, _ in added] != _ADDED:
        return None
    topic, partition, offset, reason, _ = ((v or b"").decode(errors="replace") for _, v in added)
    truncated, refused = "truncated_from_bytes" in last, last.get("refused_items", "")
    if not all(text.isdecimal() and len(text) < 20 for text in (partition, offset)):
        return None
    return Letter(message, own, topic, int(partition), int(offset), reason, truncated, refused)


def ledger_topic(cluster: Cluster) -> str:
    return f"{group_prefix(cluster.clients.config)}-redriven"


def scan(cluster: Cluster, topic: str) -> Iterator[Any]:
    """All that is committed, once any transaction that is open now has ended."""
    places = [(topic, number) for number in range(cluster.partitions([topic]).get(topic, 0))]
    starts, ends = cluster.starts(places), cluster.ends(places, committed=False)
    return iter(Scan(cluster.clients, {place: (starts[place], ends[place]) for place in places}))
