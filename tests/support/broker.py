"""Apache Kafka in KRaft mode, from its Maven artifacts on the local JDK, on loopback only.

`python -m tests.support.broker` runs one to try things on.
"""

import argparse
import base64
import fcntl
import gc
import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support.topics import create_topics
from tests.support.waiting import free_port, port_is_free, wait_until

KAFKA_VERSION = "4.3.1"
LOGGING = ("org.slf4j:slf4j-api:2.0.17", "org.slf4j:slf4j-simple:2.0.17")
_ARTIFACTS = (
    f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}",
    f"org.apache.kafka:kafka-tools:{KAFKA_VERSION}",
    *LOGGING,
)
_COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
# A short life and little load: start quickly and stay small.
LIGHT_JVM = ("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1")

PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "share.coordinator.state.topic.replication.factor": 1,
    "share.coordinator.state.topic.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    "auto.create.topics.enable": "false",
    # Compaction and retention act within the time of a test.
    "log.cleaner.backoff.ms": 250,
    "log.cleaner.dedupe.buffer.size": 16 * 1024 * 1024,
    "log.retention.check.interval.ms": 500,
    "log.initial.task.delay.ms": 0,
}


class KafkaUnavailable(RuntimeError):
    """This machine lacks something that a local broker needs."""


def cache_dir():
    """Where downloads are kept, outside the checkout."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "onlinesci"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def maven_classpath(artifacts):
    """The class path of `group:name:version` artifacts and their dependencies, fetched once."""
    digest = hashlib.sha256(" ".join(artifacts).encode()).hexdigest()[:12]
    jars = cache_dir() / f"jars-{digest}"
    with jars.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not jars.is_dir():
            _fetch(artifacts, jars)
    return str(jars / "*")


def _fetch(artifacts, jars):
    if not shutil.which("mvn"):
        raise KafkaUnavailable("Maven (mvn) is needed to fetch Kafka, and is not on the PATH")
    coordinates = "<groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"
    dependencies = "".join(
        f"<dependency>{coordinates.format(*artifact.split(':'))}</dependency>"
        for artifact in artifacts
    )
    with tempfile.TemporaryDirectory(dir=jars.parent) as work:
        Path(work, "pom.xml").write_text(
            f"<project><modelVersion>4.0.0</modelVersion>{coordinates.format('local', 'jars', 1)}"
            f"<dependencies>{dependencies}</dependencies></project>"
        )
        command = ["mvn", "-B", "-q", _COPY_JARS, "-DoutputDirectory=libs"]
        done = subprocess.run(command, cwd=work, capture_output=True, text=True, timeout=900)
        if done.returncode:
            output = (done.stdout + done.stderr)[-2000:]
            raise KafkaUnavailable(f"Maven could not fetch {artifacts[0]}:\n{output}")
        Path(work, "libs").rename(jars)  # whole or not at all


def _require_java():
    if not shutil.which("java"):
        raise KafkaUnavailable("Kafka needs Java 17 or later, and java is not on the PATH")
    said = subprocess.run(["java", "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', said)
    if not version or int(version[1]) < 17:
        raise KafkaUnavailable(f"Kafka needs Java 17 or later, and java says: {said.strip()}")


def tied_to_this_process(command):
    """Have Linux end the command if this process is killed before it can clean up."""
    # The signal follows the starting thread, so only the main one may ask for it.
    is_main = threading.current_thread() is threading.main_thread()
    return _tied(command) if is_main else list(command)


def _tied(command):
    return [*(["setpriv", "--pdeathsig", "KILL"] if shutil.which("setpriv") else []), *command]


_launcher = ThreadPoolExecutor(1)  # its thread lasts, so any thread can start a broker that is tied


class LocalKafka:
    """A one-node cluster. Entering starts it; leaving ends it and removes its data.

    `properties` adds to or overrides the server's, and is read again at each start.
    `listeners` adds listeners, as `{name: security protocol}`; `addresses[name]` says where each
    is. `address` is the plain one.
    """

    def __init__(self, properties=None, listeners=None, *, port=None, jvm_options=LIGHT_JVM):
        _require_java()
        self.classpath = maven_classpath(_ARTIFACTS)
        self.properties = dict(properties or {})
        self._protocols = {"PLAINTEXT": "PLAINTEXT", "CONTROLLER": "PLAINTEXT", **(listeners or {})}
        self.addresses = {name: f"127.0.0.1:{free_port()}" for name in self._protocols}
        if port is not None:
            self.addresses["PLAINTEXT"] = f"127.0.0.1:{port}"
        self.address = self.addresses["PLAINTEXT"]
        self._jvm_options = jvm_options
        self._process = None
        self._folder = tempfile.TemporaryDirectory(prefix="onlinesci-kafka-")
        self.directory = Path(self._folder.name)
        self.log_file = self.directory / "server.log"

    @property
    def pid(self):
        """The broker's process id, or None while it is not running."""
        return self._process.pid if self._process and self._process.poll() is None else None

    def start(self):
        """Start, with the ports and data of any earlier run, and wait until it serves."""
        self.launch()
        self.wait_started()
        return self

    def launch(self):
        """Start without waiting."""
        if self.pid:
            return
        self.format()
        settings = self._write_settings()
        java = ["java", *self._jvm_options, "-Djava.net.preferIPv4Stack=true"]
        with self.log_file.open("w") as log:
            self._process = _launcher.submit(
                subprocess.Popen,
                _tied([*java, "-cp", self.classpath, "kafka.Kafka", settings]),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            ).result()

    def wait_started(self):
        try:
            wait_until(self._started, "Kafka to start", timeout_s=180)
        except BaseException:
            self.kill()
            raise

    def stop(self):
        """Shut down cleanly, keeping the data."""
        if self.pid:
            self._process.terminate()
            self._process.wait(120)

    def kill(self):
        """Crash, keeping the data."""
        if self.pid:
            self._process.kill()
            self._process.wait()

    def restart(self):
        self.stop()
        return self.start()

    def close(self):
        """End the broker and remove its data."""
        if self.pid:
            gc.collect()  # clients in a cycle would outlive it, and go on calling it
        self.kill()
        self._folder.cleanup()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    def _write_settings(self):
        urls = {name: f"{name}://{address}" for name, address in self.addresses.items()}
        settings = {
            **PROPERTIES,
            "controller.quorum.voters": f"1@{self.addresses['CONTROLLER']}",
            "listeners": ",".join(urls.values()),
            "advertised.listeners": ",".join(urls.values()),
            "listener.security.protocol.map": ",".join(map(":".join, self._protocols.items())),
            "log.dirs": self.directory / "data",
            **self.properties,
        }
        path = self.directory / "server.properties"
        path.write_text("".join(f"{key}={_escape(value)}\n" for key, value in settings.items()))
        return str(path)

    def format(self):
        """Make the storage of a new cluster, unless there is some."""
        if (self.directory / "data" / "meta.properties").exists():
            return
        settings = self._write_settings()
        cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        tool = ["java", *LIGHT_JVM, "-cp", self.classpath, "kafka.tools.StorageTool"]
        command = [*tool, "format", f"--cluster-id={cluster}", "--config", settings]
        done = subprocess.run(command, capture_output=True, text=True, timeout=180)
        if done.returncode:
            raise RuntimeError(f"Kafka refused its settings:\n{(done.stdout + done.stderr)[:4000]}")

    def _started(self):
        running = self.pid
        log = self.log_file.read_text(errors="replace")
        if not running:
            cause = log[max(log.find(" ERROR "), 0) :][:4000]
            raise RuntimeError(f"Kafka ended while it was starting:\n{cause}")
        return "Kafka Server started" in log


def _escape(value):
    """A value as a Java properties file holds it; PEM text has line breaks."""
    return str(value).replace("\\", "\\\\").replace("\n", "\\n")


def main():
    parser = argparse.ArgumentParser(description="Run Apache Kafka on this machine until Ctrl-C.")
    parser.add_argument("--port", type=int, default=9092)
    parser.add_argument("--partitions", type=int, default=1, help="of covariates and labels")
    options = parser.parse_args()
    if not 0 < options.port < 65536 or options.partitions < 1:
        parser.error("--port must be in 1..65535, and --partitions at least 1")
    if not port_is_free(options.port):
        sys.exit(f"Port {options.port} is taken: stop what listens there, or choose another port.")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    print(f"Starting Kafka {KAFKA_VERSION} (the first time, Maven fetches it)...", flush=True)
    # A person's records may carry old timestamps, which retention would remove at once.
    keep = {"log.retention.ms": -1}
    try:
        with LocalKafka(keep, port=options.port) as kafka:
            topics = dict.fromkeys(["covariates", "labels"], options.partitions)
            create_topics(kafka.address, topics)
            print(
                f"Kafka is ready on localhost:{options.port}, with the topics covariates and "
                f"labels.\nIts log is {kafka.log_file}. Ctrl-C stops it and removes its data.",
                flush=True,
            )
            wait_until(lambda: not kafka.pid, "Kafka to end", timeout_s=float("inf"))
            sys.exit(f"Kafka ended:\n{kafka.log_file.read_text(errors='replace')[-2000:]}")
    except KafkaUnavailable as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        print("Kafka has stopped.")


if __name__ == "__main__":
    main()
