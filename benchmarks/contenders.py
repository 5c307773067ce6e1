"""How each contender is installed and started."""

import http.client
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.process import ROOT, BenchmarkError, Process
from benchmarks.workload import ALPHA, AT_LEAST, PARTITIONS, THRESHOLD, Workload
from tests.support.broker import KAFKA_VERSION, LOGGING, cache_dir, maven_classpath
from tests.support.waiting import free_port

QUIX_VERSION = "3.28.1"
_JOB_SECTIONS = {
    "task": {"kind": "regression", "alpha": ALPHA, "scale": 1.0},
    "select": {"rule": "prediction", "at_least": AT_LEAST},
    "threshold": THRESHOLD,
}


@dataclass(frozen=True)
class Job:
    """One run's topics, consumer group and scratch folder."""

    workload: Workload
    address: str
    group: str
    covariates: str
    labels: str
    output: str
    folder: Path

    @property
    def cache(self):
        """Where its workers keep their files."""
        return self.folder / "cache"


class Worker:
    """`onlinesci`, on the common job. `sections` replace those of its configuration."""

    def __init__(self, name, executable, flags=(), **sections):
        self.name, self.executable, self.flags, self.sections = name, executable, flags, sections

    def variant(self, name, *flags, **sections):
        return Worker(f"{self.name}, {name}", self.executable, flags, **sections)

    def self_tuned(self):
        """The defaults. A `[threshold]` or a `task.scale` would turn the correction off."""
        task = {"kind": "regression", "alpha": ALPHA}
        return self.variant(
            "the defaults (self-tuned, budget, correction)", task=task, threshold={}
        )

    def start(self, job, command="run", *arguments):
        port = free_port()
        sections = {
            **_JOB_SECTIONS,
            "kafka": {"bootstrap_servers": job.address, "group_id": job.group},
            "topics": {"covariates": job.covariates, "labels": job.labels, "output": job.output},
            "metrics": {"port": port},
            **self.sections,
        }
        config = job.folder / f"worker-{port}.toml"
        config.write_text(
            "".join(
                f"{section}.{key} = {json.dumps(value)}\n"
                for section, keys in sections.items()
                for key, value in keys.items()
            )
        )
        line = [self.executable, command, config, *self.flags, *arguments]
        job.cache.mkdir(exist_ok=True)
        variables = {"XDG_CACHE_HOME": str(job.cache)}
        return WorkerProcess(self.name, line, config.with_suffix(".log"), variables, port)


class WorkerProcess(Process):
    def __init__(self, name, command, log_file, variables, port):
        super().__init__(name, command, log_file, variables)
        self._port = port

    def ready(self):
        self.watch()
        try:
            return self._get("/readyz")[0] == 200
        except OSError:
            return False

    def commit_s(self):
        return sum(self.gauge("onlinesci_commit_seconds_sum"))

    def gauge(self, name):
        """The values of a metric, one for each set of labels."""
        families = text_string_to_metric_families(self._get("/metrics")[1])
        return [s.value for family in families for s in family.samples if s.name == name]

    def _get(self, path):
        connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=30)
        try:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()
        finally:
            connection.close()


@dataclass(frozen=True)
class Peer:
    """A program in `peers/`."""

    name: str
    command: tuple
    commit_interval_ms: int = 1000

    def start(self, job):
        workload = job.workload
        described = {
            **{key: str(value) for key, value in vars(job).items() if key != "workload"},
            **THRESHOLD,
            "partitions": PARTITIONS,
            "alpha": ALPHA,
            "at_least": AT_LEAST,
            "commit_interval_ms": self.commit_interval_ms,
            "records": workload.events + workload.labels,
            "outputs": len(workload.selected),
        }
        path = job.folder / "job.json"
        path.write_text(json.dumps(described))
        return PeerProcess(self.name, [*self.command, path], job.folder / "peer.log")


class PeerProcess(Process):
    def ready(self):
        """A peer whose first output may come long after its first record says when it began."""
        return self._log_file.with_name("started").exists()


def floor():
    return Peer("the floor", (sys.executable, "-m", "benchmarks.peers.floor"))


def faust():
    return Peer("Faust (at-least-once)", (sys.executable, "-m", "benchmarks.peers.faust_job"))


def quix():
    """In an environment of its own, since it pins another confluent-kafka."""
    home = cache_dir() / f"quixstreams-{QUIX_VERSION}"
    python = home / "bin" / "python"
    if not (home / "installed").exists():
        _build([sys.executable, "-m", "venv", "--clear", home])
        _build([python, "-m", "pip", "install", "--quiet", f"quixstreams=={QUIX_VERSION}"])
        (home / "installed").touch()
    return Peer(f"Quix Streams {QUIX_VERSION}", (python, "-m", "benchmarks.peers.quix_job"))


def kafka_streams(folder, commit_interval_ms=1000):
    """Compiled into `folder`, and run with the default heap."""
    jars = maven_classpath((f"org.apache.kafka:kafka-streams:{KAFKA_VERSION}", *LOGGING))
    if not (folder / "StreamsJob.class").exists():
        _build(["javac", "-cp", jars, "-d", folder, ROOT / "benchmarks/peers/StreamsJob.java"])
    java = ("java", "-XX:+UseParallelGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn")
    command = (*java, "-cp", f"{jars}:{folder}", "StreamsJob")
    return Peer(f"Kafka Streams {KAFKA_VERSION}", command, commit_interval_ms)


def _build(command):
    try:
        done = subprocess.run(command, capture_output=True, text=True)
    except FileNotFoundError:
        raise BenchmarkError(f"the benchmark needs {command[0]} on the PATH") from None
    if done.returncode:
        line = " ".join(map(str, command))
        raise BenchmarkError(f"{line} failed:\n{(done.stdout + done.stderr)[-2000:]}")
