"""`onlinesci doctor`: what would keep a worker from running, or from joining. It only reads."""

from collections.abc import Iterator

from onlinesci.engine.setup import Setup
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.registry import open_client, open_registry
from onlinesci.formats.rows import make_setup
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.doctor import access, connect, fields, join, replicas, settings
from onlinesci.kafka.doctor.findings import Finding
from onlinesci.kafka.doctor.sample import take_samples
from onlinesci.kafka.topics import source_partitions, topics_of

__all__ = ["Finding", "examine"]


def examine(cluster: Cluster, records: int, setup: Setup | None = None) -> Iterator[Finding]:
    """The findings, as they are made. `records` is how many covariates to sample."""
    config = cluster.clients.config
    topics = topics_of(config)
    registry = open_client(config)

    def check_registry() -> Iterator[Finding]:
        if registry is not None:
            registry.check()
            yield Finding("ok", f"the Schema Registry at {registry.address} answers")

    def check_records() -> Iterator[Finding]:
        counts = source_partitions(cluster, topics.sources)
        own = setup or make_setup(config)
        covariates, labels = take_samples(cluster, own, open_registry(config), counts, records)
        for sample in (covariates, labels):
            yield from fields.check_fields(config, sample)
        yield from join.check_join(config, covariates, labels)
        yield from connect.check_defaults(cluster, labels.partitions)

    try:
        yield access.check_connection(cluster)
    except OnlineSCIError as error:
        yield Finding("problem", str(error), access.connection_remedy(str(error)))
        return
    said = set()
    for check in (
        check_registry(),
        access.check_permissions(cluster, topics),
        replicas.check_creation(cluster, topics),
        settings.check_partitions(cluster, topics),
        settings.check_settings(cluster, topics),
        settings.check_transactions(cluster, topics),
        check_records(),
    ):
        try:
            yield from check
        except OnlineSCIError as error:
            if str(error) not in said:  # one cause can stop several checks
                said.add(str(error))
                yield Finding("problem", str(error))
