"""Creating and reading topics."""

import time
import uuid
from contextlib import closing

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, NewTopic

from tests.support.waiting import wait_until

_TIMEOUT_S = 60


def unique(prefix):
    """A name for a topic or a group that no other test uses."""
    return f"{prefix}-{uuid.uuid4().hex[:10]}"


def create_topics(address, partitions, config=None):
    """Create topics from `{name: partitions}`, and wait until every partition's leader answers."""
    admin = AdminClient({"bootstrap.servers": address, "retry.backoff.ms": 10})
    settings = {key: str(value) for key, value in (config or {}).items()}
    topics = [NewTopic(name, count, config=settings) for name, count in partitions.items()]
    for created in admin.create_topics(topics).values():
        created.result(_TIMEOUT_S)

    def usable():
        try:
            return all(len(_ends(reader, name)) == count for name, count in partitions.items())
        except KafkaException:
            return False

    with closing(_reader(address, "read_uncommitted")) as reader:
        wait_until(usable, f"the topics {', '.join(partitions)}")


def end_offsets(address, topic, isolation="read_committed"):
    """`{partition: offset}` where a reader with this isolation level stops."""
    with closing(_reader(address, isolation)) as reader:
        return _ends(reader, topic)


def read_topic(address, topic, isolation="read_committed", ends=None):
    """Every message up to `ends`, or the topic's current end, ordered by partition and offset."""
    messages = list(scan_topic(address, topic, isolation, ends))
    return sorted(messages, key=lambda message: (message.partition(), message.offset()))


def scan_topic(address, topic, isolation="read_committed", ends=None):
    """`read_topic` without holding the messages: in order within each partition only."""
    with closing(_reader(address, isolation)) as consumer:
        present = _ends(consumer, topic)  # finds the leaders, or the first fetch takes 0.5 s
        ends = ends or present
        unread = {partition for partition, end in ends.items() if end > 0}
        consumer.assign([TopicPartition(topic, number, OFFSET_BEGINNING) for number in unread])
        deadline = time.monotonic() + _TIMEOUT_S
        while unread:
            if time.monotonic() > deadline:
                raise TimeoutError(f"{topic}: partitions {sorted(unread)} stopped before the end")
            for message in consumer.consume(10_000, 0.02):
                deadline = time.monotonic() + _TIMEOUT_S
                error = message.error()
                if error and error.code() != KafkaError._PARTITION_EOF:
                    raise KafkaException(error)
                if message.offset() >= ends[message.partition()]:
                    unread.discard(message.partition())
                elif not error:
                    yield message


def _reader(address, isolation):
    return Consumer(
        {
            "bootstrap.servers": address,
            "group.id": unique("reader"),
            "enable.auto.commit": False,
            "auto.offset.reset": "earliest",
            "isolation.level": isolation,
            # Transaction markers take offsets, so there may be no message at `end - 1`.
            "enable.partition.eof": True,
            "fetch.wait.max.ms": 10,
            "fetch.queue.backoff.ms": 10,
        }
    )


def _ends(reader, topic):
    found = reader.list_topics(topic, timeout=_TIMEOUT_S).topics[topic]
    if found.error:
        raise KafkaException(found.error)
    return {
        number: reader.get_watermark_offsets(TopicPartition(topic, number), _TIMEOUT_S)[1]
        for number in found.partitions
    }
