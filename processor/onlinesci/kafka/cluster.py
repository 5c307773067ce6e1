"""Questions to the brokers, and the creation of topics. Each call ends within a time limit."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import ConfigResource, NewPartitions, NewTopic, OffsetSpec, ResourceType

from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import Clients, describe, error_of

Answer = TypeVar("Answer")
Place = tuple[str, int]
"""A topic and a partition."""

DENIED = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
)


class UnreachableError(OnlineSCIError):
    """The brokers did not answer in time. A running worker waits and asks again."""


class Cluster:
    def __init__(self, clients: Clients) -> None:
        self.clients = clients
        self.address = clients.config.kafka.bootstrap_servers
        self.admin = clients.admin()
        self._timeout_s = clients.config.kafka.connect_timeout_s

    def partitions(self, names: list[str]) -> dict[str, int]:
        """The partition counts of those topics that exist."""

        def ask(name: str) -> int:
            topic = self.admin.list_topics(name, timeout=self._timeout_s).topics[name]
            if topic.error and topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise KafkaException(topic.error)
            return len(topic.partitions)

        counts = {name: self.ask(f"describe the topic {name!r}", ask, name) for name in names}
        return {name: count for name, count in counts.items() if count}

    def ensure(self, settings: dict[str, dict[str, str]], partitions: int) -> dict[str, int]:
        """Create the topics that are missing, and give the partition counts of all."""
        names = list(settings)
        replicas = self.clients.config.kafka.replication_factor or -1
        found = self.partitions(names)
        missing = [
            NewTopic(n, partitions, replicas, config=settings[n]) for n in names if n not in found
        ]
        if not missing:
            return found
        answers = self.admin.create_topics(missing, request_timeout=3 * self._timeout_s)
        for name, created in answers.items():
            try:
                created.result()
            except KafkaException as error:
                if error_of(error).code() != KafkaError.TOPIC_ALREADY_EXISTS:
                    raise OnlineSCIError(
                        f"the topic {name!r} is missing and cannot be created: {describe(error)}. "
                        f"Create it with {partitions} partitions"
                        + "".join(f", {key}={value}" for key, value in settings[name].items())
                    ) from None
        return self._await_partitions(dict.fromkeys(names, 1))

    def grow(self, name: str, partitions: int) -> None:
        try:
            self.admin.create_partitions([NewPartitions(name, partitions)])[name].result()
        except KafkaException as error:
            if error_of(error).code() != KafkaError.INVALID_PARTITIONS:  # another worker did it
                raise OnlineSCIError(
                    f"the topic {name!r} needs {partitions} partitions: {describe(error)}"
                ) from None
        self._await_partitions({name: partitions})

    def settings(self, name: str) -> dict[str, str]:
        """A topic's configuration; empty if this client may not read it."""

        def ask() -> dict[str, str]:
            resource = ConfigResource(ResourceType.TOPIC, name)
            answers = self.admin.describe_configs([resource], request_timeout=self._timeout_s)
            try:
                return {key: entry.value for key, entry in answers[resource].result().items()}
            except KafkaException as error:
                if error_of(error).code() in DENIED:
                    return {}
                raise

        return self.ask(f"read the settings of {name!r}", ask)

    def starts(self, places: list[Place]) -> dict[Place, int]:
        return self._offsets(places, OffsetSpec.earliest(), committed=False)

    def ends(self, places: list[Place], committed: bool = True) -> dict[Place, int]:
        """Committed records can lie past the committed end, behind an open transaction."""
        return self._offsets(places, OffsetSpec.latest(), committed)

    def offsets_at(self, places: list[Place], time_ms: int) -> dict[Place, int]:
        """The first offset stamped at or after a time, or else the end."""
        found = self._offsets(places, OffsetSpec.for_timestamp(max(time_ms, 0)), committed=True)
        ends = self.ends(places)
        return {place: ends[place] if offset < 0 else offset for place, offset in found.items()}

    def members(self) -> int:
        """How many workers are in the group."""
        group = self.clients.config.kafka.group_id

        def ask() -> int:
            answers = self.admin.describe_consumer_groups([group], request_timeout=self._timeout_s)
            try:
                return len(answers[group].result(self._timeout_s + 1).members)
            except TimeoutError:  # the client ignores its own while the coordinator is away
                raise KafkaException(KafkaError(KafkaError._TIMED_OUT)) from None
            except KafkaException as error:
                if error_of(error).code() == KafkaError.GROUP_ID_NOT_FOUND:
                    return 0
                raise

        return self.ask(f"describe the group {group!r}", ask)

    def ask(self, what: str, question: Callable[..., Answer], *arguments: Any) -> Answer:
        """Repeat a question through passing failures, such as a leader's election."""
        deadline = time.monotonic() + self._timeout_s
        while True:
            try:
                return question(*arguments)
            except KafkaException as error:
                if error_of(error).code() in DENIED:
                    raise OnlineSCIError(f"not allowed to {what}: {describe(error)}") from None
                if time.monotonic() >= deadline - 0.1:
                    self.admin.poll(0)  # delivers the client's own account of the failure
                    cause = self.clients.last_failure or describe(error)
                    raise UnreachableError(
                        f"cannot reach Kafka at {self.address} to {what}: {cause}"
                    ) from None
                time.sleep(0.05)

    def _offsets(self, places: list[Place], spec: Any, committed: bool) -> dict[Place, int]:
        def ask() -> dict[Place, int]:
            level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
            answers = self.admin.list_offsets(
                {TopicPartition(*place): spec for place in places},
                isolation_level=level,
                request_timeout=self._timeout_s,
            )
            return {(tp.topic, tp.partition): a.result().offset for tp, a in answers.items()}

        return self.ask(f"read the offsets of {places[0][0]!r}", ask) if places else {}

    def _await_partitions(self, least: dict[str, int]) -> dict[str, int]:
        def ask() -> dict[str, int]:
            found = self.partitions(list(least))
            if any(found.get(name, 0) < count for name, count in least.items()):
                raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
            return found

        return self.ask("see the new topics", ask)
