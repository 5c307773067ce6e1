"""Three nodes of Apache Kafka on loopback, each a broker and a controller, to be broken at will."""

import re
import shutil
import signal

from confluent_kafka import ElectionType, KafkaException
from confluent_kafka.admin import AdminClient

from tests.support.broker import LIGHT_JVM, LocalKafka
from tests.support.proxy import Proxy
from tests.support.waiting import wait_until

_JVM = (*LIGHT_JVM, "-XX:-UsePerfData", "-Dorg.slf4j.simpleLogger.log.state.change.logger=warn")

REPLICATED = {
    "default.replication.factor": 3,
    "min.insync.replicas": 2,
    "offsets.topic.replication.factor": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.min.isr": 2,
    # So that every node coordinates some groups and some transactions.
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.num.partitions": 3,
}

QUICK_FAILOVER = {
    "broker.session.timeout.ms": 2500,
    "broker.heartbeat.interval.ms": 300,
    "replica.lag.time.max.ms": 4000,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
}
"""A lost node is replaced in about 3 s, where Apache's defaults take about 10."""


class Node(LocalKafka):
    """Clients reach it at `address`, which is that of `proxy` if it has one."""

    def __init__(self, number, proxied):
        super().__init__(listeners={"PEERS": "PLAINTEXT"}, jvm_options=_JVM)
        self.id = number
        self.frozen = False
        self.proxy = Proxy(int(self.address.rpartition(":")[2])) if proxied else None
        if self.proxy:
            self.address = self.proxy.address
        self.properties = {
            "node.id": number,
            "inter.broker.listener.name": "PEERS",
            "advertised.listeners": f"PLAINTEXT://{self.address},PEERS://{self.addresses['PEERS']}",
        }

    def launch(self):
        """Start without waiting: a node serves only once another runs too."""
        self.thaw()
        super().launch()

    def freeze(self):
        """Its connections stay open, and it answers nothing."""
        self._process.send_signal(signal.SIGSTOP)
        self.frozen = True

    def thaw(self):
        if self.frozen:
            self._process.send_signal(signal.SIGCONT)
        self.frozen = False

    def stop(self):
        self.thaw()
        super().stop()

    def kill(self):
        super().kill()
        self.frozen = False

    def close(self):
        super().close()
        if self.proxy:
            self.proxy.close()

    def format_like(self, other):
        """Take a copy of another node's empty storage, which names the cluster."""
        meta = (
            shutil.copytree(other.directory / "data", self.directory / "data") / "meta.properties"
        )
        text = re.sub(r"(?m)^directory\.id=.*\n", "", meta.read_text())
        meta.write_text(re.sub(r"(?m)^node\.id=.*$", f"node.id={self.id}", text))


class LocalCluster:
    """Entering starts it; leaving ends it and removes its data.

    `nodes` maps the ids 1, 2 and 3 to nodes. `properties` adds to or overrides those of each
    server. If `proxied`, clients reach each node through its `proxy`; the nodes' own traffic
    never goes that way.
    """

    def __init__(self, properties=None, *, proxied=False):
        self.nodes = {number: Node(number, proxied) for number in (1, 2, 3)}
        self.address = ",".join(node.address for node in self)
        voters = ",".join(f"{node.id}@{node.addresses['CONTROLLER']}" for node in self)
        for node in self:
            node.properties |= {"controller.quorum.voters": voters, **REPLICATED}
            node.properties |= properties or {}

    def __iter__(self):
        return iter(self.nodes.values())

    def start(self):
        """Start or thaw the nodes that need it, and wait until the cluster is whole."""
        for node in self:
            node.launch()
        for node in self:
            node.wait_started()
        self.wait_in_sync()
        return self

    def kill(self):
        """Take the whole cluster down, keeping the data."""
        for node in self:
            node.kill()

    def wait_in_sync(self):
        """Until every node says that there are three, and that no replica lags."""
        for node in self:
            admin = AdminClient({"bootstrap.servers": node.address, "log_level": 0})
            wait_until(lambda admin=admin: _is_whole(admin), "all replicas", timeout_s=180)

    def wait_replaced(self, node):
        """Until the others no longer count it among the brokers, and so lead its partitions."""

        def is_gone():
            try:
                return node.id not in self._admin().list_topics(timeout=1).brokers
            except KafkaException:
                return False

        wait_until(is_gone, f"node {node.id} to be replaced", timeout_s=180)

    def restore_leaders(self):
        """Give a node that has come back its partitions again, which Kafka does only in minutes."""
        admin = self._admin()

        def restored():
            admin.elect_leaders(ElectionType.PREFERRED).exception(60)
            topics = admin.list_topics(timeout=60).topics.values()
            return all(p.leader == p.replicas[0] for t in topics for p in t.partitions.values())

        wait_until(restored, "the preferred leaders")

    def leaders(self, topic):
        """`{partition: node}`"""
        partitions = self._admin().list_topics(topic, 60).topics[topic].partitions
        return {number: self.nodes.get(found.leader) for number, found in partitions.items()}

    def close(self):
        for node in self:
            node.close()

    def _admin(self):
        """A new one, which has not heard of the nodes that do not answer."""
        serving = ",".join(node.address for node in self if node.pid and not node.frozen)
        return AdminClient({"bootstrap.servers": serving, "log_level": 0})

    def __enter__(self):
        first, *others = self
        try:
            first.format()
            for node in others:
                node.format_like(first)
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()


def _is_whole(admin):
    try:
        found = admin.list_topics(timeout=2)
    except KafkaException:
        return False
    partitions = [one for topic in found.topics.values() for one in topic.partitions.values()]
    return len(found.brokers) == 3 and all(
        one.leader > 0 and len(one.isrs) == len(one.replicas) for one in partitions
    )
