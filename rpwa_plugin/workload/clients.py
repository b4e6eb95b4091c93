"""The clients at the access points. They know a service's address and nothing of the plan."""

import errno
import select
import socket
import time
from collections.abc import Callable
from typing import BinaryIO, NamedTuple

from rpwa_plugin.steering.addresses import REFUSAL_PORT
from rpwa_plugin.system import linux
from rpwa_plugin.workload import wire


class Target(NamedTuple):
    """Where a stream's requests start, and what they are sent to."""

    host_pid: int
    address: str
    port: int
    http_path: str | None  # None: the built-in app


class Answer(NamedTuple):
    number: int
    outcome: str
    at: float  # monotonic wall seconds
    app: str | None = None


class Sockets:
    """Sockets in the hosts' network namespaces, and what to call when each is ready."""

    def __init__(self) -> None:
        self.poller = select.epoll()
        self._handlers: dict[int, Callable[[], Answer | None]] = {}
        self._networks: dict[int, BinaryIO] = {}

    def open(self, host_pid: int, kind: int, port: int) -> socket.socket:
        if host_pid not in self._networks:
            self._networks[host_pid] = linux.open_namespace(host_pid, "net")
        linux.enter(self._networks[host_pid].fileno())
        sock = socket.socket(socket.AF_INET, kind | socket.SOCK_NONBLOCK)
        if kind == socket.SOCK_DGRAM:
            linux.stamp_arrivals(sock)
        while True:
            try:
                sock.bind(("0.0.0.0", port))
                return sock
            except OSError as error:
                if error.errno != errno.EADDRINUSE or port == 0:
                    raise
                port = port - 8192 if port > 9216 else 0  # keeps the bits that admission reads

    def watch(self, sock: socket.socket, events: int, handler: Callable[[], Answer | None]) -> None:
        change = self.poller.modify if sock.fileno() in self._handlers else self.poller.register
        change(sock, events)
        self._handlers[sock.fileno()] = handler

    def close(self, sock: socket.socket) -> None:
        self._handlers.pop(sock.fileno(), None)
        sock.close()

    def handle(self, fd: int) -> Answer | None:
        try:
            return self._handlers[fd]() if fd in self._handlers else None
        except BlockingIOError:
            return None


def listen_for_refusals(sockets: Sockets, host_pid: int) -> None:
    sock = sockets.open(host_pid, socket.SOCK_DGRAM, REFUSAL_PORT)

    def on_refusal() -> Answer | None:
        data, _, at = linux.receive_stamped(sock)
        request = wire.read_request(data)
        return Answer(request[0], "rejected", at) if request else None

    sockets.watch(sock, select.EPOLLIN, on_refusal)


class DatagramRequest:
    """One request to the built-in app."""

    def __init__(self, sockets: Sockets, target: Target, number: int, port: int, cycles: float):
        self.socket = sockets.open(target.host_pid, socket.SOCK_DGRAM, port)
        sockets.watch(self.socket, select.EPOLLIN, self._on_reply)
        self._target = (target.address, target.port)
        data = wire.request(number, cycles)
        self.sent_at = time.monotonic()
        try:
            self.socket.sendto(data, self._target)
        except OSError:  # the host's link is down: the request is lost, and will be counted so
            return

    def _on_reply(self) -> Answer | None:
        data, sender, at = linux.receive_stamped(self.socket)
        reply = wire.read_reply(data)
        return Answer(reply[0], "ok", at, reply[1]) if reply and sender == self._target else None
