"""Questions that a running worker asks without stopping for long: which topics, which brokers."""

import time
from concurrent.futures import Future, wait
from typing import Any

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import ConfigResource, ResourceType

from onlinesci.kafka.clients import error_of
from onlinesci.kafka.cluster import Cluster
from onlinesci.kafka.scan import OffsetGoneError
from onlinesci.monitoring import logs

_FRESH_S = 0.25  # only a script deletes a topic, makes it again and fills it sooner
_PATIENCE_S = 2.0  # for a broker that is only busy
_BRIEF_S, _WARY_S = 0.25, 30.0  # the patience once that has run out, and for how long
_PROBE_S = 3.0
_EMBEDDED = "mockCluster"  # the demo's broker, which describes no topic
_SILENT = KafkaError._TIMED_OUT, KafkaError._TIMED_OUT_QUEUE, KafkaError._TRANSPORT


def topic_ids(cluster: Cluster, names: tuple[str, str]) -> tuple[str, str]:
    """A topic that is made again has a new id. Empty where the broker keeps none."""

    def ask() -> tuple[str, str]:
        if (cluster.admin.list_topics(names[0], _PROBE_S).cluster_id or "").startswith(_EMBEDDED):
            return "", ""
        answers = _describe(cluster, names)
        return _id_of(answers[names[0]]), _id_of(answers[names[1]])

    return cluster.ask(f"describe the topic {names[0]!r}", ask)


def is_recreated(before: str, now: str) -> bool:
    return bool(before and now and before != now)


class InputWatch:
    """The client reads on in a recreated topic from the old offset, and says nothing."""

    def __init__(self, cluster: Cluster, names: tuple[str, str], ids: tuple[str, str]) -> None:
        self._cluster = cluster
        self._names = names
        self._ids = dict(zip(names, ids, strict=True))
        self._answers: dict[str, Future[Any]] = {}
        self._asked_s = self._wary_until_s = 0.0

    def check(self) -> None:
        """Call before each commit. A broker that seems frozen is heard at a later call."""
        if not any(self._ids.values()):
            return
        self._hear()
        if not self._answers and time.monotonic() - self._asked_s > _FRESH_S:
            self._asked_s = time.monotonic()
            self._answers = _describe(self._cluster, self._names)
            patience_s = _BRIEF_S if self._asked_s < self._wary_until_s else _PATIENCE_S
            if wait(self._answers.values(), patience_s).not_done:
                self._wary_until_s = time.monotonic() + _WARY_S
            self._hear()

    def _hear(self) -> None:
        for name in [name for name, answer in self._answers.items() if answer.done()]:
            answer = self._answers.pop(name)
            if not answer.exception() and is_recreated(self._ids[name], _id_of(answer)):
                raise OffsetGoneError(f"the topic {name!r} was deleted and made again")


class BrokerWatch:
    """A request times out on a healthy leader that waits for a frozen follower, so ask each."""

    def __init__(self, cluster: Cluster, topic: str) -> None:
        self._admin = cluster.admin
        found = cluster.ask("list the brokers", self._admin.list_topics, topic, _PROBE_S)
        self._addresses = {n: f"{one.host}:{one.port}" for n, one in found.brokers.items()}
        self._answers: dict[int, Future[Any]] = {}

    def name_the_silent(self) -> None:
        """In the log, once they have had their time."""
        for number, address in self._addresses.items():
            if number in self._answers and not self._answers[number].done():
                continue

            def hear(answer: Future[Any], number: int = number, address: str = address) -> None:
                error = answer.exception()
                if isinstance(error, KafkaException) and error_of(error).code() in _SILENT:
                    text = "a broker does not answer"
                    logs.throttled(f"broker {number}", text, broker=number, address=address)

            resource = ConfigResource(ResourceType.BROKER, str(number))
            answer = self._admin.describe_configs([resource], request_timeout=_PROBE_S)[resource]
            answer.add_done_callback(hear)
            self._answers[number] = answer


def _describe(cluster: Cluster, names: tuple[str, str]) -> dict[str, Future[Any]]:
    topics = TopicCollection(list(dict.fromkeys(names)))
    return dict(cluster.admin.describe_topics(topics, request_timeout=_PROBE_S))


def _id_of(answer: Future[Any]) -> str:
    found = answer.result().topic_id
    known = found and (found.get_most_significant_bits() or found.get_least_significant_bits())
    return str(found) if known else ""
