"""Questions to the brokers, and the creation of topics. Each call ends within a time limit."""

import time
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import ConfigResource, NewPartitions, NewTopic, OffsetSpec, ResourceType

from onlinesci import limits
from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import Clients, describe, error_of
from onlinesci.kafka.creation import REFUSED, Settings, Wanted, warn_of_few_replicas
from onlinesci.monitoring import logs

Answer = TypeVar("Answer")
Place = tuple[str, int]
"""A topic and a partition."""

DENIED = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
)
_UNANSWERED = (
    KafkaError._TIMED_OUT,
    KafkaError._TRANSPORT,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.NOT_CONTROLLER,
)
_SPREAD_S = 5.0  # for word of a new topic to reach every broker
_KAFKA_MESSAGE_BYTES = 1_048_588  # a topic's limit, unless it says otherwise
_FRAMING_BYTES = 4096


def room(settings: Settings) -> int:
    """The bytes that a topic with these settings takes in one batch, and so in one record."""
    most = min(
        int(settings.get("max.message.bytes", _KAFKA_MESSAGE_BYTES)), 2 * limits.RECORD_BYTES
    )
    return max(most - _FRAMING_BYTES, most // 2)


class UnreachableError(OnlineSCIError):
    """The brokers did not answer in time. A running worker waits and asks again."""


class Cluster:
    def __init__(self, clients: Clients) -> None:
        self.clients = clients
        self.address = clients.config.kafka.bootstrap_servers
        self.admin = clients.admin()
        self._timeout_s = clients.config.kafka.connect_timeout_s
        self._seen: set[str] = set()  # topics

    def partitions(self, names: list[str]) -> dict[str, int]:
        """The partition counts of those topics that exist."""
        return {name: len(found) for name, found in self.layout(names).items()}

    def layout(self, names: list[str]) -> dict[str, list[Any]]:
        """The partitions of those topics that exist, each with its `replicas` and `isrs`."""

        def ask(name: str) -> list[Any]:
            topic = self.admin.list_topics(name, timeout=self._timeout_s).topics[name]
            if topic.error and topic.error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise KafkaException(topic.error)
            return list(topic.partitions.values())

        def described(name: str) -> list[Any]:
            """Another broker than the last may answer, and not yet know of a new topic."""
            deadline_s = time.monotonic() + (_SPREAD_S if name in self._seen else 0)
            while not (partitions := self.ask(f"describe the topic {name!r}", ask, name)):
                if time.monotonic() >= deadline_s:
                    self._seen.discard(name)
                    return []
                time.sleep(0.1)
            self._seen.add(name)
            return partitions

        found = {name: described(name) for name in names}
        return {name: partitions for name, partitions in found.items() if partitions}

    def replicas(self, names: list[str]) -> dict[str, int]:
        """The fewest of any partition: one that is being moved has more for a while."""
        return {n: min(len(p.replicas) for p in found) for n, found in self.layout(names).items()}

    def replication(self) -> int:
        """For our topics: as configured, or as the inputs have it. -1 leaves it to the brokers."""
        config = self.clients.config
        sources = [config.topics.covariates, config.topics.labels]
        return config.kafka.replication_factor or max(self.replicas(sources).values(), default=-1)

    def ensure(self, settings: dict[str, Settings], partitions: int) -> dict[str, int]:
        """Create the topics that are missing, and give the partition counts of all."""
        names, inputs = list(settings), self.clients.config.topics
        found, replicas = self.partitions(names), self.replication()
        own = [name for name in found if name not in (inputs.covariates, inputs.labels)]
        warn_of_few_replicas(self.replicas(own), replicas)
        for name in (name for name in names if name not in found):
            wanted = Wanted(name, partitions, replicas, settings[name])
            accepted, error = self.create(wanted)
            if error is not None:
                raise OnlineSCIError(
                    f"{wanted.failure(error.str())}. {wanted.advice(error.code())}"
                )
            if lacking := wanted.lacking(accepted):
                logs.warning(lacking)
        if len(found) < len(names):
            found = self._await_partitions(dict.fromkeys(names, 1))
        self.fit_batches(names)
        return found

    def create(self, wanted: Wanted, trial: bool = False) -> tuple[Settings, KafkaError | None]:
        """The settings that were accepted, or why none were. A trial creates nothing."""

        def ask(settings: Settings) -> KafkaError | None:
            topic = NewTopic(wanted.name, wanted.partitions, wanted.replicas, config=settings)
            answers = self.admin.create_topics(
                [topic], validate_only=trial, request_timeout=3 * self._timeout_s
            )
            try:
                answers[wanted.name].result()
            except KafkaException as exception:
                error = error_of(exception)
                if error.code() in _UNANSWERED:
                    raise
                return None if error.code() == KafkaError.TOPIC_ALREADY_EXISTS else error
            return None

        for settings in wanted.attempts():
            error = self.ask(f"create the topic {wanted.name!r}", ask, settings)
            if error is None or error.code() not in REFUSED:
                break
        return settings, error

    def fit_batches(self, names: list[str]) -> dict[str, int]:
        """Keep later producers' batches within these topics' limits. Gives each one's room."""
        rooms = {name: room(self.settings(name)) for name in names}
        self.clients.batch_bytes = min([self.clients.batch_bytes, *rooms.values()])
        return rooms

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
        spec = OffsetSpec.for_timestamp(max(time_ms, 0))
        found = self._offsets(places, spec, committed=True, least=-1)
        ends = self.ends(places)
        return {place: ends[place] if offset < 0 else offset for place, offset in found.items()}

    def members(self) -> int:
        """How many workers are in the group."""
        group = self.clients.config.kafka.group_id
        found = self.ask(f"describe the group {group!r}", self.group, group)
        return len(found.members) if found else 0

    def group(self, name: str, **options: Any) -> Any:
        """A group's description, or `None`. A question for `ask`.

        While there is no coordinator, as on a new cluster, the client neither asks again nor keeps
        its time limit. So the question is put anew each second, and any answer counts.
        """
        asked: list[Future[Any]] = []
        deadline = time.monotonic() + self._timeout_s
        while time.monotonic() < deadline:
            asked += self.admin.describe_consumer_groups(
                [name], request_timeout=self._timeout_s, **options
            ).values()
            for answer in wait(asked, 1, FIRST_COMPLETED).done:
                try:
                    return answer.result()
                except KafkaException as error:
                    if error_of(error).code() == KafkaError.GROUP_ID_NOT_FOUND:
                        return None
                    raise
        raise KafkaException(KafkaError(KafkaError._TIMED_OUT))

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

    def _offsets(
        self, places: list[Place], spec: Any, committed: bool, least: int = 0
    ) -> dict[Place, int]:
        """If a connection drops meanwhile, the client may give no error, and the offset -1001."""

        def ask() -> dict[Place, int]:
            level = IsolationLevel.READ_COMMITTED if committed else IsolationLevel.READ_UNCOMMITTED
            answers = self.admin.list_offsets(
                {TopicPartition(*place): spec for place in places},
                isolation_level=level,
                request_timeout=self._timeout_s,
            )
            found = {(tp.topic, tp.partition): a.result().offset for tp, a in answers.items()}
            if min(found.values()) < least:
                raise KafkaException(KafkaError(KafkaError._TRANSPORT))
            return found

        return self.ask(f"read the offsets of {places[0][0]!r}", ask) if places else {}

    def _await_partitions(self, least: dict[str, int]) -> dict[str, int]:
        def ask() -> dict[str, int]:
            found = self.partitions(list(least))
            if any(found.get(name, 0) < count for name, count in least.items()):
                raise KafkaException(KafkaError(KafkaError.UNKNOWN_TOPIC_OR_PART))
            return found

        return self.ask("see the new topics", ask)
