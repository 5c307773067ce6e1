"""Producing outside a transaction, with every failure noticed."""

import time
from typing import Any

from confluent_kafka import KafkaException

from onlinesci.errors import OnlineSCIError
from onlinesci.kafka.clients import Clients, describe

_FLUSH_S = 60.0


class Sender:
    def __init__(self, clients: Clients) -> None:
        self._producer = clients.producer()
        self._failure: str | None = None

    def send(self, topic: str, value: bytes, key: bytes | None, **options: Any) -> None:
        while True:
            try:
                self._producer.produce(topic, value, key, on_delivery=self._told, **options)
                return
            except BufferError:
                self.finish()
            except KafkaException as error:
                raise OnlineSCIError(f"cannot write to {topic!r}: {describe(error)}") from None

    def wait(self, seconds: float) -> None:
        time.sleep(seconds)
        self._producer.poll(0)
        self._check(0)

    def finish(self) -> None:
        self._check(self._producer.flush(_FLUSH_S))

    def _told(self, error: Any, message: Any) -> None:
        if error is not None and self._failure is None:
            self._failure = f"{message.topic()!r} refused a record: {error.str()}"

    def _check(self, unsent: int) -> None:
        if self._failure or unsent:
            self._producer.purge()
            cause = self._failure or f"{unsent} records were not acknowledged in {_FLUSH_S:g} s"
            raise OnlineSCIError(f"only part of the records were written: {cause}")
