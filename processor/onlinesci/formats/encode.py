"""Prediction sets and outcomes as the bytes of a message."""

from collections.abc import Callable
from typing import Any

import msgspec

from onlinesci.config import Config
from onlinesci.formats.registry import open_client
from onlinesci.formats.schemas import avro_schema, json_schema
from onlinesci.records import Outcome, PredictionSet

_as_json = msgspec.json.Encoder().encode


class Encoders:
    """Registers the schemas now, so that no transaction ever waits for the registry."""

    def __init__(self, config: Config, output: str, outcomes: str | None) -> None:
        self._format = config.format.output
        self._registry = open_client(config)
        self.sets: Callable[[PredictionSet], bytes] = self._encoder(output, "prediction-set")
        self.outcomes: Callable[[Outcome], bytes] = self._encoder(outcomes, "outcome")

    def _encoder(self, topic: str | None, message: str) -> Callable[[Any], bytes]:
        if self._format == "json" or self._registry is None or topic is None:
            return _as_json
        is_avro = self._format == "avro"
        schema = avro_schema(message) if is_avro else json_schema(message)
        number = self._registry.register(f"{topic}-value", "AVRO" if is_avro else "JSON", schema)
        frame = b"\0" + number.to_bytes(4)
        if is_avro:
            from onlinesci.formats import avro

            return avro.writer(schema, frame)
        return lambda struct: frame + _as_json(struct)
