"""The judge of every run: what it left in Kafka, against its inputs and a run with no faults."""

import json
import subprocess
from collections import Counter, defaultdict
from contextlib import closing
from dataclasses import dataclass, field
from itertools import product
from operator import itemgetter

import msgspec

from onlinesci.engine import checkpoint
from onlinesci.engine.frame import unseal
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.clients import Clients
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.restore import Restorer
from onlinesci.kafka.topics import topics_of
from tests.faults.workload import PARTITIONS
from tests.support.deployment import COMMAND
from tests.support.waiting import wait_until


@dataclass
class Evidence:
    """What a `read_committed` reader finds after a run."""

    sets: list  # messages, in order within each stream
    outcomes: list
    dead_letters: list  # (side, partition, offset, reason)
    streams: list  # the status of each, from the last checkpoints
    offsets: list  # of each partition's last checkpoint; the copier's, if there is one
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
    topics, read = topics_of(config), deployment.read

    def origin(letter):
        said = {name: value.decode() for name, value in letter.headers()}
        side = topics.sources.index(said["source_topic"])
        return side, int(said["source_partition"]), int(said["source_offset"]), said["reason"]

    cluster, setup, numbers = Cluster(Clients(config)), make_setup(config), list(range(PARTITIONS))
    with closing(cluster.clients.reader()) as consumer:
        restorer = Restorer(cluster, consumer, topics, numbers)
    restorer.read_all()
    restored = [restorer.restored(setup, number, "refuse") for number in numbers]
    offsets = [one.position.offsets for one in restored]
    if config.join.repartition:
        offsets = wait_until(lambda: deployment.committed(deployment.source_group), "its offsets")
    return Evidence(
        sets=[json.loads(message.value()) for message in read(topics.output)],
        outcomes=[json.loads(message.value()) for message in read(topics.outcomes)],
        dead_letters=[origin(letter) for letter in read(topics.dead_letters)],
        streams=[status for one in restored for status in one.engine.status()],
        offsets=offsets,
        snapshots=[_snapshot(one.engine) for one in restored],
    )


def _snapshot(engine):
    frame = checkpoint.snapshot(engine, checkpoint.Position())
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
    if workload.repartitioned:  # the order of the copies depends on timing, and so do the sets
        return verdict
    for what, order in (("sets", itemgetter("stream")), ("outcomes", _id)):
        # The sort is stable, so the order of each stream's sets is compared too.
        ours, theirs = (sorted(getattr(e, what), key=order) for e in (run, reference))
        verdict.require(ours == theirs, f"the {what} differ from those of a run with no faults")
    verdict.require(
        run.snapshots == reference.snapshots,
        "the final state differs from that of a run with no faults",
    )
    return verdict


def audit(verdict, deployment):
    """`replay --verify` must account for every set in the output."""
    command = [*COMMAND, "replay", str(deployment.path), "--verify"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    whole = f"holds exactly the {len(deployment.read(deployment.output)):,} sets" in done.stdout
    verdict.require(whole and not done.returncode, f"replay --verify: {done.stdout}{done.stderr}")


def _id(message):
    return message["event_id"], message.get("selection")


def _ids(messages):
    return list(map(_id, messages))


def _judge_labels(verdict, run, workload):
    ends = [workload.ends(partition) for partition in range(PARTITIONS)]
    verdict.require(run.offsets == ends, f"the checkpoints stop at {run.offsets}, not at {ends}")
    sent = {"events": workload.events * PARTITIONS, "labelled": len(workload.labels)}
    selections = workload.settings.get("selections", [None])
    for (what, expected), selection in product(sent.items(), selections):
        rows = [status for status in run.streams if status.selection == selection]
        surplus = sum(getattr(status, what) for status in rows) - expected
        verdict.lost += max(-surplus, 0)
        verdict.doubled += max(surplus, 0)
        verdict.require(not surplus, f"the checkpoints' count of {what} is out by {surplus:+}")
    emitted = {_id(message): message["set"] for message in run.sets}
    wrong = [
        outcome["event_id"]
        for outcome in run.outcomes
        if outcome["label"] != workload.labels.get(outcome["event_id"])
        or outcome["set"] != emitted.get(_id(outcome))
    ]
    verdict.require(not wrong, f"outcomes with another label or set than their own: {wrong[:3]}")


def _judge_streams(verdict, run):
    """Each stream's checkpoints agree with its messages, and these are within the bound."""

    def stream(message):
        return message["stream"], message.get("selection")

    selected = Counter(map(stream, run.sets))
    outcomes = Counter((stream(outcome), outcome["outcome"]) for outcome in run.outcomes)
    errors = Counter(stream(outcome) for outcome in run.outcomes if outcome["error"])
    parts = defaultdict(list)  # under repartitioning, a stream has a threshold in each partition
    for status in run.streams:
        parts[status.stream, status.selection].append(status)
    for name, rows in parts.items():
        shown = [selected[name], outcomes[name, "settled"], outcomes[name, "expired"], errors[name]]
        counts = ("selected", "settled", "expired", "errors")
        verdict.require(
            shown == [sum(getattr(row, count) for row in rows) for count in counts],
            f"the checkpoint of {name} disagrees with its messages",
        )
        settled = max(outcomes[name, "settled"], 1)
        fcp = errors[name] / settled
        bound = sum(row.settled * (row.fcp_bound or 1) for row in rows) / settled
        # A bound of 1 or more would hold whatever had happened.
        verdict.require(
            fcp <= bound and 0 < bound < 1, f"{name} has an FCP of {fcp}, bound {bound}"
        )
