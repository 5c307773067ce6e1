"""The worker's place in the consumer group.

The member fetches nothing: a separate reader does, from the checkpoint's offsets. So a rebalance
can only begin in `poll`, which is never called while a transaction is open.
"""

from collections.abc import Callable
from typing import Any

from confluent_kafka import KafkaError

from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import DENIED
from onlinesci.kafka.transactions import overriding
from onlinesci.monitoring import logs


class Membership:
    def __init__(
        self, clients: Clients, topics: list[str], leaving: Callable[[bool], None]
    ) -> None:
        """`leaving(can_commit)` is called when the partitions are about to go, or have gone."""
        # The lowest partitions go to the lowest member id: the client's id, a hyphen and a UUID.
        # With one more hyphen these members come before the first release's. So their share only
        # grows while they replace those, none of which is given state that it cannot read.
        name = clients.config.kafka.client.get("client.id", "onlinesci")
        self.consumer = overriding(clients, {"client.id": f"{name}-"}).member()
        self.assigned: list[int] | None = None  # `None` between two assignments
        self.generation: Any = None  # fences this member's transactions once it is out of date
        self._first_topic = topics[0]
        self._leaving = leaving
        self._failure: BaseException | None = None
        self.consumer.subscribe(
            topics,
            on_assign=self._on_assign,
            on_revoke=lambda consumer, _: self._on_leave(consumer, True),
            on_lost=lambda consumer, _: self._on_leave(consumer, False),
        )

    def poll(self, timeout_s: float) -> None:
        event = self.consumer.poll(timeout_s)
        if self._failure is not None:
            failure, self._failure = self._failure, None
            raise failure
        error = None if event is None else event.error()
        if error is None:
            return
        hopeless = (
            *DENIED,
            KafkaError.INVALID_SESSION_TIMEOUT,
            KafkaError.INCONSISTENT_GROUP_PROTOCOL,
        )
        if error.fatal() or error.code() in hopeless:
            raise OnlineSCIError(f"cannot join the group: {error.str()}")
        logs.throttled("group", "the group reports", detail=error.str())

    def close(self) -> None:
        self.consumer.close()

    def _on_assign(self, consumer: Any, partitions: list[Any]) -> None:
        consumer.assign([])
        # One topic decides. While the two differ in size, as they do when they are being grown,
        # partition n of each can go to a different member.
        self.assigned = sorted(at.partition for at in partitions if at.topic == self._first_topic)
        self.generation = consumer.consumer_group_metadata()

    def _on_leave(self, consumer: Any, can_commit: bool) -> None:
        try:
            self._leaving(can_commit)
        except Exception as error:  # raised again from `poll`, outside the client's callback
            self._failure = error
        self.assigned = None
        consumer.unassign()
