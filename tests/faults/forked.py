"""Saboteurs forked from a process that has imported the product, which saves each a second."""

import multiprocessing
import os
import sys
import threading

from tests.faults import saboteur
from tests.support.deployment import WorkerProcess
from tests.support.launcher import Signalled
from tests.support.waiting import wait_until

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["tests.faults.forked", "tests.faults.round", "onlinesci.cli.run",
    "onlinesci.monitoring.server"])  # fmt: skip
_lock = threading.Lock()  # starting one process reads the exit status of the others


class ForkedWorker(WorkerProcess):
    """It serves its metrics on no known port."""

    def __init__(self, config_path, log_path, environment):
        self._log_path = log_path
        log_path.touch()
        self.process = _Process(config_path, log_path, environment)


class _Process(Signalled):
    """As much of `subprocess.Popen` as a trial uses."""

    def __init__(self, *arguments):
        self._child = _forks.Process(target=_run, args=arguments)
        with _lock:
            self._child.start()
        self.pid = self._child.pid

    def poll(self):
        with _lock:
            return self._child.exitcode

    def wait(self, timeout_s=60):
        wait_until(lambda: self.poll() is not None, "the worker to end", timeout_s)
        return self.poll()


def _run(config_path, log_path, environment):
    def end_with_the_parent():
        multiprocessing.parent_process().join()
        os._exit(1)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    log = os.open(log_path, os.O_WRONLY | os.O_APPEND)
    for descriptor in (1, 2):
        os.dup2(log, descriptor)
    os.environ.update(environment)
    sys.argv = ["onlinesci", "run", str(config_path)]
    saboteur.main()
