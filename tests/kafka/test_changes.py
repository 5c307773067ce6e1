"""Workers, settings and topics that change under a running deployment."""

import signal
import time
from itertools import groupby

import pytest
from confluent_kafka.admin import NewPartitions

from onlinesci.formats.rows import make_setup
from onlinesci.kafka import watch
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.worker import Worker
from tests.support.deployment import PAPER, Deployment
from tests.support.topics import create_topics
from tests.support.waiting import wait_until

EVERY_EVENT = {key: PAPER[key] for key in ("task", "threshold")}


class Fed(Deployment):
    """Every event is selected, and each partition has a stream."""

    def __init__(self, address, folder, partitions=4):
        super().__init__(address, folder, EVERY_EVENT, partitions)
        self.partitions, self.sent = partitions, 0

    def add(self, each=1):
        for _ in range(each):
            for number in range(self.partitions):
                event = {"event_id": self.sent, "stream": f"s{number}", "prediction": 0}
                self.send(self.covariates, event, f"s{number}", partition=number)
                self.sent += 1
        self.flush()

    def emitted(self):
        return sorted(int(message["event_id"]) for message in self.sets())

    def settle(self, *workers):
        """Until these share the partitions, and each partition has answered a new event."""

        def shared():
            assert all(w.process.poll() is None for w in workers), [w.log for w in workers]
            counts = [w.get("/readyz")[0] == 200 and w.metric("partitions") for w in workers]
            return all(counts) and sum(counts) == self.partitions

        wait_until(shared, "the workers to share the partitions", 120)
        self.add()
        wait_until(lambda: len(self.sets()) >= self.sent, "the sets")

    def recreate(self, topic):
        self.admin.delete_topics([topic])[topic].result(60)
        wait_until(lambda: self.admin.list_topics(topic, 60).topics[topic].error, "the deletion")
        create_topics(self.address, {topic: self.partitions})
        self.disconnect()


def assignments(worker):
    """The partitions that it ran after each rebalance, and those of them that it restored."""
    lines = [line.split() for line in worker.log.splitlines() if " processing " in line]
    fields = [dict(word.split("=") for word in line if "=" in word) for line in lines]
    return [(one["partitions"], one["restored"]) for one in fields]


def test_a_rebalance_restores_only_what_moved(broker, tmp_path):
    with Fed(broker, tmp_path) as d:
        first = d.start()
        d.settle(first)
        second = d.start()
        d.settle(first, second)
        second.stop()
        d.settle(first)
        [(moved, _)] = assignments(second)
        stayed = {"0,1": "2,3", "2,3": "0,1"}[moved]
        assert assignments(first)[1:] == [(stayed, "none"), ("0,1,2,3", moved)]
        assert d.emitted() == list(range(d.sent))
        d.command("replay", "--verify")


def test_state_in_memory_is_dropped_if_the_groups_note_names_another_checkpoint(broker, tmp_path):

    with Fed(broker, tmp_path, 1) as d:
        d.add(3)
        worker = Worker(make_setup(d.config), Cluster(Clients(d.config)))
        worker._drop = worker._halt  # it keeps its state, as if it had missed a generation unawares
        worker.run(until_caught_up=True)
        del worker._drop
        worker._transactions = None  # so that no fence gives it away
        d.add(3)
        d.catch_up()
        d.add(3)
        worker.run(until_caught_up=True)
        assert worker.board.aborts == 0
        assert d.emitted() == list(range(9))


def test_a_rolling_change_is_one_change_and_can_be_rolled_back(broker, tmp_path):
    def alphas(stream):
        found = (one["alpha"] for one in d.sets() if one["stream"] == stream)
        return [alpha for alpha, _ in groupby(found)]

    with Fed(broker, tmp_path, 3) as d:
        workers = [d.start() for _ in range(3)]
        d.settle(*workers)
        d.configure({"task": {"alpha": 0.05}})
        for turn in range(3):
            workers.pop(0).stop()
            d.settle(*workers)
            workers.append(d.start())
            d.settle(*workers)
            if not turn:  # the old workers are then sure to be given a changed stream
                workers.pop().stop()
                d.settle(*workers)
                assert any("a worker that started later" in one.log for one in workers)
                workers.append(d.start())
                d.settle(*workers)
        assert [alphas(f"s{n}") for n in range(3)] == [[0.1, 0.05]] * 3

        d.configure({"task": {"alpha": 0.1}})
        back = d.start()
        for worker in workers:
            worker.stop()
        d.settle(back)
        assert [alphas(f"s{n}") for n in range(3)] == [[0.1, 0.05, 0.1]] * 3
        assert d.emitted() == list(range(d.sent))
        d.command("replay", "--verify")


def test_a_refused_worker_or_one_grown_input_does_not_disturb_a_healthy_worker(broker, tmp_path):
    with Fed(broker, tmp_path, 2) as d:
        worker = d.start()
        d.settle(worker)
        d.configure({"task": {"scale": 2.0}})
        [line] = d.command("run", status=2).stderr.splitlines()
        assert "task.scale was 1.0, now 2.0" in line
        d.settle(worker)
        assert len(assignments(worker)) == 1

        d.admin.create_partitions([NewPartitions(d.covariates, 3)])[d.covariates].result(60)
        worker.wait_for(lambda: "have 3 and 2 partitions" in worker.log, "the warning")
        d.settle(worker)
        assert d.emitted() == list(range(d.sent))


@pytest.mark.parametrize("running", [False, True])
@pytest.mark.parametrize("repartition", [False, True])
def test_a_recreated_input_that_has_regrown_is_noticed(broker, tmp_path, running, repartition):
    with Fed(broker, tmp_path, 1) as d:
        d.configure({"join": {"repartition": repartition}})
        d.configure({"kafka": {"client": {"session.timeout.ms": 30_000}}})
        d.add(4)
        worker = d.start()
        d.settle(worker)
        worker.process.send_signal(signal.SIGSTOP) if running else worker.stop()
        stale_s = time.monotonic() + watch._FRESH_S
        d.recreate(d.covariates)
        d.add(10)
        if running:
            wait_until(lambda: time.monotonic() > stale_s, "its last look at the topic to be stale")
            worker.process.send_signal(signal.SIGCONT)
            assert worker.process.wait(90) == 1, worker.log
        assert "was it recreated?" in d.catch_up(status=1).stderr
        assert d.emitted() == list(range(5))
        d.catch_up("--accept-gap")
        assert d.emitted() == list(range(15))
        d.command("replay", "--verify")


def test_a_worker_that_starts_during_an_outage_waits_alive_and_not_ready(own_kafka, tmp_path):
    kafka = own_kafka()
    with Fed(kafka.address, tmp_path, 1) as d:
        d.configure({"kafka": {"connect_timeout_s": 1}})
        kafka.stop()
        worker, impatient = d.start(), d.start()
        for one in (worker, impatient):
            one.wait_for(lambda one=one: "cannot reach Kafka" in one.log, "the warning")
        assert worker.get("/healthz")[0] == 200
        assert worker.get("/readyz") == (503, "waiting for the broker\n")
        impatient.stop()
        kafka.start()
        d.settle(worker)
