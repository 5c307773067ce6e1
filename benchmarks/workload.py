"""The events that every contender is given, and the settings of the job."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

PARTITIONS = 4
FEATURES = 8
CLASSES = ("low", "middle", "high")
EVENTS_PER_MS = 100  # of the records' timestamps in a filled topic

ALPHA = 0.1
AT_LEAST = 58.4  # predictions are N(50, 10²), so a fifth of them reach it
THRESHOLD = {"initial": 1.0, "step": 5.0, "decay": 0.75}


@dataclass(frozen=True)
class Workload:
    """Event i has the id "e<i>", and is the same event in every workload of as many streams."""

    events: int
    streams: int = 100
    label_delay: int = 1000  # in events
    unlabelled: int = 0  # the last events, whose labels never come
    covariate: Literal["prediction", "features"] = "prediction"
    label: Literal["number", "class"] = "number"
    encoding: Literal["json", "avro"] = "json"
    sampled: int | None = None  # filled topics hold only this many of the streams

    @property
    def labels(self):
        return self.events - self.unlabelled

    @property
    def columns(self):
        return _columns(self.events, self.streams)

    @property
    def selected(self):
        """The events that the job's rule selects."""
        return np.flatnonzero(self.columns.prediction >= AT_LEAST)

    def features(self):
        """A row for each event; the prediction is a multiple of its sum, plus 50."""
        rows = np.random.default_rng(4).normal(size=(self.events, FEATURES))
        mean = (self.columns.prediction - 50) / 10 / np.sqrt(FEATURES)
        return (rows - rows.mean(axis=1, keepdims=True) + mean[:, None]).round(3)

    def classes(self):
        """The labels as three equally likely classes."""
        return np.array(CLASSES)[np.digitize(self.columns.label, [45.6, 54.4])]


class Columns(NamedTuple):
    stream: np.ndarray
    prediction: np.ndarray
    label: np.ndarray


def stream_name(number):
    return f"s{number}"


@lru_cache(maxsize=4)
def _columns(events, streams):
    # A generator for each column makes a shorter workload the beginning of a longer one.
    stream = (np.random.default_rng(1).random(events) * streams).astype(np.int64)
    prediction = np.random.default_rng(2).normal(50, 10, events).round(2)
    noise = np.random.default_rng(3).normal(size=events) * (1 + stream % 5 / 2)
    return Columns(stream, prediction, (prediction + noise).round(2))
