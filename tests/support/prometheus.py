"""A real Prometheus on loopback, and the tools that check deployment files."""

import json
import shutil
import subprocess
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import yaml

from tests.support import unavailable
from tests.support.broker import tied_to_this_process
from tests.support.waiting import free_port, wait_until

ROOT = Path(__file__).resolve().parents[2]
RULES = ROOT / "deploy" / "prometheus" / "alerts.yml"


def tool(name):
    return shutil.which(name) or unavailable(f"{name} is not on the PATH")


def check(name, *arguments, **options):
    """Run a checker, which must be content, and give what it printed."""
    command = [tool(name), *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


class Api:
    """The HTTP API of the Prometheus on a loopback port. Queries are about `at_s`, or now."""

    def __init__(self, port, at_s=None):
        self.port, self._at = port, {"time": at_s} if at_s else {}

    def when(self, condition, what):
        """The API at an instant when `condition(api)` held.

        The present changes between two queries, and a slow scrape blanks all of a worker's series.
        """

        def found():
            past = Api(self.port, at_s := time.time())
            if not condition(past):
                return None
            wait_until(lambda: self.query(f"min(timestamp(up)) > {at_s}"), "the scrapes under way")
            return condition(past) and past

        return wait_until(found, what, 180)

    def get(self, path, **parameters):
        url = f"http://127.0.0.1:{self.port}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with urllib.request.urlopen(url, timeout=30) as reply:
                return json.load(reply)["data"]
        except urllib.error.HTTPError as error:
            raise AssertionError(f"{parameters}: {error.read().decode()}") from None

    def query(self, expression):
        """`[(labels, value), ...]` at this instant."""
        found = self.get("query", query=expression, **self._at)["result"]
        return [(series["metric"], float(series["value"][1])) for series in found]

    def values(self, expression):
        return [value for _, value in self.query(expression)]

    def is_ready(self):
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{self.port}/-/ready", timeout=10):
                return True
        except OSError:
            return False


class Prometheus(Api):
    """Scrapes `{job: [port, ...]}` every second, with the shipped rules. A context manager."""

    def __init__(self, folder, jobs):
        super().__init__(free_port())
        self._folder = folder
        scrapes = [
            {"job_name": job, "static_configs": [{"targets": [f"127.0.0.1:{p}" for p in ports]}]}
            for job, ports in jobs.items()
        ]
        settings = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(RULES)],
            "scrape_configs": scrapes,
        }
        (folder / "prometheus.yml").write_text(yaml.safe_dump(settings))

    def __enter__(self):
        command = [
            tool("prometheus"),
            f"--config.file={self._folder / 'prometheus.yml'}",
            f"--storage.tsdb.path={self._folder / 'tsdb'}",
            f"--web.listen-address=127.0.0.1:{self.port}",
        ]
        log_path = self._folder / "prometheus.log"
        with log_path.open("w") as log:
            self._process = subprocess.Popen(tied_to_this_process(command), stdout=log, stderr=log)

        def started():
            assert self._process.poll() is None, log_path.read_text()
            return self.is_ready()

        try:
            wait_until(started, "Prometheus to start")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
