"""librdkafka's built-in broker, which speaks the Kafka protocol on loopback.

It is enough to show the worker at work, and proves nothing about it: it fences nobody, delivers
aborted records and has no administration. The tests use Apache Kafka.
"""

from confluent_kafka import Producer

from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster


class EmbeddedBroker:
    """It lives as long as this object."""

    def __init__(self) -> None:
        self._host = Producer({"test.mock.num.brokers": 1, "log_level": 0})
        (broker,) = self._host.list_topics(timeout=10).brokers.values()
        self.address = f"{broker.host}:{broker.port}"

    def create(self, topic: str) -> int:
        """A topic appears when a producer asks about it. Returns its partition count."""
        return len(self._host.list_topics(topic, timeout=10).topics[topic].partitions)


class EmbeddedCluster(Cluster):
    def __init__(self, clients: Clients, broker: EmbeddedBroker) -> None:
        super().__init__(clients)
        self._broker = broker

    def partitions(self, names: list[str]) -> dict[str, int]:
        return {name: self._broker.create(name) for name in names}

    def settings(self, name: str) -> dict[str, str]:
        return {}
