"""The partition counts, the settings and the open transactions of the topics."""

from collections.abc import Iterator

from onlinesci.config import Config
from onlinesci.kafka import holdups
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.creation import Settings
from onlinesci.kafka.doctor.findings import Finding, duration, listed
from onlinesci.kafka.doctor.replicas import check_replicas
from onlinesci.kafka.repartition.layout import progress_topic
from onlinesci.kafka.repartition.progress import source_places
from onlinesci.kafka.topics import Topics, input_partitions, source_partitions

_LEAST_BYTES = 16 * 1024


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
        faults += check_replicas(cluster, name, settings, written=roles[name] != "source")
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
    if role != "source" and int(settings.get("max.message.bytes", _LEAST_BYTES)) < _LEAST_BYTES:
        text = f"{name!r} could refuse a record, which would stop the worker"
        yield Finding("problem", text, f"set its max.message.bytes to at least {_LEAST_BYTES}")
