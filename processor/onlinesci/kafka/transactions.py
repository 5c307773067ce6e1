"""A transactional producer that fences whoever wrote for its partitions before.

A writer's transactional id is that of its lowest partition. Taking over a partition starts that
partition's id anew, which at once aborts any transaction that a dead or stalled writer left open,
where waiting for its timeout would hold up every `read_committed` reader.
"""

import copy
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition
from msgspec.structs import replace

from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import REQUEST_TIMEOUT_MS, Clients, describe, error_of
from onlinesci.kafka.cluster import DENIED
from onlinesci.monitoring import logs

_ATTEMPT_S = 2.0
_STUCK_ATTEMPTS = 3  # a call that takes this many times its timeout is given up
_HOPELESS = (
    *DENIED,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.INVALID_TIMESTAMP,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNSUPPORTED_FEATURE,
)


class AbortedError(OnlineSCIError):
    """A transaction failed, or may have: drop what is in memory, and restore the checkpoint."""


def overriding(clients: Clients, settings: dict[str, Any]) -> Clients:
    """The same clients, as if `[kafka.client]` had these settings too."""
    other, kafka = copy.copy(clients), clients.config.kafka
    other.config = replace(clients.config, kafka=replace(kafka, client=kafka.client | settings))
    return other


class Transactions:
    def __init__(
        self, clients: Clients, prefix: str, partitions: Iterable[int], waiting: Callable[[], None]
    ) -> None:
        """`waiting` is called while the broker does not answer, and raises to stop trying."""
        given = clients.config.kafka.client
        limit = str(given.get("transaction.timeout.ms", ""))
        if limit.isdigit() and int(limit) < REQUEST_TIMEOUT_MS and "socket.timeout.ms" not in given:
            clients = overriding(clients, {"socket.timeout.ms": limit})  # it may not be longer
        self._clients = clients
        self._prefix = prefix
        self._waiting = waiting
        self._id: str | None = None
        self.take(partitions)

    def take(self, partitions: Iterable[int]) -> None:
        """Write for these partitions from now on. A producer whose id stays the same is kept.

        If someone has taken that id meanwhile, the next commit fails.
        """
        own, *others = [f"{self._prefix}-{number}" for number in sorted(partitions)]
        with ThreadPoolExecutor(8) as pool:
            fenced = pool.map(self._fence, others)
            if own != self._id:
                self.producer, self._id = self._start(own), own
            list(fenced)

    def commit(
        self, write: Callable[[], None], offsets: Callable[[], list[TopicPartition]], group: Any
    ) -> None:
        """Write, and commit the records with the offsets, or raise `AbortedError`.

        The records reach the brokers before the offsets do. The coordinator refuses offsets from a
        member of a past generation, so any transaction that can still commit is one that the
        partition's next owner sees, and waits for, when it restores.
        """
        producer = self.producer
        try:
            producer.begin_transaction()
            write()
            while producer.flush(_ATTEMPT_S):
                logs.throttled("broker", "waiting for the broker", detail="records are unsent")
                self._waiting()
            self._persist(self._send_offsets, offsets(), group)
            self._persist(producer.commit_transaction)
        except KafkaException as error:
            self._abort()
            raise _verdict("a transaction failed", error) from None
        except SystemError as error:
            # The client raises a fatal error from one callback, and trips over it in the next.
            self._abort()
            cause = error.__cause__
            if isinstance(cause, KafkaException):
                raise _verdict("a transaction failed", cause) from None
            raise AbortedError(f"a transaction failed: {cause or error}") from None
        except BaseException:
            self._abort()
            raise

    def send(
        self, topic: str, value: bytes | None, key: bytes | None, *more: Any, **named: Any
    ) -> None:
        """`produce`, waiting for room in the client's queue."""
        while True:
            try:
                return self.producer.produce(topic, value, key, *more, **named)
            except BufferError:
                if self.producer.flush(_ATTEMPT_S):
                    self._waiting()

    def send_all(self, topic: str, values: Iterable[bytes], keys: Iterable[bytes | None]) -> None:
        """`send` for each value and its key, at two thirds of the cost."""
        produce = self.producer.produce
        for value, key in zip(values, keys, strict=True):
            try:
                produce(topic, value, key)
            except BufferError:
                self.send(topic, value, key)

    def _send_offsets(self, *arguments: Any) -> None:
        """In a thread that can be left behind.

        If the group's coordinator restarts meanwhile, librdkafka ignores the timeout and may never
        return (confluentinc/librdkafka#5456). Nobody commits the transaction that is left.
        """
        sent: Future[None] = Future()

        def send() -> None:
            try:
                self.producer.send_offsets_to_transaction(*arguments)
                sent.set_result(None)
            except Exception as error:
                sent.set_exception(error)

        threading.Thread(target=send, daemon=True).start()
        for _ in range(_STUCK_ATTEMPTS):
            if wait([sent], _ATTEMPT_S).done:
                try:
                    return sent.result()
                finally:
                    del sent  # through a failure's traceback, it would keep the producer alive
            self._waiting()
        raise AbortedError("a transaction failed: the group's coordinator did not answer")

    def _abort(self) -> None:
        try:
            self.producer.abort_transaction(_ATTEMPT_S)
        except (KafkaException, SystemError):
            self.producer.purge()  # the next writer's fence aborts it

    def _start(self, transactional_id: str) -> Producer:
        producer = self._clients.producer(transactional_id)
        try:
            self._persist(producer.init_transactions)
        except KafkaException as error:
            raise _verdict(f"cannot use the transactional id {transactional_id!r}", error) from None
        return producer

    def _fence(self, transactional_id: str) -> None:
        self._start(transactional_id)

    def _persist(self, call: Callable[..., Any], *arguments: Any) -> None:
        """A call that timed out is still under way, and only repeating it tells how it ends."""
        while True:
            try:
                call(*arguments, _ATTEMPT_S)
                return
            except KafkaException as error:
                if not error_of(error).retriable():
                    raise
                logs.throttled("broker", "waiting for the broker", detail=describe(error))
                self._waiting()


def _verdict(what: str, error: KafkaException) -> OnlineSCIError:
    kind = OnlineSCIError if error_of(error).code() in _HOPELESS else AbortedError
    return kind(f"{what}: {describe(error)}")
