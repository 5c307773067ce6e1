"""The judge of every run: what it left in Kafka, against its inputs and a run with no faults."""

import json
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field

import msgspec

from onlinesci.engine import checkpoint
from onlinesci.engine.frame import unseal
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.restore import Restorer
from onlinesci.kafka.topics import topics_of
from tests.faults.workload import PARTITIONS
from tests.support.topics import end_offsets
from tests.support.waiting import wait_until


@dataclass
class Evidence:
    """What a `read_committed` reader finds after a run."""

    sets: list  # messages, in order within each stream
    outcomes: list
    dead_letters: list  # (side, partition, offset, reason)
    streams: list  # the status of each, from the last checkpoints
    offsets: list  # of each partition's last checkpoint
    snapshots: list  # each partition's whole state


@dataclass
class Verdict:
    lost: int = 0
    doubled: int = 0
    problems: list = field(default_factory=list)

    def require(self, holds, problem):
        if not holds:
            self.problems.append(problem)

    def once_each(self, what, found, expected):
        found = Counter(found)
        lost = [item for item in expected if item not in found]
        doubled = list((found - Counter(set(found))).elements())
        strange = list(found.keys() - set(expected))
        self.lost += len(lost)
        self.doubled += len(doubled)
        for word, items in (("lost", lost), ("doubled", doubled), ("unexpected", strange)):
            self.require(not items, f"{what}: {len(items)} {word}, such as {items[:3]}")


def collect(deployment):
    config = deployment.config
    topics = topics_of(config)

    def read(topic):
        def ends(isolation):
            return end_offsets(deployment.address, topic, isolation)

        # An open transaction would hide whatever lies behind it.
        wait_until(lambda: ends("read_committed") == ends("read_uncommitted"), "no transaction")
        return deployment.read(topic)

    def origin(letter):
        said = {name: value.decode() for name, value in letter.headers()}
        side = topics.inputs.index(said["source_topic"])
        return side, int(said["source_partition"]), int(said["source_offset"]), said["reason"]

    cluster, setup, numbers = Cluster(Clients(config)), make_setup(config), list(range(PARTITIONS))
    with closing(cluster.clients.reader()) as consumer:
        restorer = Restorer(cluster, consumer, topics, numbers)
    restorer.read_all()
    restored = [restorer.restored(setup, number, "refuse") for number in numbers]
    return Evidence(
        sets=[json.loads(message.value()) for message in read(topics.output)],
        outcomes=[json.loads(message.value()) for message in read(topics.outcomes)],
        dead_letters=[origin(letter) for letter in read(topics.dead_letters)],
        streams=[status for one in restored for status in one.engine.status()],
        offsets=[one.position.offsets for one in restored],
        snapshots=[_snapshot(one.engine) for one in restored],
    )


def _snapshot(engine):
    frame = checkpoint.save(engine, checkpoint.Position(), full=True)
    body = msgspec.msgpack.decode(unseal(frame)[1])
    return body | {"settings": None}  # these name the topics, which each run has of its own


def judge(run, workload, reference):
    """`reference` is the evidence of a run with no faults, on the same workload."""
    verdict = Verdict()
    selected = _ids(reference.sets)
    verdict.require(selected, "nothing was selected")
    verdict.once_each("sets", _ids(run.sets), selected)
    verdict.once_each("outcomes", _ids(run.outcomes), selected)
    verdict.once_each("dead letters", run.dead_letters, workload.dead_letters())
    _judge_labels(verdict, run, workload)
    _judge_streams(verdict, run)
    for what, order in (("sets", "stream"), ("outcomes", "event_id")):
        # The sort is stable, so the order of each stream's sets is compared too.
        ours, theirs = (sorted(getattr(e, what), key=lambda m: m[order]) for e in (run, reference))
        verdict.require(ours == theirs, f"the {what} differ from those of a run with no faults")
    verdict.require(
        run.snapshots == reference.snapshots,
        "the final state differs from that of a run with no faults",
    )
    return verdict


def _ids(messages):
    return [message["event_id"] for message in messages]


def _judge_labels(verdict, run, workload):
    ends = [workload.ends(partition) for partition in range(PARTITIONS)]
    verdict.require(run.offsets == ends, f"the checkpoints stop at {run.offsets}, not at {ends}")
    sent = {"events": workload.events * PARTITIONS, "labelled": len(workload.labels)}
    for what, expected in sent.items():
        surplus = sum(getattr(status, what) for status in run.streams) - expected
        verdict.lost += max(-surplus, 0)
        verdict.doubled += max(surplus, 0)
        verdict.require(not surplus, f"the checkpoints' count of {what} is out by {surplus:+}")
    emitted = {message["event_id"]: message["set"] for message in run.sets}
    wrong = [
        outcome["event_id"]
        for outcome in run.outcomes
        if outcome["label"] != workload.labels.get(outcome["event_id"])
        or outcome["set"] != emitted.get(outcome["event_id"])
    ]
    verdict.require(not wrong, f"outcomes with another label or set than their own: {wrong[:3]}")


def _judge_streams(verdict, run):
    """Each stream's checkpoint agrees with its messages, and these are within the bound."""
    selected = Counter(message["stream"] for message in run.sets)
    outcomes = Counter((outcome["stream"], outcome["outcome"]) for outcome in run.outcomes)
    errors = Counter(outcome["stream"] for outcome in run.outcomes if outcome["error"])
    for status in run.streams:
        name = status.stream
        shown = selected[name], outcomes[name, "settled"], outcomes[name, "expired"], errors[name]
        verdict.require(
            shown == (status.selected, status.settled, status.expired, status.errors),
            f"the checkpoint of {name} disagrees with its messages",
        )
        fcp = errors[name] / max(outcomes[name, "settled"], 1)
        # A bound of 1 or more would hold whatever had happened.
        verdict.require(
            fcp <= status.fcp_bound < 1, f"{name} has an FCP of {fcp}, bound {status.fcp_bound}"
        )
