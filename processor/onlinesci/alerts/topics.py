"""The application's topics: their names, making them, and telling when they have been read."""

import asyncio
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass

import faust
from confluent_kafka import ConsumerGroupTopicPartitions, TopicPartition

from onlinesci.config import Config
from onlinesci.errors import InputError
from onlinesci.faust.topics import CHANGELOG
from onlinesci.kafka import retry
from onlinesci.kafka.cluster import Cluster, Place
from onlinesci.kafka.scan import Scan
from onlinesci.kafka.topics import check_topic_name, group_prefix, topics_of
from onlinesci.monitoring import logs

_PARTITIONS = 4


@dataclass(frozen=True)
class Names:
    app_id: str  # the consumer group
    sets: str
    outcomes: str | None
    alerts: str
    candidates: str
    undelivered: str
    queues: dict[str, str]  # by receiver
    changelogs: list[str]

    @classmethod
    def of(cls, config: Config, receivers: Iterable[str]) -> "Names":
        app_id = config.alerts.app_id or f"{group_prefix(config)}-alerts"
        if app_id == config.kafka.group_id:
            raise InputError("alerts.app_id is kafka.group_id, and would take the worker's place")
        topics = topics_of(config)
        tables = ["cooldown", *["record"] * bool(topics.outcomes)]
        names = cls(
            app_id,
            topics.output,
            topics.outcomes,
            config.alerts.topic or app_id,
            f"{app_id}-candidates",
            f"{app_id}-undelivered",
            {name: f"{app_id}-{name}" for name in receivers},
            [f"{app_id}-{table}-changelog" for table in tables],
        )
        taken = {*topics.sources, *topics.inputs, topics.output, topics.outcomes}
        taken |= {topics.dead_letters, topics.state, topics.journal}
        for name in (*names.plain, *names.changelogs):
            check_topic_name(name)
            if name in taken:
                raise InputError(f"the topic {name!r} has another role: change alerts.topic")
            taken.add(name)
        return names

    @property
    def plain(self) -> list[str]:
        undelivered = [self.undelivered] * bool(self.queues)
        return [self.candidates, self.alerts, *self.queues.values(), *undelivered]


class Preparation(faust.Service):
    """Runs before Faust connects, which would give up on a broker and overlook a late topic."""

    def __init__(self, cluster: Cluster, names: Names) -> None:
        self._cluster, self._names = cluster, names
        self._is_done = False
        super().__init__()

    async def on_start(self) -> None:
        while not self.should_stop and (awaited := await asyncio.to_thread(self.attempt)):
            logs.warning(f"waiting for {awaited}")
            await self.sleep(2)

    def attempt(self) -> str | None:
        """What there is still to wait for, if anything."""
        cluster, names = self._cluster, self._names
        if self._is_done:
            return None
        try:
            if not cluster.partitions([names.sets]):
                return f"the topic {names.sets!r}, which the worker creates"
            # Faust would wait in silence for a group that it may not join.
            cluster.ask(f"use the group {names.app_id!r}", cluster.group, names.app_id)
            counts = cluster.ensure({name: {} for name in names.plain}, _PARTITIONS)
            cluster.ensure(dict.fromkeys(names.changelogs, CHANGELOG), counts[names.candidates])
        except retry.OUTAGES as error:
            if retry.is_refusal(error):
                raise
            return f"Kafka at {cluster.address}"
        self._is_done = True
        return None


def ends_of(cluster: Cluster, topics: list[str]) -> dict[Place, int]:
    counts = cluster.partitions(topics)
    return cluster.ends([(topic, n) for topic, count in counts.items() for n in range(count)])


def is_read(cluster: Cluster, group: str, ends: dict[Place, int]) -> bool:
    """Whether the group has committed every record before `ends`. A marker is not a record."""
    if not ends:
        return True
    ranges = {place: (start, ends[place]) for place, start in cluster.starts(list(ends)).items()}
    for at in _committed(cluster, group, ends):
        start, end = ranges[at.topic, at.partition]
        ranges[at.topic, at.partition] = max(start, at.offset), end
    with closing(Scan(cluster.clients, ranges)) as scan:
        return next(iter(scan), None) is None


def _committed(cluster: Cluster, group: str, places: Iterable[Place]) -> list[TopicPartition]:
    def ask() -> list[TopicPartition]:
        request = ConsumerGroupTopicPartitions(group, [TopicPartition(*place) for place in places])
        answer = cluster.admin.list_consumer_group_offsets([request])[group].result()
        return list(answer.topic_partitions)

    return cluster.ask(f"read the offsets of the group {group!r}", ask)
