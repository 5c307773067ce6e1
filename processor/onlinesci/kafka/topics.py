"""The topics of a deployment: their names, and making sure that they are fit for use."""

import re
from dataclasses import dataclass

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import InputError
from onlinesci.kafka.cluster import Cluster

SIDES = ("covariates", "labels")


@dataclass(frozen=True)
class Topics:
    sources: tuple[str, str]  # the covariates and the labels, as their producers write them
    inputs: tuple[str, str]  # as the engine reads them: the same, unless they are repartitioned
    output: str
    dead_letters: str
    outcomes: str | None
    state: str
    journal: str

    @property
    def read(self) -> dict[str, str]:
        """Each input's side, by its name. One topic that has both counts as the covariates."""
        return dict(zip(dict.fromkeys(self.inputs), SIDES, strict=False))


def group_prefix(config: Config) -> str:
    return re.sub(r"[^\w.-]", "-", config.kafka.group_id, flags=re.ASCII)


def topics_of(config: Config) -> Topics:
    given = config.topics
    group = group_prefix(config)
    sources = given.covariates, given.labels
    internal = f"{group}-covariates-by-id", f"{group}-labels-by-id"
    if config.one_topic:
        internal = internal[0], internal[0]
    topics = Topics(
        sources,
        internal if config.join.repartition else sources,
        given.output,
        given.dead_letters or f"{group}-dead-letters",
        given.outcomes,
        given.state or f"{group}-state",
        given.journal or f"{group}-journal",
    )
    own = topics.output, topics.dead_letters, topics.state, topics.journal
    names = [*dict.fromkeys(sources), *own]
    for name in names + ([given.outcomes] if given.outcomes else []):
        check_topic_name(name)
        if names.count(name) + (name == given.outcomes) > 1:
            raise InputError(f"the topic {name!r} has two roles under [topics]; each needs its own")
    return topics


def check_topic_name(name: str) -> None:
    if not re.fullmatch(r"[\w.-]{1,249}", name, flags=re.ASCII):
        raise InputError(f"{name!r} is not a topic name: use letters, digits, '.', '_' and '-'")


def source_partitions(cluster: Cluster, topics: tuple[str, str]) -> tuple[int, int]:
    found = cluster.partitions(list(topics))
    for side, name in zip(SIDES, topics, strict=True):
        if name not in found:
            raise InputError(
                f"the topic {name!r} (topics.{side}) does not exist on {cluster.address}: "
                "create it, or correct its name"
            )
    return found[topics[0]], found[topics[1]]


def input_partitions(cluster: Cluster, topics: Topics) -> int:
    """How many partitions each input has. A label can only join within one."""
    covariates, labels = source_partitions(cluster, topics.inputs)
    if covariates != labels:
        raise InputError(
            f"{topics.inputs[0]!r} has {covariates} partitions and {topics.inputs[1]!r} has "
            f"{labels}: the join needs equal partition counts, or join.repartition = true"
        )
    return covariates


def own_topics(topics: Topics) -> dict[str, dict[str, str]]:
    """What the worker writes to, with the settings that it asks for."""
    wanted: dict[str, dict[str, str]] = {
        topics.output: {},
        topics.dead_letters: {"max.message.bytes": str(2 * limits.RECORD_BYTES)},
        topics.state: {"cleanup.policy": "compact", "segment.bytes": str(128 * 1024 * 1024)},
        topics.journal: {},
    }
    if topics.outcomes:
        wanted[topics.outcomes] = {}
    return wanted


def ensure_own_topics(cluster: Cluster, topics: Topics, partitions: int) -> None:
    """Create what the worker writes to, if it is missing."""
    found = cluster.ensure(own_topics(topics), partitions)
    for name in (topics.state, topics.journal):
        if found[name] < partitions:
            cluster.grow(name, partitions)
    check_keeps_checkpoints(topics.state, cluster.settings(topics.state))


def check_keeps_checkpoints(name: str, settings: dict[str, str]) -> None:
    deletes = "delete" in settings.get("cleanup.policy", "")
    if deletes and (settings["retention.ms"], settings["retention.bytes"]) != ("-1", "-1"):
        raise InputError(
            f"retention would delete checkpoints from {name!r}: set its cleanup.policy to compact"
        )
