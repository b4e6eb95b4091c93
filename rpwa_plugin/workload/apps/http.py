"""A user's own HTTP server as the app, and one request to it."""

import errno
import select
import socket
import time
from dataclasses import dataclass
from urllib.parse import quote

import h11

from rpwa_plugin.steering.addresses import UNCOUNTED_DSCP
from rpwa_plugin.workload.apps.program import Program
from rpwa_plugin.workload.clients import Answer, Request, Sockets, Target
from rpwa_plugin.workload.schedule import Arrival


@dataclass(frozen=True)
class HttpProgram(Program):
    is_measurable = True
    caveat = (
        "is your own app. The emulation error leaves it out, and a CPU quota does not slow short "
        "requests as a slower processor would."
    )

    path: str

    def ask(self, sockets: Sockets, target: Target, number: int, arrival: Arrival) -> Request:
        sock = sockets.open(target.host_pid, socket.SOCK_STREAM, arrival.source_port)
        headers = [("Host", f"{target.address}:{self.port}"), ("Connection", "close")]
        get = h11.Request(method="GET", target=quote(self.path, safe="/?&=%:@+,;"), headers=headers)
        return _Exchange(sockets, sock, (target.address, self.port), number, get)


class _Exchange(Request):
    """A request on a connection of its own, as steps of the load source's event loop.

    It is timed from the request's first byte to the response's last. That leaves out the
    handshake, as the model has one round trip. Only a whole 2xx or 3xx response is an answer.
    """

    def __init__(
        self,
        sockets: Sockets,
        sock: socket.socket,
        service: tuple[str, int],
        number: int,
        request: h11.Request,
    ) -> None:
        self._sockets, self._number = sockets, number
        self._http = h11.Connection(h11.CLIENT, max_incomplete_event_size=1 << 20)
        self._data = self._http.send(request) + self._http.send(h11.EndOfMessage())
        self._app: str | None = None
        super().__init__(sock, time.monotonic())
        self._error = sock.connect_ex(service)
        # The first SYN has left. Any other is marked, so that the switch counts the request once.
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, UNCOUNTED_DSCP << 2)
        sockets.watch(sock, select.EPOLLOUT, self._on_connected)

    def _on_connected(self) -> Answer | None:
        error = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if error or self._error not in (0, errno.EINPROGRESS):
            refused = errno.ECONNREFUSED in (error, self._error)
            return Answer(self._number, "rejected" if refused else "lost", time.monotonic())
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0)
        self._sockets.watch(self.socket, select.EPOLLIN, self._on_data)
        self.sent_at = time.monotonic()
        try:
            self.socket.sendall(self._data)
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
