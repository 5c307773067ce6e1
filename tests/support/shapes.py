"""Inputs of each shape that the join takes, and what a run over each must count."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone

from tests.producers.support import EVERY_EVENT
from tests.support.deployment import merged

STEPS = 40


@dataclass
class Shape:
    sections: dict
    step: object  # from a step's number to its covariates and its labels
    settled: int
    errors: int
    one_topic: bool = False

    def configure(self, d):
        """With a threshold that stays near 2, so that the errors can be counted by hand."""
        d.configure(merged(EVERY_EVENT, {"threshold": {"step": 1e-9}}, self.sections))
        if self.one_topic:
            d.labels = d.covariates
            d.configure({"topics": {"labels": d.labels}})

    def send(self, d, steps, start_ms, keyed=True):
        """A step a minute, with its labels three steps late. Unkeyed, they go to any partition."""
        for n in steps:
            covariates = self.step(n)[0] if n < STEPS else []
            labels = self.step(n - 3)[1] if 3 <= n < STEPS + 3 else []
            records = [(d.covariates, x) for x in covariates] + [(d.labels, y) for y in labels]
            for index, (topic, value) in enumerate(records):
                at = {"timestamp": start_ms + 60_000 * n + index}
                d.send(topic, value, **at, partition=0 if keyed else (n + n // 3 + index) % 3)
        d.flush()


def truth(n):
    """One in four misses an interval of 2 around 0."""
    return 9 if n % 4 == 0 else 1


def hour(n, offset_h):
    moment = datetime(2025, 11, 3, tzinfo=UTC) + timedelta(hours=n)
    return moment.astimezone(timezone(timedelta(hours=offset_h))).isoformat()


def _plain(n):
    return [{"event_id": n, "prediction": 0}], [{"event_id": n, "label": truth(n)}]


def _row(n):
    row = {"event_id": n, "prediction": 0, "label": None}
    return [row], [row | {"label": truth(n)}]


def _horizons(n):
    forecasts = [{"target": hour(n, 2), "h": h, "prediction": 0} for h in (3, 2, 1)]
    return forecasts, [{"target": hour(n, 0), "label": truth(n)}]


def _batched(n):
    response = {"id": n, "outputs": [{"data": [0, 50, 500]}]}
    return [response], [{"id": n, "truth": [truth(n), 50, 0]}]


def _arrays_of_ids(n):
    ids = [f"{n}{letter}" for letter in "abc"]
    labels = [{"event_id": one, "label": truth(n)} for one in ids]
    return [{"event_id": ids, "prediction": [0, 0, 0]}], labels


def _misses_only(n):
    """Each stream has one event. The last ten all get labels, so that none is left waiting."""
    covariate = {"event_id": n, "stream": f"s{n}", "prediction": 0}
    return [covariate], [{"event_id": n, "label": 9}] * (n % 4 == 0 or n >= 30)


SHAPES = {
    "one topic": Shape({}, _plain, 40, 10, one_topic=True),
    "a row filled in later": Shape({}, _row, 40, 10, one_topic=True),
    "horizons, by times in two zones": Shape(
        {"fields": {"id": ["target", "h"], "join_on": "target", "stream": ["h"]}},
        _horizons,
        120,
        30,
    ),
    "batches": Shape(
        {
            "fields": {"id": "id", "prediction": "outputs.0.data", "label": "truth"},
            "format": {"batched": True},
        },
        _batched,
        120,
        50,
    ),
    "batches with their own ids": Shape({"format": {"batched": True}}, _arrays_of_ids, 120, 30),
    "missing labels and idle streams": Shape(
        {"join": {"missing_label": 0, "label_timeout": "10m"}, "limits": {"stream_idle": "5m"}},
        _misses_only,
        40,
        18,
    ),
}
