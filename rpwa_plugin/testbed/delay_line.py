"""The delay line's process: each link is two TAP devices, with a timer heap between them."""

import fcntl
import gc
import heapq
import itertools
import os
import random
import select
import struct
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel
from rpwa_plugin.testbed.shaping import QUEUE_FRAMES, Shape

_TUNSETIFF, _TUNSETPERSIST = 0x400454CA, 0x400454CB
_TAP_WITHOUT_HEADER = 0x0002 | 0x1000


@dataclass
class _Direction:
    exit_fd: int
    shape: Shape = field(default_factory=Shape)
    free_at: float = 0.0  # when the last frame will have been put on the wire
    frames: int = 0


def _open_tap(name: str, persist: bool) -> int:
    fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _TAP_WITHOUT_HEADER))
    fcntl.ioctl(fd, _TUNSETPERSIST, persist)
    return fd


class _Line:
    def __init__(self, channel: Channel, seed: int) -> None:
        self._channel, self._draw = channel, random.Random(seed)
        self._poller = select.epoll()
        self._poller.register(channel, select.EPOLLIN)
        self._by_fd: dict[int, _Direction] = {}
        self._by_name: dict[str, _Direction] = {}
        self._under_way: list[tuple[float, int, _Direction, bytes]] = []
        self._order = itertools.count()

    def run(self) -> None:
        while True:
            wait_s = self._under_way[0][0] - time.monotonic() if self._under_way else None
            for fd in linux.ready(self._poller, wait_s):
                if fd == self._channel.fileno():
                    self._obey(self._channel.receive())
                else:
                    self._take(fd)
            while self._under_way and self._under_way[0][0] <= time.monotonic():
                _, _, direction, frame = heapq.heappop(self._under_way)
                direction.frames -= 1
                with suppress(OSError):  # the far end is down
                    os.write(direction.exit_fd, frame)

    def _obey(self, command: dict[str, Any]) -> None:
        if names := command.get("pair"):
            fds = [_open_tap(name, command["persist"]) for name in names]
            for name, fd, other in zip(names, fds, reversed(fds), strict=True):
                self._by_name[name] = self._by_fd[fd] = _Direction(other)
                self._poller.register(fd, select.EPOLLIN)
        for name, shape in command.get("shapes", {}).items():
            self._by_name[name].shape = Shape(*shape)
        self._channel.send({})

    def _take(self, fd: int) -> None:
        now = time.monotonic()
        try:
            frame = os.read(fd, 1 << 16)
        except BlockingIOError:
            return
        except OSError:  # someone deleted the interface
            self._poller.unregister(fd)
            return
        direction = self._by_fd[fd]
        shape = direction.shape
        if direction.frames >= QUEUE_FRAMES or self._draw.random() * 100 < shape.loss_percent:
            return
        if shape.bits_per_s is not None:
            now = direction.free_at = (
                max(now, direction.free_at) + 8 * len(frame) / shape.bits_per_s
            )
        due = now + shape.delay_s + self._draw.uniform(-shape.jitter_s, shape.jitter_s)
        direction.frames += 1
        heapq.heappush(self._under_way, (due, next(self._order), direction, frame))


def main() -> None:
    linux.allow_open_files(1 << 17)
    linux.prefer()
    gc.freeze()
    _Line(Channel.to_parent(), int(sys.argv[1])).run()
