"""A configuration with topics of its own, and the real `onlinesci` command run against it."""

import json
import os
import signal
import subprocess
import tempfile
import urllib.error
import urllib.request

from confluent_kafka import Producer
from confluent_kafka.admin import AdminClient
from prometheus_client.parser import text_string_to_metric_families

from onlinesci.config import make_config
from tests.support.launcher import COMMAND, launch
from tests.support.topics import create_topics, end_offsets, read_topic, unique
from tests.support.waiting import free_port, wait_until

PAPER = {
    "task": {"kind": "regression", "alpha": 0.1, "scale": 1.0, "bound": 1000},
    "select": {"rule": "previous_label", "at_most": 20},
    "threshold": {"initial": 0.8, "step": 10, "decay": 0.75},
    "restart": {"on_freeze": False},
}
"""The paper's electricity experiment."""


def merged(*layers):
    """Configurations as nested dictionaries; the later one wins, key by key."""
    result = {}
    for layer in layers:
        for key, value in layer.items():
            both = isinstance(value, dict) and isinstance(result.get(key, {}), dict)
            result[key] = merged(result.get(key, {}), value) if both else value
    return result


def write_config(path, sections):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {text(v)}" for k, v in value.items()) + "}"
        return json.dumps(str(value) if isinstance(value, os.PathLike) else value)

    lines = []
    for name, table in sections.items():
        lines += [f"[{name}]", *(f"{key} = {text(value)}" for key, value in table.items())]
    path.write_text("\n".join(lines) + "\n")
    return path


def onlinesci(*arguments, status=0, **options):
    """Run a command to its end, and check its exit status and that it shows no traceback."""
    command = [*COMMAND, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        process = launch(command, stdout, stderr, **options)
        try:
            process.wait(240)
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        done = subprocess.CompletedProcess(command, process.wait(), stdout.read(), stderr.read())
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


class WorkerProcess:
    def __init__(self, command, log_path, environment):
        self.port = free_port()
        self._log_path = log_path
        environment = {**os.environ, "ONLINESCI_METRICS__PORT": str(self.port), **environment}
        with log_path.open("w") as log:
            self.process = launch(command, log, log, environment)

    @property
    def log(self):
        return self._log_path.read_text()

    def get(self, path):
        """The status and the body, or `(None, "")` if nothing answers."""
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=10) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            return None, ""

    def metric(self, name, **labels):
        """The sum of the samples with these labels; `None` if there is none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == f"onlinesci_{name}" and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None

    def wait_for(self, condition, what, timeout_s=90):
        def holds():
            assert self.process.poll() is None, self.log
            return condition()

        try:
            return wait_until(holds, what, timeout_s)
        except TimeoutError as error:
            raise TimeoutError(f"{error}\n{self.log}") from None

    def wait_ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200, "the worker to be ready")
        return self

    def wait_metric(self, name, at_least, **labels):
        what = f"{name} to reach {at_least}"
        self.wait_for(lambda: (self.metric(name, **labels) or 0) >= at_least, what)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        assert self.process.wait(60) == 0, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()


class Deployment:
    """Use it as a context manager, which kills the workers that are left and ends its clients."""

    def __init__(self, address, folder, sections=PAPER, partitions=1, session_ms=15_000):
        """`partitions` is a count, a pair of counts, or `None` to create no input topic.

        A short session hands a killed worker's partitions on sooner, but a busy machine can end it.
        """
        self.address, self.folder = address, folder
        self.name = name = unique("t")
        self.covariates, self.labels, self.output = f"{name}-x", f"{name}-y", f"{name}-sets"
        self.dead_letters, self.state = f"{name}-dead-letters", f"{name}-state"
        self.workers = []
        client = {"session.timeout.ms": session_ms, "heartbeat.interval.ms": 300}
        self.sections = {
            "kafka": {"bootstrap_servers": address, "group_id": name, "client": client},
            "topics": {"covariates": self.covariates, "labels": self.labels, "output": self.output},
            "metrics": {"port": 0},
        }
        self.path = folder / f"{name}.toml"
        self.configure(sections)
        if partitions is not None:
            counts = partitions if isinstance(partitions, tuple) else (partitions, partitions)
            create_topics(address, dict(zip((self.covariates, self.labels), counts, strict=True)))
        self.disconnect()

    @property
    def admin(self):
        if self._admin is None:
            self._admin = AdminClient({"bootstrap.servers": self.address})
        return self._admin

    def disconnect(self):
        """Clients remember a topic as it was, and go on calling a broker that has stopped."""
        self._producer = self._admin = None

    def configure(self, sections):
        """Change some settings, for the commands that start from now on."""
        self.sections = merged(self.sections, sections)
        write_config(self.path, self.sections)

    @property
    def config(self):
        return make_config(self.sections)

    def command(self, name, *arguments, **options):
        """`command("state show", "--json")` runs `onlinesci state show CONFIG --json`."""
        return onlinesci(*name.split(), self.path, *arguments, **options)

    def catch_up(self, *arguments, **options):
        return self.command("run", "--until-caught-up", *arguments, **options)

    def start(self, *arguments, command=COMMAND, environment=None):
        log_path = self.folder / f"{self.name}-worker-{len(self.workers)}.log"
        full = [*command, "run", str(self.path), *arguments]
        self.workers.append(WorkerProcess(full, log_path, environment or {}))
        return self.workers[-1]

    def send(self, topic, value, key=b"k", **options):
        """Queue a record; a dictionary is sent as JSON. Call `flush` after the last."""
        self._producer = self._producer or Producer(
            {"bootstrap.servers": self.address, "message.max.bytes": 10_000_000}
        )
        data = json.dumps(value).encode() if isinstance(value, dict) else value
        self._producer.produce(topic, data, key, **options)

    def flush(self):
        assert self._producer.flush(60) == 0

    def read(self, topic):
        """It waits for open transactions to end: a commit shows only a moment after it returns."""
        written = end_offsets(self.address, topic, "read_uncommitted")
        return read_topic(self.address, topic, ends=written)

    def sets(self):
        return [json.loads(message.value()) for message in self.read(self.output)]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for worker in self.workers:
            worker.kill()
        self.disconnect()
