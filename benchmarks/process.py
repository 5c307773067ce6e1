"""A contender's process, and what it costs."""

import os
import subprocess
import time
from pathlib import Path

import psutil

from tests.support.broker import tied_to_this_process

ROOT = Path(__file__).resolve().parents[1]
MB = 1e6


class BenchmarkError(Exception):
    """A contender failed, stalled or gave wrong output, so its time does not count."""


class Process:
    """Starts at once, with its output in `log_file`. As a context manager, it is killed on exit."""

    def __init__(self, name, command, log_file):
        self.name = name
        self.peak_mb = 0.0
        self._log_file = log_file
        # ONLINESCI_ variables would override the job's configuration.
        env = {key: value for key, value in os.environ.items() if not key.startswith("ONLINESCI_")}
        self.launched_at = time.time()
        with log_file.open("w") as log:
            self._child = subprocess.Popen(
                tied_to_this_process(map(str, command)),
                cwd=ROOT,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._usage = psutil.Process(self._child.pid)

    def watch(self):
        """Sample its memory, and raise if it has ended. Call this often."""
        if self._child.poll() is not None:
            raise self.failure(f"ended with status {self._child.returncode}")
        self.peak_mb = max(self.peak_mb, self.memory_mb())

    def memory_mb(self):
        return self._usage.memory_info().rss / MB

    def cpu_s(self):
        times = self._usage.cpu_times()
        return times.user + times.system

    def finish(self, timeout_s=600):
        """Wait for it to end well, and return the seconds since its launch."""
        try:
            status = self._child.wait(timeout_s)
        except subprocess.TimeoutExpired:
            raise self.failure(f"did not end within {timeout_s} s") from None
        if status:
            raise self.failure(f"ended with status {status}")
        return time.time() - self.launched_at

    def stop(self):
        self._child.terminate()
        self.finish(60)

    def kill(self):
        self._child.kill()
        self._child.wait()

    def failure(self, what):
        log = self._log_file.read_text(errors="replace")[-2000:]
        return BenchmarkError(f"{self.name} {what}. The end of its log:\n{log}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Team:
    """Several processes, measured as one: their CPU and memory are added up."""

    def __init__(self, name, members):
        self.name, self._members = name, members
        self.launched_at, self.failure = members[0].launched_at, members[0].failure

    def watch(self):
        for member in self._members:
            member.watch()

    def ready(self):
        return any(member.ready() for member in self._members)

    @property
    def peak_mb(self):
        return sum(member.peak_mb for member in self._members)

    def memory_mb(self):
        return sum(member.memory_mb() for member in self._members)

    def cpu_s(self):
        return sum(member.cpu_s() for member in self._members)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for member in self._members:
            member.kill()
