"""Prediction sets and outcomes as the bytes of a message."""

from collections.abc import Callable

import msgspec

from onlinesci.config import Config
from onlinesci.records import Outcome, PredictionSet


class Encoders:
    def __init__(self, config: Config, output: str, outcomes: str | None) -> None:
        self.sets: Callable[[PredictionSet], bytes] = msgspec.json.Encoder().encode
        self.outcomes: Callable[[Outcome], bytes] = msgspec.json.Encoder().encode
