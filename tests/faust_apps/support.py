"""Faust apps as processes."""

import json
import sys
from contextlib import closing
from pathlib import Path

from confluent_kafka import Consumer, TopicPartition

from tests.support.deployment import Deployment, WorkerProcess

ROOT = Path(__file__).resolve().parents[2]
EXAMPLE = ROOT / "examples" / "electricity"
WORKER = ("worker", "-l", "info", "--without-web")


def committed(address, group, topic, partitions=1):
    """A group's offsets in a topic; 0 where it has none."""
    with closing(Consumer({"bootstrap.servers": address, "group.id": group})) as consumer:
        places = [TopicPartition(topic, number) for number in range(partitions)]
        return [max(place.offset, 0) for place in consumer.committed(places, 60)]


class Host(WorkerProcess):
    def __init__(self, d, settings, **options):
        stem = d.folder / f"{d.name}-host-{len(d.workers)}"
        self._status = stem.with_suffix(".json")
        settings = {
            "id": d.name,
            "broker": f"kafka://{d.address}",
            "datadir": str(stem),
            "topic_disable_leader": True,
            "broker_commit_interval": 0.1,
            "broker_session_timeout": 15,
            "broker_heartbeat_interval": 0.3,
            **settings,
        }
        host = {"config": str(d.path), "status": str(self._status), "settings": settings, **options}
        command = [sys.executable, Path(__file__).with_name("host.py"), *WORKER]
        super().__init__(command, stem.with_suffix(".log"), {"HOST": json.dumps(host)})

    def status(self):
        return json.loads(self._status.read_text()) if self._status.exists() else []

    def fresh_status(self):
        """The app reports on a timer, so its last report can be older than its last commit."""
        self._status.unlink(missing_ok=True)
        self.wait_for(self._status.exists, "the next report")
        return self.status()

    def total(self, name):
        return sum(stream[name] for stream in self.status())

    def wait_total(self, name, count):
        self.wait_for(lambda: self.total(name) >= count, f"{name} to reach {count}")

    def refusal(self):
        """Why the app stopped by itself."""
        assert self.process.wait(90) == 1, self.log
        return self.log.partition("OnlineSCI stops the app: ")[2].partition("\n")[0]


class Hosted(Deployment):
    """A deployment whose workers are Faust apps."""

    def host(self, settings=(), **options):
        self.workers.append(Host(self, dict(settings), **options))
        return self.workers[-1]

    @property
    def changelog(self):
        return f"{self.name}-onlinesci-changelog"

    def committed(self, topic, partitions=1):
        return committed(self.address, self.name, topic, partitions)
