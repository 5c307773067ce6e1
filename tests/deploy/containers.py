"""The services of docker-compose.yml as local processes, where there is no container engine.

Commands, environments and mounted files are the real ones. Only places change: a path in a
container goes under a folder, and an address goes to a free port on loopback.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

from tests.support.broker import LIGHT_JVM, tied_to_this_process
from tests.support.prometheus import ROOT
from tests.support.waiting import free_port

COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "deploy" / "Dockerfile").read_text().replace("\\\n", " ")
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"


def instruction(name):
    """The last of its kind in the Dockerfile."""
    text = re.findall(rf"^{name} (.+)$", DOCKERFILE, re.MULTILINE)[-1]
    return json.loads(text) if text.startswith("[") else text


def interpolated(text, shell):
    """As Compose reads `${NAME:-if unset}`, `${NAME:+if set}` and `$$`."""

    def value(found):
        own, sign, other = shell.get(found[1], ""), found[2], found[3]
        return own or other if sign == "-" else own and other

    return re.sub(r"\$\{(\w+):([-+])(.*?)\}", value, str(text)).replace("$$", "$")


def mounts(service):
    """Sources and targets. A volume with no name has the source `None`."""
    parts = (volume.split(":") for volume in service.get("volumes", ()))
    return [some[:2] if len(some) > 1 else [None, *some] for some in parts]


class Containers:
    """A context manager, which kills what it started."""

    def __init__(self, folder):
        self.root = folder
        self.ports = {inside: free_port() for inside in (19092, 9092, 9093, 9090)}
        self._logs = {}
        (folder / instruction("WORKDIR")[1:]).mkdir()
        targets = {target for service in SERVICES.values() for _, target in mounts(service)}
        self._paths = "|".join(map(re.escape, [*targets, "/opt/kafka"]))
        for service in SERVICES.values():
            for source, target in mounts(service):
                self._mount(source, folder / target[1:])

    def local(self, text, ports=None):
        """A piece of a command or of a file, as it must read outside a container."""
        ports = self.ports | (ports or {})
        text = re.sub(rf"(?<![\w/])(?={self._paths})", str(self.root), interpolated(text, {}))
        text = re.sub(
            r"(?:kafka|localhost|127\.0\.0\.1|(?<=[/=])):(\d{4,5})\b",
            lambda found: f"127.0.0.1:{ports[int(found[1])]}",
            text,
        )
        return text.replace("0.0.0.0", "127.0.0.1")

    def environment(self, name):
        return {k: self.local(v) for k, v in SERVICES[name].get("environment", {}).items()}

    def install_kafka_tools(self, classpath):
        """The image's script, which starts this same class."""
        script = self.root / "opt/kafka/bin/kafka-topics.sh"
        script.parent.mkdir(parents=True)
        java = ["java", *LIGHT_JVM, "-cp", classpath, "org.apache.kafka.tools.TopicCommand"]
        script.write_text(f'#!/bin/sh\nexec {shlex.join(java)} "$@"\n')
        script.chmod(0o755)

    def start(self, name, *arguments, **environment):
        service = SERVICES[name]
        entrypoint = service.get("entrypoint") or instruction("ENTRYPOINT")
        command = [*entrypoint, *(service.get("command") or instruction("CMD")), *arguments]
        log_path = self.root / f"{name}-{len(self._logs)}.log"
        with log_path.open("w") as log:
            process = subprocess.Popen(
                tied_to_this_process(map(self.local, command)),
                cwd=self.root / instruction("WORKDIR")[1:],
                env={**os.environ, "PATH": PATH, **self.environment(name), **environment},
                stdout=log,
                stderr=log,
            )
        self._logs[process] = log_path
        return process

    def run(self, name, *arguments):
        process = self.start(name, *arguments)
        assert process.wait(120) == 0, self.log(process)

    def is_healthy(self, name, ports=None):
        kind, *command = SERVICES[name]["healthcheck"]["test"]
        assert kind == "CMD"
        command = [self.local(word, ports) for word in command]
        environment = {**os.environ, "PATH": PATH}
        done = subprocess.run(command, env=environment, capture_output=True, timeout=120)
        return done.returncode == 0

    def log(self, process):
        return self._logs[process].read_text()

    def _mount(self, source, place):
        place.parent.mkdir(parents=True, exist_ok=True)
        if source is None or source in COMPOSE["volumes"]:
            place.mkdir(exist_ok=True)
        elif (ROOT / source).is_dir():
            shutil.copytree(ROOT / source, place)
        else:
            place.write_text(self.local((ROOT / source).read_text()))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._logs:
            process.kill()
            process.wait()
