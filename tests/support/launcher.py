"""Starts `python -m onlinesci` by a fork from a process that has imported it.

The imports are most of what a short command costs. The fork is a process of its own, which runs
the real entry point, and ends as any Python program does.
"""

import gc
import itertools
import json
import os
import runpy
import select
import signal
import socket
import subprocess
import sys
import threading

COMMAND = (sys.executable, "-m", "onlinesci")

_READ_AT_START = ("PYTHON", "LANG", "LC_", "TZ", "OMP_", "OPENBLAS_")
_BASE = dict(os.environ)
_lock = threading.Lock()
_servers = {}
_turns = itertools.cycle(range(2))  # so that one command and the next hash strings differently


def launch(command, stdout, stderr, env=None, cwd=None):
    """As `subprocess.Popen`, which it falls back on. The outputs are open files."""
    command, env = list(map(str, command)), dict(os.environ if env is None else env)
    changed = {name for name, _ in env.items() ^ _BASE.items()}
    if (
        sys.platform != "linux"
        or tuple(command[:3]) != COMMAND
        or any(name.startswith(_READ_AT_START) for name in changed)
    ):
        return subprocess.Popen(command, stdout=stdout, stderr=stderr, env=env, cwd=cwd)
    request = json.dumps([command[3:], env, os.path.realpath(cwd or ".")]).encode()
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with _lock, theirs:
        socket.send_fds(_server(), [request], [theirs.fileno(), stdout.fileno(), stderr.fileno()])
    return _Forked(command, ours)


def _server():
    if (turn := next(_turns)) not in _servers:
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", __file__], stdin=theirs, stdout=subprocess.DEVNULL, env=_BASE
            )
        _servers[turn] = ours, process
    return _servers[turn][0]


class Signalled:
    """`subprocess.Popen`'s signals, for a process that has `pid`, `poll` and `wait`."""

    def send_signal(self, number):
        if self.poll() is None:
            try:
                os.kill(self.pid, number)
            except ProcessLookupError:
                self.wait()

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


class _Forked(Signalled):
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, command, reports):
        self.args, self._reports, self.returncode = command, reports, None
        self._lock = threading.Lock()
        self.pid = int(reports.recv(32))

    def poll(self, timeout=0):
        with self._lock:
            if self.returncode is None:
                reports = select.poll()
                reports.register(self._reports, select.POLLIN)
                if reports.poll(None if timeout is None else 1000 * timeout):
                    with self._reports:
                        self.returncode = int(self._reports.recv(32))
            return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode


def _serve():
    """Returns in each fork that is to be a command. Its parent reports on it."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    with socket.socket(fileno=os.dup(0)) as requests:
        while True:
            request, files, _, _ = socket.recv_fds(requests, 200_000, 3)
            if not request:
                sys.exit()
            if os.fork() == 0:
                break
            for file in files:
                os.close(file)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    reports, stdout, stderr = files
    for number, file in enumerate([os.open(os.devnull, os.O_RDONLY), stdout, stderr]):
        os.dup2(file, number)
        os.close(file)
    if pid := os.fork():
        try:
            os.write(reports, b"%d" % pid)
            os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        finally:
            os._exit(0)
    os.close(reports)
    return json.loads(request)


if __name__ == "__main__":
    import onlinesci.cli
    import onlinesci.monitoring.server  # noqa: F401

    gc.freeze()
    sys.argv[1:], variables, folder = _serve()
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    sys.path.insert(0, folder)
    runpy.run_module("onlinesci", run_name="__main__", alter_sys=True)
