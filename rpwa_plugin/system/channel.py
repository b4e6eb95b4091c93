"""JSON messages, one a line, between rpwa and a helper process."""

import json
import os
import pickle
import socket
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

FD_VARIABLE = "RPWA_CHANNEL_FD"
_MOST_FDS = 16


def packed(value: object) -> str:
    """An object as part of a message, from rpwa to one of its own processes only."""
    return pickle.dumps(value).hex()


def unpacked(text: str) -> Any:
    return pickle.loads(bytes.fromhex(text))


class Channel:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._partial = bytearray()
        self._lines: deque[bytearray] = deque()

    @staticmethod
    @cache
    def to_parent() -> "Channel":
        fd = int(os.environ.pop(FD_VARIABLE))
        os.set_inheritable(fd, False)
        return Channel(socket.socket(fileno=fd))

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, message: object) -> None:
        self._socket.sendall(json.dumps(message).encode() + b"\n")

    def receive(self, timeout_s: float | None = None) -> Any:
        """The next message. Raises TimeoutError, or EOFError once the other side is gone."""
        self._socket.settimeout(timeout_s)
        try:
            while not self._lines:
                data = self._socket.recv(1 << 16)
                if not data:
                    raise EOFError
                self._partial += data
                if b"\n" in data:
                    *lines, self._partial = self._partial.split(b"\n")
                    self._lines.extend(lines)
        except ConnectionError:
            raise EOFError from None
        finally:
            self._socket.settimeout(None)
        return json.loads(self._lines.popleft())

    def send_fds(self, fds: Sequence[int]) -> None:
        """Pass open files, on a channel that carries no messages in that direction."""
        socket.send_fds(self._socket, [b"\n"], fds)

    def receive_fds(self) -> list[int]:
        """The next files, or none once the other side is gone."""
        fds = socket.recv_fds(self._socket, 1, _MOST_FDS)[1]
        for fd in fds:
            os.set_inheritable(fd, False)
        return fds

    def waiting(self) -> Iterator[Any]:
        """The messages that have come, without waiting for more."""
        with suppress(BlockingIOError):
            while True:
                yield self.receive(0.0)

    def close(self) -> None:
        self._socket.close()
