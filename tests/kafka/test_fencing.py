"""A writer that is fenced in mid-transaction, on a real broker."""

import pytest
from confluent_kafka import KafkaException

from onlinesci.kafka.clients import Clients
from onlinesci.kafka.transactions import AbortedError, Transactions
from tests.support.deployment import Deployment
from tests.support.waiting import wait_until


def test_a_log_line_that_follows_the_fence_does_not_crash_the_writer(broker, tmp_path):
    d = Deployment(broker, tmp_path)
    d.configure({"kafka": {"client": {"debug": "eos,broker,msg"}}})  # makes sure of such a line
    clients = Clients(d.config)
    stalled = Transactions(clients, d.name, [0], lambda: None)

    def is_fenced():
        try:
            stalled.send(d.labels, b"late", None)
        except KafkaException:
            return True

    def write():
        stalled.send(d.labels, b"early", None)
        stalled.producer.flush(60)
        Transactions(clients, d.name, [0], lambda: None)
        wait_until(is_fenced, "the fence")
        stalled.producer.list_topics(d.labels, timeout=60)

    with pytest.raises(AbortedError, match="fenced"):
        stalled.commit(write, list, None)
    assert d.read(d.labels) == []
