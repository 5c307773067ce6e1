"""Workers on a real broker, stopped in mid-run with labels pending, and then run to the end."""

import contextlib
import json
import subprocess
import sys
import tempfile
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

from tests.released.deployments import INPUTS, PARTITIONS, WRITTEN, Released
from tests.released.recording.inputs import JOIN, STREAMS, calls
from tests.released.recording.runs import CASES as RUNS
from tests.support.broker import LocalKafka
from tests.support.deployment import merged
from tests.support.registry import Registry

# A worker whose journal has had no base for a day begins with one. Let one pin be that old already.
_A_MONTH_AGO = (
    "import time; now = time.time_ns; time.time_ns = lambda: now() - 30 * 86_400 * 10**9; "
    "from onlinesci.cli import main; main()"
)


def _like(run, share, **sections):
    """The case of that name among the runs, stopped after a share of its input."""
    configuration, inputs = RUNS[run]
    return merged(configuration | {"join": JOIN}, sections), inputs, share


CASES = {
    "regression-tuned": _like("always-tuned", 0.6),
    "regression-fixed-avro": _like("prediction-fixed", 0.6, format={"output": "avro"}),
    "classification-tuned": _like("classification-tuned", 0.7),
    "classification-fixed": _like("classification-fixed", 0.5),
    "testing-tuned": _like("testing-tuned", 0.25),  # still warming up
    "testing-fixed": _like("freezing-fixed", 0.6),
    # The release restarts this classifier again and again, though nothing changes.
    "needless-restarts": (
        {"task": {"kind": "classification"}, "restart": {"on_change": True}, "join": JOIN},
        {"source": "steady", "count": 3000},
        0.75,
    ),
}


def record(present):
    if wanted := [name for name in CASES if name not in present]:
        with LocalKafka() as kafka, tempfile.TemporaryDirectory() as folder:
            for name in wanted:
                with Registry() as registry:
                    yield name, _record(name, kafka.address, Path(folder), registry)


def _record(name, address, folder, registry):
    configuration, inputs, share = CASES[name]
    records = _records(calls(**inputs))
    cut = int(len(records) * share)
    deployment = Released(address, folder, configuration, registry)
    for start, stop in ((0, 60), (60, cut - 80), (cut - 80, cut)):
        deployment.send_all(records[start:stop])
        if name == "regression-tuned":
            command = [sys.executable, "-c", _A_MONTH_AGO, "run", deployment.path]
            subprocess.run([*command, "--until-caught-up"], check=True, capture_output=True)
        else:
            deployment.catch_up()
    stopped = deployment.statuses()
    assert all(s["events"] > s["labelled"] + s["unlabelled"] for s in stopped), name
    assert name != "needless-restarts" or all(status["restarts"] > 1 for status in stopped)
    roles = {f"{getattr(deployment, role)}-value": role for role in WRITTEN}
    pin = {
        "configuration": configuration,
        "inputs": [deployment.covariates, deployment.labels],
        "schemas": [
            (roles[subject], registry.answer("GET", f"/schemas/ids/{n}", None, None)[1]["schema"])
            for subject, [n] in registry.subjects.items()
        ],
        "topics": {role: _dump(deployment, role) for role in (*INPUTS, *WRITTEN)},
        "group": _group(deployment),
        "stopped": stopped,
        "rest": records[cut:],
    }
    deployment.send_all(records[cut:])
    deployment.catch_up()
    deployment.command("replay", "--verify")
    return pin | {
        "sets": deployment.messages("output"),
        "outcomes": deployment.messages("outcomes"),
        "dead_letters": len(deployment.read(deployment.dead_letters)),
        "statuses": deployment.statuses(),
    }


def _records(given):
    """A partition for each stream."""
    streams = {call["event_id"]: call["stream"] for call in given if "stream" in call}
    records = []
    for call in given:
        stream = streams.get(call["event_id"], STREAMS[0])
        value = json.dumps({key: call[key] for key in call if key != "time"}).encode()
        role = INPUTS["label" in call]
        records.append((role, STREAMS.index(stream), call["time"] * 1000, stream.encode(), value))
    return records


def _dump(deployment, role):
    return [
        (m.partition(), m.offset(), m.timestamp()[1], m.key(), m.value(), m.headers() or [])
        for m in deployment.read(getattr(deployment, role))
    ]


def _group(deployment):
    places = [(role, number) for role in INPUTS for number in range(PARTITIONS)]
    asked = [TopicPartition(getattr(deployment, role), number) for role, number in places]
    settings = {"bootstrap.servers": deployment.address, "group.id": deployment.name}
    with contextlib.closing(Consumer(settings)) as consumer:
        found = consumer.committed(asked, timeout=60)
    return [(*place, at.offset, at.metadata) for place, at in zip(places, found, strict=True)]
