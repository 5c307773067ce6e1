"""The group and the topics that repartitioning adds to a deployment.

A copy is kept for its source's retention plus a week, or for ever if the source is compacted or its
settings cannot be read. The sources may gain partitions at any time.
"""

from msgspec.structs import replace

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.creation import Settings
from onlinesci.kafka.topics import Topics, source_partitions

_WEEK_MS = 7 * 86_400_000
_FUTURE = "message.timestamp.after.max.ms"


def copier_config(config: Config) -> Config:
    """The copiers have a consumer group and a transactional id of their own."""
    kafka = replace(config.kafka, group_id=f"{config.kafka.group_id}-repartition")
    return replace(config, kafka=kafka)


def progress_topic(topics: Topics) -> str:
    return topics.inputs[0].removesuffix("covariates-by-id") + "repartition-offsets"


def internal_topics(cluster: Cluster, topics: Topics) -> list[tuple[dict[str, Settings], int]]:
    """Settings and partitions. A copy is as large as the other, or as the larger source."""
    counts = source_partitions(cluster, topics.sources)
    found = cluster.partitions(list(topics.inputs))
    pairs = zip(topics.inputs, topics.sources, strict=True)
    copies = {name: _settings_of_copy(cluster.settings(source)) for name, source in pairs}
    compacted = {"cleanup.policy": "compact", "segment.bytes": str(16 * 1024 * 1024)}
    count = max(found.values(), default=max(counts))
    return [(copies, count), ({progress_topic(topics): compacted}, 1)]


def ensure_internal_topics(cluster: Cluster, topics: Topics) -> None:
    """Create those that are missing."""
    for settings, partitions in internal_topics(cluster, topics):
        cluster.ensure(settings, partitions)
    cluster.fit_batches(list(cluster.partitions([topics.dead_letters])))


def _settings_of_copy(source: dict[str, str]) -> dict[str, str]:
    """Copies keep their timestamps, by which retention goes, so they must outlast the source."""
    kept_ms = int(source["retention.ms"]) if "delete" in source.get("cleanup.policy", "") else -1
    settings = {
        "cleanup.policy": "delete",  # keys are the sources' own, and repeat
        "retention.ms": str(kept_ms + _WEEK_MS if 0 <= kept_ms < 2**62 else -1),
        "retention.bytes": "-1",
        "message.timestamp.type": "CreateTime",
        "max.message.bytes": str(2 * limits.RECORD_BYTES),
    }
    if _FUTURE in source:  # older brokers have no such limit, and refuse the name
        settings[_FUTURE] = str(2**63 - 1)
    return settings
