"""The clients at the access points. They know a service's address and nothing of the plan."""

import errno
import select
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from rpwa_plugin.system import linux


class Target(NamedTuple):
    """Where a stream's requests start, and the address of their service."""

    host_pid: int
    address: str


@dataclass
class Request:
    """One that is under way."""

    socket: socket.socket
    sent_at: float  # monotonic wall seconds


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
