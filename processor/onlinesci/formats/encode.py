"""Prediction sets and outcomes as the bytes of a message."""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any

import msgspec

from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.registry import open_client
from onlinesci.formats.schemas import ADDED, added_to, avro_schema, json_schema
from onlinesci.records import Outcome, PredictionSet

_as_json = msgspec.json.Encoder().encode


class Encoders:
    """Registers the schemas now, so that no transaction ever waits for the registry.

    A message is framed with the earliest version of its schema that holds it.
    """

    def __init__(self, config: Config, output: str, outcomes: str | None) -> None:
        self._config = config
        self._registry = open_client(config)
        self.sets: Callable[[PredictionSet], bytes] = self._encoder(output, "prediction-set")
        self.outcomes: Callable[[Outcome], bytes] = self._encoder(outcomes, "outcome")

    def _encoder(self, topic: str | None, message: str) -> Callable[[Any], bytes]:
        registry, is_avro = self._registry, self._config.format.output == "avro"
        if self._config.format.output == "json" or registry is None or topic is None:
            return _as_json

        @cache
        def framed(version: int) -> Callable[[Any], bytes]:
            if version:
                framed(version - 1)  # a subject's versions must be registered in order
            schema = (avro_schema if is_avro else json_schema)(message, version)
            number = registry.register(f"{topic}-value", "AVRO" if is_avro else "JSON", schema)
            frame = b"\0" + number.to_bytes(4)
            if is_avro:
                from onlinesci.formats import avro

                return avro.writer(schema, frame)
            return lambda struct: frame + _as_json(struct)

        added = list(enumerate(added_to(message), 1))
        framed(0)
        # State from an earlier release may never need a later version, or the right to add it.
        with contextlib.suppress(OnlineSCIError):
            framed(max((n for n, name in added if ADDED[name](self._config)), default=0))

        def encode(struct: Any) -> bytes:
            for version, name in reversed(added):
                if getattr(struct, name) is not None:
                    return framed(version)(struct)
            return framed(0)(struct)

        return encode
