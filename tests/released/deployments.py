"""Putting a recorded deployment on a broker, with each record at the offset that it had."""

import contextlib
import json

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from confluent_kafka.admin import AdminClient
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroDeserializer
from confluent_kafka.serialization import MessageField, SerializationContext

from tests.released import pins
from tests.support.deployment import Deployment
from tests.support.registry import Registry
from tests.support.topics import create_topics, end_offsets
from tests.support.waiting import wait_until

PARTITIONS = 2
INPUTS = ("covariates", "labels")
WRITTEN = ("output", "outcomes", "dead_letters", "state", "journal")

# The records keep their timestamps, whatever the date is now.
_ANY_AGE = {"retention.ms": -1, "message.timestamp.after.max.ms": 2**63 - 1}


class Released(Deployment):
    """A deployment with an outcomes topic, whose messages can be read in any format."""

    def __init__(self, address, folder, sections, registry, inputs=None):
        """`inputs` are the names of the two input topics, which a checkpoint holds."""
        super().__init__(address, folder, sections, partitions=None)
        self.covariates, self.labels = inputs or (self.covariates, self.labels)
        self.outcomes, self.journal = f"{self.name}-outcomes", f"{self.name}-journal"
        self.configure({"topics": {role: getattr(self, role) for role in (*INPUTS, "outcomes")}})
        if "format" in sections:
            self.configure({"registry": {"url": registry.url}})
        create_topics(address, {self.covariates: PARTITIONS, self.labels: PARTITIONS}, _ANY_AGE)

    def send_all(self, records):
        """Each is a role, a partition, a timestamp, a key and a value."""
        for role, partition, at_ms, key, value in records:
            self.send(getattr(self, role), value, key, partition=partition, timestamp=at_ms)
        self.flush()

    def messages(self, role):
        """Those of `output` or `outcomes` as dictionaries: sets by stream, outcomes by event."""
        topic = getattr(self, role)
        values = [message.value() for message in self.read(topic)]
        if "registry" in self.sections:
            decode = AvroDeserializer(SchemaRegistryClient(dict(self.sections["registry"])))
            found = [decode(v, SerializationContext(topic, MessageField.VALUE)) for v in values]
        else:
            found = list(map(json.loads, values))
        # Outcomes are keyed by event, so those of a stream lie in several partitions.
        order = "stream" if role == "output" else "event_id"
        return sorted(found, key=lambda message: message[order])

    def statuses(self):
        return json.loads(self.command("state show", "--json").stdout)["streams"]


@contextlib.contextmanager
def restored(address, folder, name):
    """The deployment as the release's last worker left it, and its pin.

    `deployment.send_all(pin["rest"])` sends the remaining input. `pin["sets"]`, `pin["outcomes"]`
    and `pin["statuses"]` are what the release had given once it had read that too.
    """
    pin = pins.read("deployments", name)
    _delete(address, pin["inputs"])  # an interrupted test may have left them
    with (
        Registry() as registry,
        Released(address, folder, pin["configuration"], registry, pin["inputs"]) as deployment,
    ):
        for role, schema in pin["schemas"]:  # in the order of their ids
            path = f"/subjects/{getattr(deployment, role)}-value/versions"
            assert registry.answer("POST", path, {"schema": schema}, None)[0] == 200
        _write(deployment, pin["topics"])
        _commit(deployment, pin["group"])
        try:
            yield deployment, pin
        finally:
            _delete(address, pin["inputs"])


def _write(deployment, topics):
    """A gap in the offsets is a commit marker, so each stretch gets a transaction of its own."""
    address = deployment.address
    deleting = [getattr(deployment, role) for role in WRITTEN if role != "state"]
    create_topics(address, dict.fromkeys(deleting, PARTITIONS), _ANY_AGE)
    create_topics(address, {deployment.state: PARTITIONS}, _ANY_AGE | {"cleanup.policy": "compact"})
    deployment.send_all(
        (role, partition, at_ms, key, value)
        for role in INPUTS
        for partition, _, at_ms, key, value, _ in topics[role]
    )
    transactions = {}
    for role in WRITTEN:
        written = [0] * PARTITIONS
        for partition, offset, *record in topics[role]:
            markers = offset - written[partition]
            transactions.setdefault(markers, []).append((role, partition, *record))
            written[partition] += 1
    settings = {"transactional.id": f"{deployment.name}-loader", "retry.backoff.ms": 2}
    producer = Producer({"bootstrap.servers": address, **settings})
    producer.init_transactions(60)
    for _, records in sorted(transactions.items()):
        producer.begin_transaction()
        for role, partition, at_ms, key, value, headers in records:
            options = {"timestamp": at_ms, "headers": list(map(tuple, headers))}
            producer.produce(getattr(deployment, role), value, key, partition, **options)
        producer.commit_transaction(60)
    for role, records in topics.items():
        ends = dict.fromkeys(range(PARTITIONS), 0)
        ends |= {partition: offset + 1 + (role in WRITTEN) for partition, offset, *_ in records}
        topic = getattr(deployment, role)
        wait_until(
            lambda topic=topic, ends=ends: end_offsets(address, topic) == ends,
            f"{topic} to end at {ends}, as it did",
        )


def _commit(deployment, group):
    offsets = [TopicPartition(getattr(deployment, role), *place) for role, *place in group]
    settings = {"bootstrap.servers": deployment.address, "group.id": deployment.name}
    with contextlib.closing(Consumer(settings)) as consumer:
        assert not any(at.error for at in consumer.commit(offsets=offsets, asynchronous=False))


def _delete(address, topics):
    admin = AdminClient({"bootstrap.servers": address})
    for deleted in admin.delete_topics(list(topics)).values():
        try:
            deleted.result(60)
        except KafkaException as error:
            if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                raise
    wait_until(
        lambda: admin.list_topics(timeout=60).topics.keys().isdisjoint(topics),
        f"{', '.join(topics)} to be deleted",
    )
