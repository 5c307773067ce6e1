"""A contender's process, and what it costs."""

import contextlib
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
    """Starts at once, with its output in `log_file`. As a context manager, it is killed on exit.

    Its memory and CPU time include those of its children.
    """

    def __init__(self, name, command, log_file, variables=None):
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
                env=env | (variables or {}),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._family, self._listed_at = [psutil.Process(self._child.pid)], 0.0

    def watch(self):
        """Sample its memory, and raise if it has ended. Call this often."""
        if self._child.poll() is not None:
            raise self.failure(f"ended with status {self._child.returncode}")
        self.peak_mb = max(self.peak_mb, self.memory_mb())

    def memory_mb(self):
        return self._total(lambda member: member.memory_info().rss) / MB

    def cpu_s(self):
        return self._total(lambda member: sum(member.cpu_times()[:2]))

    def commit_s(self):
        """The time that it has spent in commits, if it says."""
        return None

    def finish(self, timeout_s=600):
        """Wait for it to end well, and return the seconds since its launch."""
        deadline = time.time() + timeout_s
        while (status := self._child.poll()) is None:
            if time.time() > deadline:
                raise self.failure(f"did not end within {timeout_s} s")
            self.peak_mb = max(self.peak_mb, self.memory_mb())
            time.sleep(0.02)
        if status:
            raise self.failure(f"ended with status {status}")
        return time.time() - self.launched_at

    def stop(self, timeout_s=60):
        """Returns the seconds that it took."""
        asked_s = time.time() - self.launched_at
        self._child.terminate()
        return self.finish(timeout_s) - asked_s

    def kill(self):
        self._listed_at = 0.0
        for member in self._members():
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        self._child.wait()

    def _members(self):
        if time.time() - self._listed_at > 1:  # a listing reads every process of the machine
            self._listed_at = time.time()
            with contextlib.suppress(psutil.NoSuchProcess):
                self._family[1:] = self._family[0].children(recursive=True)
        return self._family

    def _total(self, measure):
        total = 0
        for member in self._members():
            with contextlib.suppress(psutil.NoSuchProcess):
                total += measure(member)
        return total

    def failure(self, what):
        log = self._log_file.read_text(errors="replace")[-2000:]
        return BenchmarkError(f"{self.name} {what}. The end of its log:\n{log}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
