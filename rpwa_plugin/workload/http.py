"""One HTTP request, as steps of the load source's event loop."""

import errno
import re
import select
import socket
import time
from urllib.parse import quote

from rpwa_plugin.workload.clients import Answer, Sockets, Target

_HEAD_BYTES = 1 << 16
_SUCCESS = re.compile(rb"HTTP/\d\.\d [23]\d\d")


class HttpRequest:
    """A GET on a connection of its own.

    It is timed from the request's first byte to the response's last. That leaves out the
    handshake, as the model has one round trip. Only a whole 2xx or 3xx response is an answer.
    """

    def __init__(self, sockets: Sockets, target: Target, number: int, port: int) -> None:
        self._sockets, self._target, self._number = sockets, target, number
        self._head, self._received_bytes = b"", 0
        self.socket = sockets.open(target.host_pid, socket.SOCK_STREAM, port)
        self.sent_at = time.monotonic()
        self._error = self.socket.connect_ex((target.address, target.port))
        sockets.watch(self.socket, select.EPOLLOUT, self._on_connected)

    def _on_connected(self) -> Answer | None:
        error = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if error or self._error not in (0, errno.EINPROGRESS):
            refused = errno.ECONNREFUSED in (error, self._error)
            return Answer(self._number, "rejected" if refused else "lost", time.monotonic())
        path = quote(self._target.http_path or "/", safe="/?&=%:@+,;")
        host = f"{self._target.address}:{self._target.port}"
        request = f"GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n"
        self._sockets.watch(self.socket, select.EPOLLIN, self._on_data)
        self.sent_at = time.monotonic()
        try:
            self.socket.sendall(request.encode())
        except OSError:
            return Answer(self._number, "lost", time.monotonic())
        return None

    def _on_data(self) -> Answer | None:
        try:
            data = self.socket.recv(1 << 16)
        except (ConnectionError, TimeoutError):
            return Answer(self._number, "lost", time.monotonic())
        now = time.monotonic()
        self._received_bytes += len(data)
        self._head += data[: _HEAD_BYTES - len(self._head)]
        head, blank_line, _ = self._head.partition(b"\r\n\r\n")
        length = _header(head, b"content-length") if blank_line else None
        body_bytes = self._received_bytes - len(head) - len(blank_line)
        whole = body_bytes >= int(length) if length and length.isdecimal() else not data
        if data and not whole:
            return None
        if not whole or not _SUCCESS.match(head):
            return Answer(self._number, "lost", now)
        return Answer(self._number, "ok", now, _header(head, b"x-rpwa-app"))


def _header(head: bytes, name: bytes) -> str | None:
    found = re.search(rb"\r\n" + name + rb":([^\r]*)", head, re.IGNORECASE)
    return found[1].strip().decode(errors="replace") if found else None
