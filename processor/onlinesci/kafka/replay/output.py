"""Sending a replay's sets to a topic that the live deployment has no part in."""

from onlinesci.engine.effects import Effects
from onlinesci.errors import InputError
from onlinesci.formats.encode import Encoders
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.sender import Sender
from onlinesci.kafka.topics import check_topic_name, topics_of


class OutputTopic:
    def __init__(self, cluster: Cluster, name: str, partitions: int) -> None:
        config = cluster.clients.config
        topics = topics_of(config)
        live = topics.output, topics.outcomes, topics.dead_letters, topics.state, topics.journal
        if name in (*topics.sources, *topics.inputs, *live):
            raise InputError(
                f"--output-topic {name!r} belongs to the live deployment: name another"
            )
        check_topic_name(name)
        cluster.ensure({name: {}}, partitions)
        self._name = name
        self._encoders = Encoders(config, name, None)
        self._sender = Sender(cluster.clients)

    def emit(self, effects: Effects) -> None:
        encode, own_key = self._encoders.sets, self._encoders.set_key
        for made, record in zip(effects.sets, effects.sources, strict=True):
            key = record.key() if own_key is None else own_key(made)
            self._sender.send(self._name, encode(made), key)
        self._sender.wait(0)

    def finish(self) -> None:
        self._sender.finish()
