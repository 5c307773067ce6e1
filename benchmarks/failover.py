"""The pause in output when one broker of three is killed or frozen, beside a bare client's.

The worker and a bare transactional consume-produce loop read the same events at the same time. The
bare one has librdkafka's default timeouts, and the brokers have Kafka's. Both have their group and
their transactions coordinated by the same broker, so a fault is the same for both.

A pause is the longest that a `read_committed` reader goes without a message in one partition of
the output. The status is 1 if a contender failed, or the worker lost or doubled a set.
"""

import argparse
import contextlib
import itertools
import json
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

from confluent_kafka import OFFSET_BEGINNING, Consumer, KafkaException, Producer, TopicPartition

from benchmarks.process import BenchmarkError, Process
from tests.support.broker import KafkaUnavailable
from tests.support.cluster import LocalCluster
from tests.support.deployment import COMMAND, write_config
from tests.support.topics import create_topics, read_topic
from tests.support.waiting import wait_until

PARTITIONS = 3  # one led by each broker
RATE = 99  # events a second
CONTENDERS = ("worker", "bare")
FAULTS = ("kill", "freeze")
_STEADY_S = 2  # of output in every partition, for a pause to be over
_CLOSING_S = 20  # to mend the cluster and check the output
_LEAST_TRIAL_S = 25
# One coordinator of groups and one of transactions, which serve both contenders.
_BROKERS = {
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.num.partitions": 1,
    "log.cleaner.backoff.ms": 15_000,
    "log.retention.check.interval.ms": 300_000,
}
# The feed and the reader leave a lost broker at once, so that they add little to a pause.
_ALERT = {
    "socket.timeout.ms": 1000,
    "socket.connection.setup.timeout.ms": 1000,
    "topic.metadata.refresh.interval.ms": 300,
    "reconnect.backoff.max.ms": 200,
    "retry.backoff.max.ms": 200,
    "log_level": 0,
}


def bare_client(address):
    """Copy each event. After an error that cannot be retried, abort and rewind, or start anew."""
    common = {"bootstrap.servers": address}
    while True:
        reading = {"group.id": "bare", "auto.offset.reset": "earliest", "enable.auto.commit": False}
        producer = Producer(common | {"transactional.id": "bare"})
        with contextlib.closing(Consumer(common | reading)) as consumer:
            try:
                _retry(producer.init_transactions)
                consumer.subscribe(["covariates"])
                while True:
                    _copy_a_batch(consumer, producer)
            except KafkaException as error:
                print(error, flush=True)


def _copy_a_batch(consumer, producer):
    batch = [message for message in consumer.consume(5000, 0.05) if not message.error()]
    if not batch:
        return
    producer.begin_transaction()
    try:
        for message in batch:
            producer.produce("bare", message.value(), message.key(), message.partition())
        ends = {message.partition(): message.offset() + 1 for message in batch}
        offsets = [TopicPartition("covariates", *end) for end in ends.items()]
        _retry(producer.send_offsets_to_transaction, offsets, consumer.consumer_group_metadata())
        _retry(producer.commit_transaction)
    except KafkaException as error:
        if not error.args[0].txn_requires_abort():
            raise
        _retry(producer.abort_transaction)
        for start in {message.partition(): message.offset() for message in batch[::-1]}.items():
            with contextlib.suppress(KafkaException):  # no longer assigned, so it starts there
                consumer.seek(TopicPartition("covariates", *start))


def _retry(call, *arguments):
    while True:
        try:
            return call(*arguments)
        except KafkaException as error:
            if not error.args[0].retriable():
                raise


class Traffic(threading.Thread):
    """Sends the events, and notes when each partition of each output gives a message."""

    def __init__(self, address):
        super().__init__(daemon=True)
        self.sent = 0
        self.arrivals = {place: [] for place in itertools.product(CONTENDERS, range(PARTITIONS))}
        self._ending = threading.Event()
        common = {"bootstrap.servers": address, **_ALERT}
        self._producer = Producer(common | {"enable.idempotence": True})
        self._reader = Consumer(
            common | {"group.id": "reader", "enable.auto.commit": False, "fetch.wait.max.ms": 10}
        )
        self._reader.assign([TopicPartition(*place, OFFSET_BEGINNING) for place in self.arrivals])

    def run(self):
        began_s = time.monotonic()
        while not self._ending.is_set():
            while self.sent < (time.monotonic() - began_s) * RATE:
                event = json.dumps({"event_id": self.sent, "prediction": 0})
                self._producer.produce("covariates", event, partition=self.sent % PARTITIONS)
                self.sent += 1
            self._producer.poll(0)
            for message in self._reader.consume(1000, 0.01):
                if not message.error():
                    self.arrivals[message.topic(), message.partition()].append(time.monotonic())

    def pause_s(self, name, since_s):
        """The longest silence of any partition, one that has yet to end included."""
        return max(length for length, _ in self._silences(name, since_s))

    def is_steady(self, name, since_s):
        """Whether no partition has been silent for a second of late."""
        ends = [end for length, end in self._silences(name, since_s) if length > 1]
        return time.monotonic() - max([since_s, *ends]) > _STEADY_S

    def close(self):
        self._ending.set()
        self.join()
        self._reader.close()
        self._producer.flush(30)

    def _silences(self, name, since_s):
        for number in range(PARTITIONS):
            times = [at_s for at_s in self.arrivals[name, number] if at_s > since_s]
            for start, end in itertools.pairwise([since_s, *times, time.monotonic()]):
                yield end - start, end


def measure(cluster, folder, trials, deadline_s, patience_s):
    """Print a row for each `(fault, node)`, for as long as there is time."""
    create_topics(cluster.address, dict.fromkeys(["covariates", "labels", *CONTENDERS], PARTITIONS))
    sections = {
        "task": {"kind": "regression"},
        "threshold": {"initial": 2},  # no warm-up, so each event has a set
        "kafka": {"bootstrap_servers": cluster.address},
        "topics": {"output": "worker"},
        "metrics": {"port": 0},
    }
    worker = [*COMMAND, "run", write_config(folder / "worker.toml", sections)]
    bare = [sys.executable, "-m", "benchmarks.failover", "--bare", cluster.address]
    with (
        Process("the worker", worker, folder / "worker.log") as ours,
        Process("the bare client", bare, folder / "bare.log") as theirs,
    ):
        traffic = Traffic(cluster.address)
        traffic.start()

        def wait_steady(timeout_s):
            since_s = time.monotonic()

            def steady():
                ours.watch()
                theirs.watch()
                return all(traffic.is_steady(name, since_s) for name in CONTENDERS)

            with contextlib.suppress(TimeoutError):
                return wait_until(steady, "output", timeout_s)

        print("fault   broker  coordinates             worker      bare  ratio", flush=True)
        with contextlib.closing(traffic):
            for fault, node in trials:
                if deadline_s - time.monotonic() < _LEAST_TRIAL_S:
                    print(f"{fault:8}{node.id:<8}not run, for lack of time")
                    continue
                if not wait_steady(patience_s):
                    raise ours.failure("or the bare client gives no steady output on three brokers")
                roles, struck_s = _roles(cluster, node), time.monotonic()
                node.kill() if fault == "kill" else node.freeze()
                cluster.wait_replaced(node)
                wait_steady(min(struck_s + patience_s, deadline_s) - time.monotonic())
                pauses = [traffic.pause_s(name, struck_s) for name in CONTENDERS]
                over = [traffic.is_steady(name, struck_s) for name in CONTENDERS]
                cells = [f"{'' if o else '>'}{s:.1f} s" for s, o in zip(pauses, over, strict=True)]
                ratio = f"{pauses[0] / pauses[1]:.2f}" if all(over) else "-"
                print(f"{fault:8}{node.id:<8}{roles:20}{cells[0]:>10}{cells[1]:>10}{ratio:>7}")
                sys.stdout.flush()
                cluster.start()
                cluster.restore_leaders()
        _check(cluster, ours, traffic.sent)


def _roles(cluster, node):
    topics = {"groups": "__consumer_offsets", "transactions": "__transaction_state"}
    roles = [role for role, topic in topics.items() if cluster.leaders(topic)[0] is node]
    return ", ".join(roles) or "nothing"


def _check(cluster, worker, sent):
    def all_ids():
        sets = read_topic(cluster.address, "worker")
        return len(sets) >= sent and [int(json.loads(one.value())["event_id"]) for one in sets]

    with contextlib.suppress(TimeoutError):
        if sorted(wait_until(all_ids, "the last sets", 20)) == list(range(sent)):
            print(f"The worker gave one set for each of {sent:,} events.")
            return
    raise worker.failure(f"did not give one set for each of {sent:,} events")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--faults", nargs="+", choices=FAULTS, default=FAULTS)
    add("--brokers", nargs="+", type=int, choices=(1, 2, 3), default=(1, 2, 3))
    add("--minutes", type=float, default=4, help="cut the trials short to end by then (default: 4)")
    add("--patience", type=float, default=60, help="the longest pause to wait for (default: 60 s)")
    add("--bare", metavar="ADDRESS", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.bare:
        bare_client(options.bare)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    deadline_s = time.monotonic() + 60 * options.minutes - _CLOSING_S
    try:
        with LocalCluster(_BROKERS) as cluster, tempfile.TemporaryDirectory() as folder:
            trials = [(f, cluster.nodes[n]) for f in options.faults for n in options.brokers]
            measure(cluster, Path(folder), trials, deadline_s, options.patience)
    except (BenchmarkError, KafkaUnavailable) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
