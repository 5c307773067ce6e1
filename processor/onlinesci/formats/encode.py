"""Prediction sets and outcomes as the bytes of a message."""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any

from onlinesci.config import Config
from onlinesci.errors import OnlineSCIError
from onlinesci.formats.codecs import output_codec
from onlinesci.formats.codecs.base import Write
from onlinesci.formats.flat import flat_writers
from onlinesci.formats.registry import open_client
from onlinesci.formats.schemas import ADDED, added_to
from onlinesci.records import Outcome, PredictionSet


class Encoders:
    """Registers the schemas now, so that no transaction ever waits for the registry.

    A message is framed with the earliest version of its schema that holds it.
    """

    sets: Callable[[PredictionSet], bytes]
    set_key: Callable[[PredictionSet], bytes] | None  # `None`: a set takes its covariate's key
    outcomes: Callable[[Outcome], bytes]
    outcome_key: Callable[[Outcome], bytes]

    def __init__(self, config: Config, output: str, outcomes: str | None) -> None:
        self._config = config
        self._registry = open_client(config)
        if config.format.layout == "flat":
            self.set_key, self.sets = flat_writers(config, self._registry, output, "prediction-set")
            self.outcome_key, self.outcomes = flat_writers(
                config, self._registry, outcomes, "outcome"
            )
        else:
            self.set_key, self.sets = None, self._encoder(output, "prediction-set")
            self.outcome_key = lambda outcome: outcome.event_id.encode()
            self.outcomes = self._encoder(outcomes, "outcome")

    def _encoder(self, topic: str | None, message: str) -> Write:
        registry, codec = self._registry, output_codec(self._config.format.output)
        kind = codec.schema_type
        if kind is None or registry is None or topic is None:
            return codec.writer(message)

        @cache
        def framed(version: int) -> Write:
            if version:
                framed(version - 1)  # a subject's versions must be registered in order
            number = registry.register(f"{topic}-value", kind, codec.schema(message, version))
            frame, write = b"\0" + number.to_bytes(4), codec.writer(message, version)
            return lambda struct: frame + write(struct)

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
