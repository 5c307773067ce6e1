"""What the state and the journal take on a broker's disk, as they grow and after compaction.

Each deployment has the default settings and four partitions, and reads 100 events a second in
real time. The cleaner is held off until the input ends. The status is 1 if the two grow
by more than twice the input.
"""

import argparse
import contextlib
import json
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ResourceType,
)

from tests.support.broker import LocalKafka
from tests.support.deployment import Deployment
from tests.support.topics import create_topics
from tests.support.waiting import wait_until

RATE, STREAMS, PARTITIONS = 100, 20, 4
CASES = {  # the labels' delay in events, and further settings
    "labels 10 s late": (10 * RATE, {}),
    "1 min late, packed": (60 * RATE, {"cache": {"in_memory": 300}}),
}
_SETTINGS = {"task": {"kind": "regression"}, "select": {"rule": "prediction", "at_least": 58}}
_MOST_GROWTH = 2
_EAGER = {"min.compaction.lag.ms": 0, "segment.ms": 100, "min.cleanable.dirty.ratio": 0}


def send(deployment, number, delay):
    def event(n):
        chance = random.Random(n)
        prediction = round(chance.gauss(50, 10), 2)
        return f"zone-{n % STREAMS}", prediction, round(prediction + chance.gauss(0, 3), 2)

    stream, prediction, _ = event(number)
    record = {"event_id": f"e{number}", "stream": stream, "prediction": prediction}
    deployment.send(deployment.covariates, record, stream)
    if number >= delay:
        stream, _, label = event(number - delay)
        record = {"event_id": f"e{number - delay}", "label": label}
        deployment.send(deployment.labels, record, stream)


def on_disk(kafka, *topics):
    size = 0
    for topic in topics:
        for path in (kafka.directory / "data").glob(f"{topic}-[0-9]/*.log"):
            with contextlib.suppress(FileNotFoundError):  # the cleaner has replaced it
                size += path.stat().st_size
    return size


def compact(kafka, deployment, events, delay):
    """Until each key is there once, but for the last commits, which close the open segments."""
    changes = [
        ConfigEntry(key, str(value), incremental_operation=AlterConfigOpType.SET)
        for key, value in _EAGER.items()
    ]
    topic = ConfigResource(ResourceType.TOPIC, deployment.state, incremental_configs=changes)
    admin = AdminClient({"bootstrap.servers": kafka.address})
    admin.incremental_alter_configs([topic])[topic].result(60)
    for number in range(events, events + STREAMS):
        send(deployment, number, delay)
    deployment.flush()
    deployment.catch_up()

    def is_clean():
        keys = Counter(record.key() for record in deployment.read(deployment.state))
        return keys.total() - len(keys) <= 4 * PARTITIONS

    wait_until(is_clean, "the cleaner", 300)


def measure(kafka, deployments, events):
    """Yields a row for each case."""
    for deployment in deployments.values():
        held_off = {"cleanup.policy": "compact", "min.compaction.lag.ms": 10**9}
        create_topics(kafka.address, {deployment.state: PARTITIONS}, held_off)
        deployment.start().wait_ready()
    began_s = time.monotonic()
    for number in range(events):
        time.sleep(max(began_s + number / RATE - time.monotonic(), 0))
        for name, deployment in deployments.items():
            send(deployment, number, CASES[name][0])
    for d in deployments.values():
        d.flush()
        d.workers[0].wait_metric("events_total", events)
        d.workers[0].stop()
    for name, d in deployments.items():
        read, state = on_disk(kafka, d.covariates, d.labels), on_disk(kafka, d.state)
        growth = (state + on_disk(kafka, f"{d.name}-journal")) / read
        compact(kafka, d, events, CASES[name][0])
        d.command("state export", d.folder / "state.osci")
        if json.loads(d.command("state show", "--json").stdout)["events"] != events + STREAMS:
            sys.exit(f"{name}: the compacted state lacks events")
        yield name, read, growth, state, on_disk(kafka, d.state), d.folder / "state.osci"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=5)
    events, passed = int(60 * RATE * parser.parse_args().minutes), True
    with LocalKafka() as kafka, contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        deployments = {}
        for name, (_, settings) in CASES.items():
            made = Deployment(kafka.address, folder, _SETTINGS | settings, PARTITIONS, 30_000)
            deployments[name] = stack.enter_context(made)
            made.configure({"cache": {"directory": str(folder)}})
        print(f"{'':20}{'input':>10}{'growth':>8}{'state':>10}{'compacted':>11}{'export':>10}")
        for name, read, growth, state, compacted, file in measure(kafka, deployments, events):
            sizes = [f"{n / 1e6:.2f} MB" for n in (read, state, compacted, file.stat().st_size)]
            print(
                f"{name:20}{sizes[0]:>10}{growth:>7.2f}×{sizes[1]:>10}{sizes[2]:>11}{sizes[3]:>10}"
            )
            passed &= growth <= _MOST_GROWTH
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
