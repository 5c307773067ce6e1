"""A TCP proxy on loopback, whose connections can be cut."""

import contextlib
import socket
import threading

from tests.support.waiting import free_port


class Proxy:
    """Forwards from `address` to a port of this machine, until it is closed."""

    def __init__(self, port):
        self._target = "127.0.0.1", port
        self._listener = socket.create_server(("127.0.0.1", free_port()))
        self.address = "{}:{}".format(*self._listener.getsockname())
        self._lock = threading.Lock()
        self._links = set()  # (client, server)
        self._muted = set()
        self._blocked = False
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """End every open connection, and say how many there were. Clients may connect again."""
        with self._lock:
            links = list(self._links)
        for link in links:
            _end(*link)
        return len(links)

    def mute(self):
        """The open connections carry requests, but lose every answer from now on."""
        with self._lock:
            self._muted |= self._links

    def block(self):
        """Cut the open connections, and every new one until `unblock`."""
        self._blocked = True
        return self.cut()

    def unblock(self):
        self._blocked = False

    def close(self):
        _end(self._listener)
        self._listener.close()
        self.block()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accept(self):
        with contextlib.suppress(OSError):  # closed
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        with client, contextlib.suppress(OSError), socket.create_connection(self._target) as server:
            link = client, server
            for end in link:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with self._lock:
                if self._blocked:
                    return
                self._links.add(link)
            requests = threading.Thread(target=_pump, args=link, daemon=True)
            requests.start()
            _pump(server, client, lambda: link in self._muted)
            requests.join()
            with self._lock:
                self._links.discard(link)
                self._muted.discard(link)


def _pump(source, sink, is_muted=lambda: False):
    with contextlib.suppress(OSError):
        while data := source.recv(1 << 16):
            if not is_muted():
                sink.sendall(data)
    _end(source, sink)


def _end(*sockets):
    for one in sockets:
        with contextlib.suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
