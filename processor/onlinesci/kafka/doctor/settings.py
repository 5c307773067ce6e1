"""The partition counts, the settings and the open transactions of the topics."""

from collections.abc import Iterator

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.kafka import holdups
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.doctor.findings import Finding, duration, listed
from onlinesci.kafka.repartition.layout import progress_topic
from onlinesci.kafka.repartition.progress import source_places
from onlinesci.kafka.topics import Topics, input_partitions, source_partitions

Settings = dict[str, str]


def check_partitions(cluster: Cluster, topics: Topics) -> Iterator[Finding]:
    covariates, labels = source_partitions(cluster, topics.sources)
    counts = f"{topics.sources[0]!r} has {covariates} partitions and {topics.sources[1]!r} {labels}"
    config = cluster.clients.config
    if config.one_topic:
        yield Finding("ok", f"{topics.sources[0]!r} has both inputs; partitions: {covariates}")
    elif config.join.repartition:
        if len(cluster.partitions(list(topics.inputs))) == 2:
            input_partitions(cluster, topics)
        yield Finding("ok", f"{counts}; both are repartitioned by event id")
    elif covariates != labels:
        text = f"{counts}, and a label can only join within one partition"
        yield Finding("problem", text, "set join.repartition = true")
    else:
        yield Finding("ok", f"both inputs have the same number of partitions: {covariates}")


def check_transactions(cluster: Cluster, topics: Topics) -> Iterator[Finding]:
    stuck = holdups.stuck(cluster, source_places(cluster, topics))
    for name in dict.fromkeys(name for name, _ in stuck):
        own = {number: ends for (topic, number), ends in stuck.items() if topic == name}
        count = sum(high - stable for stable, high in own.values())
        yield Finding(
            "warning",
            f"an open transaction holds back up to {count:,} records of {name!r} (partition "
            f"{listed(own)}): until it ends they cannot be read, and events wait for them",
            holdups.REMEDY,
        )


def check_settings(cluster: Cluster, topics: Topics) -> Iterator[Finding]:
    config = cluster.clients.config
    roles = {topics.state: "state", topics.journal: "journal", topics.output: "output"}
    roles[topics.dead_letters] = "dead letters"
    if topics.outcomes:
        roles[topics.outcomes] = "outcomes"
    if config.join.repartition:
        roles |= dict.fromkeys(topics.inputs, "copy") | {progress_topic(topics): "progress"}
    roles |= dict.fromkeys(topics.sources, "source")
    found = {name: cluster.settings(name) for name in cluster.partitions(list(roles))}
    faults: list[Finding] = []
    for name, settings in found.items():
        if settings:
            faults += _check_topic(config, name, roles[name], settings)
            if roles[name] != "source":
                faults += _check_replicas(cluster, name, settings)
    yield from faults
    if hidden := [name for name, settings in found.items() if not settings]:
        text = f"the settings of {listed(hidden, 9)} were not checked"
        yield Finding("note", text, "grant DescribeConfigs on them")
    elif found and not faults:
        yield Finding("ok", "the topics' retention, compaction and replication fit")


def _check_topic(config: Config, name: str, role: str, settings: Settings) -> Iterator[Finding]:
    policy = settings.get("cleanup.policy", "")
    kept_ms, kept_bytes = (int(settings.get(f"retention.{k}", -1)) for k in ("ms", "bytes"))
    deletes = "delete" in policy and (kept_ms, kept_bytes) != (-1, -1)
    if role in ("state", "progress"):
        remedy = "set its cleanup.policy to compact"
        if deletes:
            yield Finding("problem", f"retention would delete checkpoints from {name!r}", remedy)
        elif "compact" not in policy:
            yield Finding("warning", f"{name!r} is not compacted, and grows for ever", remedy)
    elif "compact" in policy and role != "outcomes":
        text = f"{name!r} is compacted: of the records that share a key, only the last is kept"
        remedy = "set its cleanup.policy to delete"
        if role in ("source", "output"):
            yield Finding("warning", text, f"{remedy}, unless each event has a key of its own")
        else:
            yield Finding("problem", text, remedy)
    timeout_ms = config.join.label_timeout_ms
    if role in ("source", "copy") and deletes and 0 <= kept_ms < timeout_ms:
        yield Finding(
            "warning",
            f"{name!r} keeps records for {duration(kept_ms)}, less than join.label_timeout "
            f"({duration(timeout_ms)}): a first run or a replay misses events whose label is "
            "still to come, and a longer stop loses records",
            f"set its retention.ms to at least {timeout_ms}, or shorten join.label_timeout",
        )
    if role == "copy" and settings.get("message.timestamp.type") == "LogAppendTime":
        text = f"{name!r} replaces the timestamps that the join goes by"
        yield Finding("problem", text, "set its message.timestamp.type to CreateTime")
    least = limits.CHUNK_BYTES + 4096
    if role in ("state", "journal") and int(settings.get("max.message.bytes", least)) < least:
        text = f"{name!r} would refuse a chunk of a large checkpoint"
        yield Finding("problem", text, f"set its max.message.bytes to at least {least}")


def _check_replicas(cluster: Cluster, name: str, settings: Settings) -> Iterator[Finding]:
    timeout_s = cluster.clients.config.kafka.connect_timeout_s
    found = cluster.ask(
        f"describe the topic {name!r}", lambda: cluster.admin.list_topics(name, timeout=timeout_s)
    )
    replicas = min((len(p.replicas) for p in found.topics[name].partitions.values()), default=0)
    needed = int(settings.get("min.insync.replicas", 1))
    if replicas < needed:
        text = f"{name!r} has a replication factor of {replicas}, below its min.insync.replicas"
        yield Finding("warning", text, f"give it {needed} replicas: brokers may refuse to write")
    elif replicas == 1 < len(found.brokers):
        text = f"{name!r} has one replica, and is lost with its broker"
        yield Finding("warning", text, "add replicas, and set kafka.replication_factor")
