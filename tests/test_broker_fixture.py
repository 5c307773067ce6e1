"""The broker that the other tests rely on is a real one, and its absence is never silent."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
from confluent_kafka import Producer

from tests.conftest import any_broker
from tests.support import unavailable
from tests.support.broker import KafkaUnavailable, LocalKafka
from tests.support.topics import create_topics, read_topic, unique
from tests.support.waiting import free_port, port_is_free, wait_until


def values(address, topic, isolation="read_committed"):
    return [message.value() for message in read_topic(address, topic, isolation)]


def send(address, topic, value, key=None):
    producer = Producer({"bootstrap.servers": address})
    producer.produce(topic, value, key)
    assert producer.flush(60) == 0


def test_a_reader_sees_committed_records_only_and_gets_past_the_markers(broker):
    topic = unique("transactions")
    create_topics(broker, {topic: 2})
    assert values(broker, topic) == []
    producer = Producer({"bootstrap.servers": broker, "transactional.id": topic})
    producer.init_transactions(60)
    for value, end in [
        (b"committed", producer.commit_transaction),
        (b"aborted", producer.abort_transaction),
        (b"open", None),
    ]:
        producer.begin_transaction()
        producer.produce(topic, value, partition=1)
        assert producer.flush(60) == 0
        if end:
            end(60)
    assert values(broker, topic) == [b"committed"]
    assert values(broker, topic, "read_uncommitted") == [b"committed", b"aborted", b"open"]
    producer.abort_transaction(60)


def test_a_private_broker_compacts_and_keeps_its_ports_and_data_across_a_crash(own_kafka):
    kafka = own_kafka(listeners={"SECOND": "PLAINTEXT"})
    compacted = {"cleanup.policy": "compact", "segment.ms": 1, "min.cleanable.dirty.ratio": 0}
    create_topics(kafka.address, {"state": 1}, compacted)
    send(kafka.address, "state", b"old", b"key")
    send(kafka.address, "state", b"new", b"key")

    def cleaned():
        send(kafka.address, "state", b"rolls the segment", b"other")
        return b"old" not in values(kafka.address, "state")

    wait_until(cleaned, "compaction")
    kafka.kill()
    assert kafka.pid is None
    kafka.restart()
    assert values(kafka.addresses["SECOND"], "state")[0] == b"new"


def test_the_command_serves_the_input_topics_until_it_is_stopped():
    try:
        LocalKafka().close()
    except KafkaUnavailable as error:
        unavailable(str(error))
    port = free_port()
    command = [sys.executable, "-m", "tests.support.broker", "--port", str(port)]
    options = {"cwd": Path(__file__).parents[1], "text": True}
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as process:
        try:
            assert any("Kafka is ready" in line for line in process.stdout)
            for topic in ("covariates", "labels"):
                assert values(f"127.0.0.1:{port}", topic) == []
            second = subprocess.run(command, capture_output=True, **options)
            assert (second.returncode, f"Port {port} is taken" in second.stderr) == (1, True)
        finally:
            process.send_signal(signal.SIGTERM)
            process.communicate()
    assert process.returncode == 0
    assert port_is_free(port)


def test_a_given_address_comes_first(monkeypatch):
    given = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("ONLINESCI_TEST_KAFKA", given)
    with any_broker() as address:
        assert address == given


@pytest.mark.parametrize(
    ("ci", "outcome"), [("", pytest.skip.Exception), ("true", pytest.fail.Exception)]
)
def test_without_a_broker_tests_skip_and_ci_fails(monkeypatch, tmp_path, ci, outcome):
    monkeypatch.delenv("ONLINESCI_TEST_KAFKA", raising=False)
    monkeypatch.setattr("tests.conftest._docker_answers", lambda: False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CI", ci)
    # Both are caught, or the wrong one would skip this very test.
    either = (pytest.skip.Exception, pytest.fail.Exception)
    with pytest.raises(either, match="java is not on the PATH") as raised, any_broker():
        pass
    assert raised.type is outcome
