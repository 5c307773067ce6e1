"""Damage that a worker cannot undo: it stops, says why, and changes nothing."""

import sys
from contextlib import closing

import pytest
from confluent_kafka import OFFSET_END, Consumer, TopicPartition
from confluent_kafka.admin import NewPartitions

from onlinesci.errors import CheckpointError
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.restore import OvertakenError, Restorer
from onlinesci.kafka.topics import topics_of
from tests.support.deployment import PAPER, Deployment
from tests.support.topics import create_topics, end_offsets
from tests.support.waiting import wait_until


class Small(Deployment):
    """Every event is selected."""

    def __init__(self, address, folder):
        super().__init__(address, folder, {key: PAPER[key] for key in ("task", "threshold")})

    def add(self, numbers, partition=0):
        for number in numbers:
            self.send(self.covariates, {"event_id": number, "prediction": 0}, partition=partition)
        self.flush()

    def emitted(self):
        return sorted(int(message["event_id"]) for message in self.sets())

    def truncate(self, topic, offset):
        (deleted,) = self.admin.delete_records([TopicPartition(topic, 0, offset)]).values()
        deleted.result(60)

    def delete(self, topic):
        self.admin.delete_topics([topic])[topic].result(60)
        wait_until(lambda: self.admin.list_topics(topic, 60).topics[topic].error, "the deletion")
        self.disconnect()

    def grow(self, topic, count):
        self.admin.create_partitions([NewPartitions(topic, count)])[topic].result(60)
        wait_until(lambda: len(end_offsets(self.address, topic)) == count, "the new partitions")
        self.disconnect()

    def state_records(self):
        return [(message.key(), message.value()) for message in self.read(self.state)]

    def replace_state(self, records, **config):
        self.delete(self.state)
        create_topics(self.address, {self.state: 1}, {"cleanup.policy": "compact", **config})
        for key, value in records:
            self.send(self.state, value, key)
            self.flush()

    def refusal(self, *arguments):
        """The last line of a run that must fail, and write nothing."""

        def written():
            topics = self.output, self.state
            return [[message.offset() for message in self.read(topic)] for topic in topics]

        before = written()
        line = self.catch_up(*arguments, status=1).stderr.splitlines()[-1]
        assert written() == before
        return line


@pytest.fixture
def d(broker, tmp_path):
    """Stopped after events 0 to 9, with a snapshot and at least one frame in its state topic."""
    with Small(broker, tmp_path) as deployment:
        deployment.add(range(10))
        deployment.catch_up()
        yield deployment


def test_inputs_truncated_past_the_checkpoint_need_accept_gap(d):
    d.add(range(10, 20))
    d.truncate(d.covariates, 15)
    line = d.refusal("--accept-partitions")
    assert f"offsets 10 to 14 of partition 0 of '{d.covariates}' were deleted" in line
    assert "--accept-gap" in line
    assert "accepting a gap" in d.catch_up("--accept-gap").stderr
    d.truncate(d.covariates, 20)  # all of it has been read: no gap, and the last one is forgiven
    d.add([20])
    d.catch_up()
    assert d.emitted() == [*range(10), *range(15, 21)]


def test_a_running_worker_does_not_skip_records_that_are_deleted_under_it(trial):
    little = {"queued.min.messages": 100, "max.partition.fetch.bytes": 1000}
    trial.configure({"kafka": {"client": little}})  # or it would have fetched everything
    worker = trial.add_worker()
    trial.wait_flowing()
    trial.strike("hold", "committed", worker)
    everything = TopicPartition(trial.covariates, 0, OFFSET_END)
    (deleted,) = trial.admin.delete_records([everything]).values()
    deleted.result(60)
    trial.flag("hurry").touch()
    trial.release(worker)
    assert worker.process.wait(90) == 1
    assert "were deleted before they were read. Run with --accept-gap" in worker.log


def test_a_recreated_input_needs_accept_gap(d):
    d.delete(d.covariates)
    create_topics(d.address, {d.covariates: 1})
    d.add([10, 11])
    assert "was it recreated?" in d.refusal()
    d.catch_up("--accept-gap")
    assert d.emitted() == list(range(12))


def test_more_partitions_need_accept_partitions(d):
    d.grow(d.covariates, 2)
    d.grow(d.labels, 2)
    d.add([10])
    d.add([11], partition=1)
    line = d.refusal("--accept-gap")
    assert "have 2 partitions, and had 1" in line and "--accept-partitions" in line
    assert len(end_offsets(d.address, d.state)) == 1
    d.grow(d.state, 2)  # now only the checkpoint knows
    assert d.refusal() == line
    d.catch_up("--accept-partitions")
    d.add([12], partition=1)
    d.catch_up()
    assert d.emitted() == list(range(13))


def test_a_running_worker_stops_when_partitions_are_added(d):
    d.configure({"kafka": {"client": {"topic.metadata.refresh.interval.ms": 1000}}})
    worker = d.start().wait_ready()
    grown = d.admin.create_partitions([NewPartitions(t, 2) for t in (d.covariates, d.labels)])
    for answer in grown.values():
        answer.result(60)
    assert worker.process.wait(90) == 1
    assert "--accept-partitions" in worker.log


def test_offsets_that_were_moved_by_hand_give_way_to_the_checkpoint(d):
    outsider = Consumer({"bootstrap.servers": d.address, "group.id": d.name})
    outsider.commit(offsets=[TopicPartition(d.covariates, 0, 15)], asynchronous=False)
    outsider.close()
    d.add(range(10, 20))
    assert "offsets were moved or deleted" in d.catch_up().stderr
    assert d.emitted() == list(range(20))


def test_a_damaged_checkpoint_is_never_replaced_by_a_fresh_start(d):
    whole = d.state_records()
    *earlier, (key, last) = whole
    damaged = {
        "its checksum does not match": [*earlier, (key, last[:-1] + bytes([last[-1] ^ 1]))],
        "written by a newer release": [*earlier, (key, last[:12] + b"\0\x63" + last[14:])],
        "is not the next chunk": whole[1:],
        "its last frames are missing": earlier,
        "corrupt or incomplete": [*whole, (b"0/0", None)],
        "but it is missing": [],
    }
    d.add([10])
    for message, records in damaged.items():
        d.replace_state(records)
        line = d.refusal("--accept-gap", "--accept-partitions")
        assert message in line and f"partition 0 of '{d.state}'" in line
        assert "onlinesci state import" in line
    d.replace_state(whole)
    d.catch_up()
    assert d.emitted() == list(range(11))


def test_an_emptied_state_topic_is_noticed_without_the_groups_offsets(d):
    d.replace_state(d.state_records(), **{"cleanup.policy": "delete", "retention.ms": -1})
    d.truncate(d.state, OFFSET_END)
    d.admin.delete_consumer_groups([d.name])[d.name].result(60)
    assert "its records were deleted" in d.refusal()


def test_a_restore_that_another_writer_overtakes_does_not_blame_the_checkpoint(d):
    d.replace_state(d.state_records()[1:])  # as compaction leaves a chain that is replaced
    cluster, setup = Cluster(Clients(d.config)), make_setup(d.config)
    with closing(cluster.clients.reader()) as consumer:
        restorer = Restorer(cluster, consumer, topics_of(d.config), [0])
    restorer.read_all()
    with pytest.raises(CheckpointError):
        restorer.restored(setup, 0, "refuse")
    d.send(d.state, b"the next snapshot", b"0/0")
    d.flush()
    with pytest.raises(OvertakenError):
        restorer.restored(setup, 0, "refuse")


def test_a_topic_deleted_under_a_worker_is_named(d):
    d.configure({"kafka": {"client": {"transaction.timeout.ms": 2000}}})
    worker = d.start().wait_ready()
    d.delete(d.output)
    d.add([10])
    assert worker.process.wait(90) == 1
    assert f"'{d.output}'" in worker.log.splitlines()[-1] and "Traceback" not in worker.log


def test_a_set_that_its_topic_refuses_stops_the_worker_and_is_not_lost(d):
    small = f"{d.name}-small"
    create_topics(d.address, {small: 1}, {"max.message.bytes": 100})
    d.add([10])
    d.configure({"topics": {"output": small}})
    assert "too large" in d.catch_up(status=1).stderr.splitlines()[-1]
    d.configure({"topics": {"output": d.output}})
    d.catch_up()
    assert d.emitted() == list(range(11))


_NEVER_WRITES_A_SET = """
from confluent_kafka import KafkaError, KafkaException
from onlinesci import cli
from onlinesci.kafka import retry, transactions

send = transactions.Transactions.send_all

def refuse_sets(self, topic, values, keys):
    values = list(values)
    if values and topic.endswith("-sets"):
        raise KafkaException(KafkaError(KafkaError.NOT_ENOUGH_REPLICAS))
    send(self, topic, values, keys)

transactions.Transactions.send_all = refuse_sets
retry._SETTLE_S, retry._MOST_FAILURES = 0, 3
cli.main()
"""


def test_a_failure_that_returns_after_every_restore_ends_the_worker(d):
    d.add([10])
    worker = d.start(command=(sys.executable, "-c", _NEVER_WRITES_A_SET))
    assert worker.process.wait(90) == 1
    assert "giving up after 3 failures in a row" in worker.log
    assert "Not enough in-sync replicas" in worker.log.splitlines()[-1]
