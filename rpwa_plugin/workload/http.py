"""One HTTP request, as steps of the load source's event loop."""

import errno
import select
import socket
import time
from urllib.parse import quote

import h11

from rpwa_plugin.steering.rules import RESENT_DSCP
from rpwa_plugin.workload.clients import Answer, Sockets, Target


class HttpRequest:
    """A GET on a connection of its own.

    It is timed from the request's first byte to the response's last. That leaves out the
    handshake, as the model has one round trip. Only a whole 2xx or 3xx response is an answer.
    """

    def __init__(self, sockets: Sockets, target: Target, number: int, port: int) -> None:
        self._sockets, self._target, self._number = sockets, target, number
        self._http = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 20)
        self._app: str | None = None
        self.socket = sockets.open(target.host_pid, socket.SOCK_STREAM, port)
        self.sent_at = time.monotonic()
        self._error = self.socket.connect_ex((target.address, target.port))
        # The first SYN has left. Any other is marked, so that the switch counts the request once.
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, RESENT_DSCP << 2)
        sockets.watch(self.socket, select.EPOLLOUT, self._on_connected)

    def _on_connected(self) -> Answer | None:
        error = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if error or self._error not in (0, errno.EINPROGRESS):
            refused = errno.ECONNREFUSED in (error, self._error)
            return Answer(self._number, "rejected" if refused else "lost", time.monotonic())
        path = quote(self._target.http_path or "/", safe="/?&=%:@+,;")
        headers = [("Host", f"{self._target.address}:{self._target.port}"), ("Connection", "close")]
        request = self._http.send(h11.Request(method="GET", target=path, headers=headers))
        request += self._http.send(h11.EndOfMessage())
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0)
        self._sockets.watch(self.socket, select.EPOLLIN, self._on_data)
        self.sent_at = time.monotonic()
        try:
            self.socket.sendall(request)
        except OSError:
            return Answer(self._number, "lost", time.monotonic())
        return None

    def _on_data(self) -> Answer | None:
        try:
            data = self.socket.recv(1 << 16)
            now = time.monotonic()
            self._http.receive_data(data)
            while (event := self._http.next_event()) is not h11.NEED_DATA:
                if isinstance(event, h11.Response):
                    if event.status_code >= 400:
                        return Answer(self._number, "lost", now)
                    name = dict(event.headers).get(b"x-rpwa-app")
                    self._app = name.decode(errors="replace") if name else None
                elif isinstance(event, h11.EndOfMessage):
                    return Answer(self._number, "ok", now, self._app)
        except BlockingIOError:
            return None
        except (OSError, h11.RemoteProtocolError):  # reset, cut short, or not HTTP
            return Answer(self._number, "lost", time.monotonic())
        return None
