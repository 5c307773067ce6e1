"""Waiting on conditions, and ports to listen on."""

import contextlib
import fcntl
import os
import random
import socket
import tempfile
import time

# Below the range that outgoing connections draw from, so that a port stays free across a restart.
_PORTS = range(12_000, 32_000)
_given = set()
# A server takes a while to listen. So a process locks a byte for each port, until it ends.
_claims = os.open(
    f"{tempfile.gettempdir()}/onlinesci-ports-{os.getuid()}", os.O_CREAT | os.O_RDWR, 0o600
)


def wait_until(condition, what, timeout_s=60):
    """Call `condition` until it gives a truthy value, and return that value."""
    deadline = time.monotonic() + timeout_s
    pause_s = 0.005
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:g} s in vain for {what}")
        time.sleep(pause_s)
        pause_s = min(pause_s * 1.5, 0.1)
    return value


def port_is_free(port):
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True


def free_port():
    """A loopback port that nothing listens on, and that no running test has been given."""
    for port in random.SystemRandom().sample(_PORTS, 200):
        if port not in _given and port_is_free(port):
            with contextlib.suppress(BlockingIOError, PermissionError):
                fcntl.lockf(_claims, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, port)
                _given.add(port)
                return port
    raise OSError("found no free port on 127.0.0.1")
