"""Seeded inputs whose right handling is known without running anything."""

import json
import random

from confluent_kafka import Producer

PARTITIONS = 4
SETTINGS = {
    # The rule and the correction depend on the order of labels, so a slip changes later sets.
    "task": {"kind": "regression", "alpha": 0.1, "bound": 4},
    "select": {"rule": "previous_label", "at_most": 0.5},
    "threshold": {"initial": 2, "step": 2, "decay": 0.5},
    "restart": {"on_freeze": False},
    "budget": {"enabled": True},
    "correction": {"enabled": True},
    "join": {"label_timeout": "300s"},
    "limits": {"duplicate_window": 500},
}

_START_MS = 1_546_300_800_000
_QUIRKS = ("unlabelled", "late", "early", "resent", "relabelled", "corrected", "malformed")


class Workload:
    """An event a second in each partition, labelled about 50 s later. One in 14 has a quirk."""

    def __init__(self, events, seed, settings=SETTINGS):
        """`events` is the number in each partition."""
        self.events, self.settings = events, settings
        self.repartitioned = settings["join"].get("repartition", False)
        self.records = {}  # (side, partition) -> [(second, key, value, reason to refuse it)]
        self.labels = {}  # id -> the label that must be applied to it
        chance = random.Random(seed)
        for partition in range(PARTITIONS):
            sides = [], []
            for number in range(events):
                self._add_event(*sides, partition, number, chance)
            # These take the clock past all that waits, which no one record could.
            sides[0].extend((events + s, "end", b"", "malformed") for s in range(0, 400, 20))
            for side, records in enumerate(sides):
                # To need repartitioning, labels are not in the partition of their events.
                place = side, (partition + side * self.repartitioned) % PARTITIONS
                self.records[place] = sorted(records, key=lambda record: record[0])

    def ends(self, partition):
        return len(self.records[0, partition]), len(self.records[1, partition])

    def dead_letters(self):
        return [
            (side, partition, offset, reason)
            for (side, partition), records in self.records.items()
            for offset, (*_, reason) in enumerate(records)
            if reason
        ]

    def publish(self, address, topics):
        settings = {"enable.idempotence": True, "batch.num.messages": 500, "log_level": 3}
        producer = Producer({"bootstrap.servers": address, **settings})
        for (side, partition), records in self.records.items():
            for offset, (second, key, value, _) in enumerate(records):
                stamp = _START_MS + 1000 * second
                producer.produce(topics[side], value, key, partition, timestamp=stamp)
                if offset % 10_000 == 9_999:
                    producer.flush(120)
        assert producer.flush(120) == 0

    def _add_event(self, covariates, labels, partition, number, chance):
        name, stream = f"{partition}-{number}", f"stream-{partition}-{number % 2}"
        if self.repartitioned:  # each stream is spread over all the partitions anyway
            stream = f"stream-{number % 2}"
        prediction = round(chance.gauss(0, 1), 3)
        value = round(prediction + chance.gauss(0, 0.5), 3)
        quirk = chance.choice(_QUIRKS) if chance.random() < 1 / 14 else None
        delay_s = {"late": 350, "early": -20}.get(quirk) or chance.randint(20, 80)

        def send(side, after_s, reason=None, **fields):
            message = json.dumps({"event_id": name, **fields}).encode()
            side.append((number + after_s, stream, message, reason))

        given = {"prediction": prediction}
        if "model" in self.settings:
            given = {"features": [prediction, number % 7]}
        send(covariates, 0, stream=stream, **given)
        if quirk != "unlabelled":
            send(labels, delay_s, "late_label" if quirk == "late" else None, label=value)
        if quirk not in ("unlabelled", "late"):
            self.labels[name] = value
        if quirk == "resent":
            send(covariates, 100, stream=stream, **given)
        elif quirk == "relabelled":
            send(labels, delay_s + 100, label=value)
        elif quirk == "corrected":
            send(labels, delay_s + 100, "corrected_label", label=value + 1)
        elif quirk == "malformed":
            chance.choice((covariates, labels)).append((number, stream, b"{", "malformed"))
