"""Apicurio Registry, in memory. It speaks the API of Confluent's Schema Registry."""

import fcntl
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

from tests.support.broker import LIGHT_JVM, KafkaUnavailable, cache_dir
from tests.support.servers import Server, ask, on_java

APICURIO_VERSION = "2.3.1.Final"
_ARTIFACT = f"io.apicurio:apicurio-registry-app:{APICURIO_VERSION}:tar.gz:all"
_COPY = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"


def _unpacked():
    folder = cache_dir() / f"apicurio-{APICURIO_VERSION}"
    with Path(f"{folder}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.is_dir():
            _fetch(folder)
    return folder


def _fetch(folder):
    if not shutil.which("mvn"):
        raise KafkaUnavailable("Maven (mvn) is needed to fetch it, and is not on the PATH")
    with tempfile.TemporaryDirectory(dir=folder.parent) as work:
        command = ["mvn", "-B", "-q", _COPY, f"-Dartifact={_ARTIFACT}", f"-DoutputDirectory={work}"]
        done = subprocess.run(command, cwd=work, capture_output=True, text=True, timeout=900)
        if done.returncode:
            output = (done.stdout + done.stderr)[-2000:]
            raise KafkaUnavailable(f"Maven could not fetch {_ARTIFACT}:\n{output}")
        with tarfile.open(next(Path(work).glob("*.tar.gz"))) as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)
            archive.extractall(Path(work, "app"))
        Path(work, "app").rename(folder)  # whole or not at all


class Apicurio(Server):
    """`url` is for Confluent's clients, and `own_url` for Apicurio's."""

    name = "Apicurio Registry"

    def __init__(self):
        super().__init__()
        self.url = f"http://127.0.0.1:{self.port}/apis/ccompat/v6"
        self.own_url = f"http://127.0.0.1:{self.port}/apis/registry/v2"
        with on_java(self.name):
            self._jar = next(_unpacked().rglob("*-runner.jar"))

    def command(self):
        settings = {
            "java.net.preferIPv4Stack": "true",
            "quarkus.http.host": "127.0.0.1",
            "quarkus.http.port": self.port,
            "registry.enable.sentry": "false",
        }
        return ["java", *LIGHT_JVM, *(f"-D{k}={v}" for k, v in settings.items()), "-jar", self._jar]

    def is_ready(self):
        return ask(f"{self.url}/subjects") is not None
