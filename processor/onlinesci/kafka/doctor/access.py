"""Whether the brokers answer, and what they allow."""

import contextlib
from collections.abc import Iterator
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection

from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import error_of
from onlinesci.kafka.cluster import DENIED, Cluster
from onlinesci.kafka.doctor.findings import Finding
from onlinesci.kafka.repartition.layout import copier_config, progress_topic
from onlinesci.kafka.topics import Topics, topics_of

_READ, _WRITE = ("READ",), ("WRITE",)
_MANUAL = "docs/deployment.md lists the ACLs"
_ACLS = f"grant it; {_MANUAL}"


def check_connection(cluster: Cluster) -> Finding:
    config = cluster.clients.config

    def ask() -> Any:
        timeout_s = config.kafka.connect_timeout_s
        return cluster.admin.list_topics(config.topics.covariates, timeout=timeout_s)

    brokers = len(cluster.ask("list its brokers", ask).brokers)
    return Finding("ok", f"Kafka at {cluster.address} answers; brokers: {brokers}")


def connection_remedy(failure: str) -> str:
    if "authentication" in failure.lower():
        return (
            "check sasl.mechanism, sasl.username and sasl.password under [kafka.client], "
            "or kafka.token_source"
        )
    if "certificate" in failure:
        return "set ssl.ca.location under [kafka.client], and use a name that the certificate has"
    return "check kafka.bootstrap_servers, and security.protocol under [kafka.client]"


def check_permissions(cluster: Cluster, topics: Topics) -> Iterator[Finding]:
    """The brokers say what a client may do to a topic or a group, without its being tried."""
    config = cluster.clients.config
    needs: dict[str, tuple[str, ...]] = dict.fromkeys(topics.sources, _READ)
    written = topics.output, topics.dead_letters, topics.outcomes, topics.journal
    needs |= dict.fromkeys(filter(None, written), _WRITE)
    needs[topics.state] = _READ + _WRITE
    groups = [config.kafka.group_id]
    if config.join.repartition:
        needs |= dict.fromkeys([*topics.inputs, progress_topic(topics)], _READ + _WRITE)
        groups.append(copier_config(config).kafka.group_id)

    problems = []
    for kind, name in [*(("topic", name) for name in needs), *(("group", g) for g in groups)]:
        allowed = cluster.ask(f"describe the {kind} {name!r}", _allowed, cluster, kind, name)
        if allowed is None:
            continue
        wanted = needs[name] if kind == "topic" else _READ
        if lacking := [operation.title() for operation in wanted if operation not in allowed]:
            text = f"this user lacks {' and '.join(lacking)} on the {kind} {name!r}"
            problems.append(Finding("problem", text, _ACLS))
    yield from problems
    if not problems:
        yield Finding("ok", "this user may use the group and the topics that exist")
    secured = any(key.startswith(("sasl.", "ssl.")) for key in config.kafka.client)
    if secured or config.kafka.token_source:
        yield Finding(
            "note",
            f"Write on the transactional ids '{config.kafka.group_id}-*' was not checked: "
            "trying one would interrupt a running worker",
        )


@contextlib.contextmanager
def naming_denials(cluster: Cluster) -> Iterator[None]:
    """A transaction that is refused does not say which topic refused it: add what is lacking."""
    try:
        yield
    except OnlineSCIError as error:
        if "authorization failed" not in str(error).lower():
            raise
        lacking = []
        with contextlib.suppress(OnlineSCIError):
            found = check_permissions(cluster, topics_of(cluster.clients.config))
            lacking = [finding.text for finding in found if finding.remedy == _ACLS]
        raise OnlineSCIError("; ".join([str(error), *lacking, _MANUAL])) from None


def _allowed(cluster: Cluster, kind: str, name: str) -> set[str] | None:
    """The operations allowed, or `None` for a topic that does not exist."""
    timeout_s = cluster.clients.config.kafka.connect_timeout_s
    try:
        if kind == "topic":
            found = cluster.admin.describe_topics(
                TopicCollection([name]),
                include_authorized_operations=True,
                request_timeout=timeout_s,
            )[name].result()
        else:
            found = cluster.group(name, include_authorized_operations=True)
    except KafkaException as error:
        code = error_of(error).code()
        if code in DENIED:
            return set()
        if code == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return None
        raise
    operations = found.authorized_operations if found else None
    # Where the broker does not say, nothing is known to be lacking.
    return {*_READ, *_WRITE} if operations is None else {op.name for op in operations}
