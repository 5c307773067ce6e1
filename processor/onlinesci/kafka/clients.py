"""librdkafka clients, with the settings that correctness needs and those that speed wants."""

import logging
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, libversion
from confluent_kafka.admin import AdminClient

from onlinesci import limits
from onlinesci.config import Config
from onlinesci.errors import InputError, OnlineSCIError
from onlinesci.kafka.auth import Tokens, without_tokens
from onlinesci.monitoring import logs

Client = TypeVar("Client")

# Before it, `consume()` moves `position()` past an end-of-partition event, and records are skipped.
_LEAST_LIBRDKAFKA = (2, 13, 2)

# Exactly-once and the join rest on these, so `[kafka.client]` may not change them.
_RESERVED = (
    "group.id", "group.protocol", "partition.assignment.strategy", "isolation.level",
    "enable.auto.commit", "enable.partition.eof", "transactional.id", "enable.idempotence",
)  # fmt: skip

REQUEST_TIMEOUT_MS = 5000
_COMMON = {
    "client.id": "onlinesci",
    # A transaction begun right after a commit is told to retry: 110 ms a commit at the default.
    "retry.backoff.ms": 2,
    "reconnect.backoff.max.ms": 2000,
    "socket.nagle.disable": True,
    "allow.auto.create.topics": False,
    # At the defaults, a client stays on a frozen broker for over a minute.
    "socket.timeout.ms": REQUEST_TIMEOUT_MS,
    "socket.connection.setup.timeout.ms": 3000,
    "topic.metadata.refresh.interval.ms": 3000,
    "metadata.max.age.ms": 900_000,  # or three refreshes, after which an outage forgets the topics
}
_CONSUMER = {
    "session.timeout.ms": 8000,  # how long a killed worker's partitions stay idle
    "heartbeat.interval.ms": 250,  # a rebalance pauses all until the last has heard of it
    "fetch.wait.max.ms": 100,
    "fetch.queue.backoff.ms": 5,  # a full queue would otherwise stop fetching for a second
    "fetch.error.backoff.ms": 100,
    "queued.min.messages": 50_000,
    "queued.max.messages.kbytes": 16_384,
}
_PRODUCER = {
    "partitioner": "murmur2_random",  # as Java's producer and Kafka Streams
    "linger.ms": 5,
    "request.timeout.ms": REQUEST_TIMEOUT_MS,
    "enable.sparse.connections": False,  # or a new producer may idle 500 ms before it can start
    "message.max.bytes": 2 * limits.RECORD_BYTES,
    "batch.size": 500_000,
    "queue.buffering.max.kbytes": 65_536,
    "delivery.report.only.error": False,
}
TRANSACTION_TIMEOUT_MS = 30_000
# A commit flushes, so a long linger adds no wait, and each partition gets one request.
_TRANSACTIONAL = {"transaction.timeout.ms": TRANSACTION_TIMEOUT_MS, "linger.ms": 50}


def _check_library() -> None:
    """The library that is loaded counts: a build from source links the system's own."""
    name, number = libversion()
    if tuple(number.to_bytes(4)[:3]) < _LEAST_LIBRDKAFKA:
        least = ".".join(map(str, _LEAST_LIBRDKAFKA))
        raise OnlineSCIError(
            f"librdkafka {name} would skip records without a word, and {least} or later is "
            f"needed: pip install --upgrade 'confluent-kafka>={least}'"
        )


class Clients:
    """Makes the clients of one configuration, and remembers the last failure that any reported."""

    def __init__(self, config: Config) -> None:
        _check_library()
        self.config = config
        self.last_failure = ""
        self.batch_bytes = 2 * limits.RECORD_BYTES  # `max.message.bytes` limits a whole batch
        logs.remember_secrets(config)
        for key in _RESERVED:
            if key in config.kafka.client:
                hint = ": use kafka.group_id" if key == "group.id" else ""
                raise InputError(f"kafka.client may not set {key}, which OnlineSCI sets{hint}")
        self._tokens = Tokens(config.kafka) if config.kafka.token_source else None
        self._logger = logging.Logger("librdkafka")
        self._logger.addHandler(_Relay(self))

    def admin(self) -> AdminClient:
        return self._make(AdminClient, {}, {})

    def member(self) -> Consumer:
        """A member of the group. Only `range` keeps partition n of two topics together."""
        protocol = {"group.protocol": "classic", "partition.assignment.strategy": "range"}
        return self._make(Consumer, _CONSUMER, self._consuming() | protocol)

    def reader(self, isolation: str = "read_committed") -> Consumer:
        """Reads the partitions that it is given. It joins no group and commits nothing."""
        fixed = {
            "isolation.level": isolation,
            "enable.partition.eof": True,
            "enable.auto.offset.store": False,
            "auto.offset.reset": "error",  # a record that retention has removed is never skipped
        }
        return self._make(Consumer, _CONSUMER, self._consuming() | fixed)

    def producer(self, transactional_id: str | None = None) -> Producer:
        if transactional_id is None:
            return self._make(Producer, _PRODUCER, {"enable.idempotence": True})
        defaults = _PRODUCER | _TRANSACTIONAL
        return self._make(Producer, defaults, {"transactional.id": transactional_id})

    def _consuming(self) -> dict[str, Any]:
        return {
            "group.id": self.config.kafka.group_id,
            "enable.auto.commit": False,
            "isolation.level": "read_committed",
        }

    def _make(self, kind: type[Client], defaults: dict[str, Any], fixed: dict[str, Any]) -> Client:
        kafka = self.config.kafka
        settings = {"bootstrap.servers": kafka.bootstrap_servers} | _COMMON | defaults
        if self._tokens is not None:
            self._tokens.get()  # a client would wait 10 s for it, and then not say why
            settings |= self._tokens.settings | {"oauth_cb": self._tokens.serve}
        settings |= kafka.client | fixed | {"logger": self._logger}
        try:
            if "batch.size" in defaults:
                settings["batch.size"] = min(int(str(settings["batch.size"])), self.batch_bytes)
            return kind(settings)  # type: ignore[call-arg]
        except (KafkaException, ValueError, TypeError) as error:
            raise InputError(f"kafka.client: {describe(error)}") from None


class _Relay(logging.Handler):
    """librdkafka's own log lines, which arrive as (facility, client, text)."""

    def __init__(self, clients: Clients) -> None:
        super().__init__()
        self._clients = clients

    def emit(self, record: logging.LogRecord) -> None:
        args = record.args if isinstance(record.args, tuple) else ("", "", record.getMessage())
        facility, text = str(args[0]), str(args[-1]).partition("]: ")[2] or str(args[-1])
        text = without_tokens(text)
        if facility == "FAIL":
            self._clients.last_failure = text
        # `[kafka.client]` goes to producers and consumers alike, and each warns of the other's.
        if facility == "CONFWARN" or record.levelno == logging.INFO:
            return
        if record.levelno < logging.INFO:
            logging.getLogger("onlinesci").debug("%s %s", facility, text)
        elif logs.is_configured():
            logs.throttled(f"librdkafka {facility}", "the Kafka client reports", detail=text)


def error_of(exception: KafkaException) -> KafkaError:
    error: KafkaError = exception.args[0]
    return error


def describe(exception: Exception) -> str:
    first = exception.args[0] if exception.args else exception
    return without_tokens(logs.scrub(first.str() if isinstance(first, KafkaError) else str(first)))
