"""Whether the topics, as they are or as the worker would create them, outlive a broker."""

from collections.abc import Iterator
from typing import Any

from onlinesci.kafka.cluster import DENIED, Cluster
from onlinesci.kafka.creation import ADD_REPLICAS, IN_SYNC, Settings, Wanted, few_replicas
from onlinesci.kafka.doctor.findings import Finding, listed
from onlinesci.kafka.repartition.layout import internal_topics
from onlinesci.kafka.topics import Topics, own_topics, source_partitions


def check_creation(cluster: Cluster, topics: Topics) -> Iterator[Finding]:
    """The worker's own requests, which the brokers only validate."""
    count, groups = source_partitions(cluster, topics.sources)[0], []
    if cluster.clients.config.join.repartition:
        groups = internal_topics(cluster, topics)
        count = groups[0][1]
    replicas, allowed = cluster.replication(), []
    for settings, partitions in [*groups, (own_topics(topics), count)]:
        found = cluster.partitions(list(settings))
        for name in (name for name in settings if name not in found):
            wanted = Wanted(name, partitions, replicas, settings[name])
            accepted, error = cluster.create(wanted, trial=True)
            if error is not None:
                remedy = wanted.advice(error.code())
                remedy += "; or grant Create" * (error.code() in DENIED)
                yield Finding(
                    "problem", wanted.failure(error.str()), remedy[0].lower() + remedy[1:]
                )
                continue
            allowed.append(name)
            if lacking := wanted.lacking(accepted):
                yield Finding("note", lacking)
    if allowed:
        names = f"{listed(allowed, 9)}; replicas: {replicas}"
        yield Finding("ok", f"the worker may create the missing topics: {names}")
        if replicas == 1 < _brokers(cluster, topics.sources[0]):
            text = "the new topics would have one replica, and be lost with their broker"
            yield Finding("warning", text, "raise kafka.replication_factor")


def check_replicas(
    cluster: Cluster, name: str, settings: Settings, written: bool
) -> Iterator[Finding]:
    """`settings` is empty if they may not be read."""
    partitions = cluster.layout([name]).get(name, [])
    replicas = min((len(p.replicas) for p in partitions), default=0)
    needed = int(settings.get(IN_SYNC, 1))
    if leaderless := [p.id for p in partitions if p.leader < 0]:
        text = f"{name!r} has no leader for partition {listed(leaderless)}"
        yield Finding("problem", text, "bring its brokers back")
    elif behind := [p for p in partitions if len(p.isrs) < len(p.replicas)]:
        fewest = min(len(p.isrs) for p in behind)
        text = f"{name!r} has {fewest} of {replicas} replicas in sync"
        text += f" (partition {listed(p.id for p in behind)})"
        stops = fewest < min(needed, replicas)
        text += f", and takes no records with fewer than {needed}" * stops
        yield Finding("problem" if stops else "warning", text, "bring its brokers back")
    if not written:
        return
    if replicas < (wanted := cluster.replication()):
        yield Finding("warning", few_replicas(name, replicas, wanted), ADD_REPLICAS)
    elif replicas < needed:
        text = f"{name!r} has a replication factor of {replicas}, below its {IN_SYNC}"
        yield Finding("warning", text, f"give it {needed} replicas: brokers may refuse to write")
    elif replicas == 1 < _brokers(cluster, name):
        text = f"{name!r} has one replica, and is lost with its broker"
        yield Finding("warning", text, f"{ADD_REPLICAS}, and set kafka.replication_factor")
    elif settings and replicas >= 3 and needed in (1, replicas):
        harm = "lose committed records" if needed == 1 else "stop all output"
        text = f"{name!r} has {IN_SYNC}={needed}, so one lost broker can {harm}"
        yield Finding("warning", text, "set it to 2")


def _brokers(cluster: Cluster, name: str) -> int:
    def ask() -> Any:
        timeout_s = cluster.clients.config.kafka.connect_timeout_s
        return cluster.admin.list_topics(name, timeout=timeout_s)

    return len(cluster.ask("list its brokers", ask).brokers)
