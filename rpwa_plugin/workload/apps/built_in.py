"""The built-in app: one FIFO queue in front of one processor, asked by UDP.

A CPU quota is not a slower CPU: under it a request runs at full speed until the period's budget is
gone. So the app burns real CPU for each request under its quota, and then holds the reply until a
processor of its speed would have finished. If it gets too little CPU, the reply is late.

A request or a reply that is larger than a frame goes as several datagrams. Unlike IP fragments,
each has the ports that admission reads, and no timer of the kernel waits for the rest.
"""

import gc
import hashlib
import os
import select
import socket
import struct
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NoReturn

from rpwa_plugin.steering.addresses import REFUSAL_PORT, UNCOUNTED_DSCP
from rpwa_plugin.system import linux
from rpwa_plugin.workload.apps.kind import AppKind, Launch
from rpwa_plugin.workload.apps.user import NOBODY
from rpwa_plugin.workload.clients import Answer, Request, Sockets, Target
from rpwa_plugin.workload.schedule import Arrival

VISIT = struct.Struct("Qdd")  # in the app's log: a request's number, its arrival and its reply
_FRAME_HEADER_BYTES = 42  # Ethernet, IP and UDP
_BURST_FRAMES, _BURST_S = 16, 1e-3  # a switch's socket holds under a hundred frames
_HEADER = struct.Struct("!4sQd")  # which of these two, the request's number, and its cycles
_REQUEST, _REPLY = b"rpwQ", b"rpwA"

_WORK_SHARE = 0.7  # of the quota while busy; the rest pays for system calls and period boundaries
_BLOCK = bytes(4096)


@dataclass(frozen=True)
class BuiltIn(AppKind):
    does_real_work, least_patience_s = False, 1.5

    port: int = 7000
    transport: str = "udp"
    request: tuple[int, int] = field(kw_only=True)  # its frames, and the bytes of each
    reply: tuple[int, int] = field(kw_only=True)

    def start(self, launch: Launch) -> NoReturn:
        launch.enter_cgroup()
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        linux.widen_queue(sock)  # it is the app's queue
        linux.stamp_arrivals(sock)
        sock.bind(("0.0.0.0", self.port))
        linux.drop_privileges(*NOBODY)
        gc.freeze()
        launch.channel.send({})
        _serve(sock, launch, self.request[0], self.reply)

    def ask(self, sockets: Sockets, target: Target, number: int, arrival: Arrival) -> Request:
        sock = sockets.open(target.host_pid, socket.SOCK_DGRAM, arrival.source_port)
        service = target.address, self.port
        missing = self.reply[0]
        if missing > 1:
            linux.widen_queue(sock)

        def on_reply() -> Answer | None:
            nonlocal missing
            data, sender, at = linux.receive_stamped(sock)
            if sender != service or (reply := _read(_REPLY, data)) is None:
                return None
            if missing := missing - 1:
                return None
            name = data[_HEADER.size :].rstrip(b"\0").decode(errors="replace")
            return Answer(reply[0], "ok", at, name or None)

        sockets.watch(sock, select.EPOLLIN, on_reply)
        data = _datagram(_REQUEST, number, arrival.cycles, self.request[1])
        request = Request(sock, time.monotonic())
        with suppress(OSError):  # the host's link is down: the request will be counted as lost
            _send(sock, data, self.request[0], service)
        return request


def listen_for_refusals(sockets: Sockets, host_pid: int) -> None:
    """A switch sends a request that it turns away back to this port of its client."""
    sock = sockets.open(host_pid, socket.SOCK_DGRAM, REFUSAL_PORT)
    linux.widen_queue(sock)

    def on_refusal() -> Answer | None:
        data, _, at = linux.receive_stamped(sock)
        request = _read(_REQUEST, data)
        return Answer(request[0], "rejected", at) if request else None

    sockets.watch(sock, select.EPOLLIN, on_refusal)


def _serve(sock: socket.socket, launch: Launch, frames: int, reply: tuple[int, int]) -> NoReturn:
    """Answer requests for ever. The channel gives the processor's speed and its share of a core.

    Each request is logged, as no client can tell that a lost one was served.
    """
    cycles_per_wall_s, cores = launch.channel.receive()
    free_at = 0.0
    parts: Counter[object] = Counter()  # of the requests that have come in part
    while True:
        data, client, arrived_at = linux.receive_stamped(sock)
        for speed in launch.channel.waiting():
            cycles_per_wall_s, cores = speed
        if (request := _read(_REQUEST, data)) is None:
            continue
        number, cycles = request
        parts[client, request] += 1
        if parts[client, request] < frames:
            continue
        del parts[client, request]
        service_s = cycles / cycles_per_wall_s
        free_at = max(free_at, arrived_at) + service_s
        _burn(service_s * cores * _WORK_SHARE)
        if (early_s := free_at - time.monotonic()) > 0:
            time.sleep(early_s)
        os.write(launch.visits_fd, VISIT.pack(number, arrived_at, time.monotonic()))
        _send(sock, _datagram(_REPLY, number, 0, reply[1], launch.name), reply[0], client)


def _send(sock: socket.socket, data: bytes, frames: int, to: Any) -> None:
    """All but the last frame are marked, so that the switches count the message once."""
    if frames > 1:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, UNCOUNTED_DSCP << 2)
        for sent in range(1, frames):
            sock.sendto(data, to)
            if sent % _BURST_FRAMES == 0:
                time.sleep(_BURST_S)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 0)
    sock.sendto(data, to)


def _burn(cpu_s: float) -> None:
    # Reading this clock also makes the kernel charge the quota now, not at its next tick.
    until = time.thread_time() + cpu_s
    while time.thread_time() < until:
        hashlib.sha256(_BLOCK).digest()


def _datagram(mark: bytes, number: int, cycles: float, frame_bytes: int, app: str = "") -> bytes:
    """With the app's name if that fits. Its log tells too."""
    head, size = _HEADER.pack(mark, number, cycles), frame_bytes - _FRAME_HEADER_BYTES
    named = head + app.encode()
    return (named if len(named) <= size else head).ljust(size, b"\0")


def _read(mark: bytes, data: bytes) -> tuple[int, float] | None:
    """The number and the cycles, or None if the datagram is anything else."""
    if len(data) < _HEADER.size or not data.startswith(mark):
        return None
    return _HEADER.unpack_from(data)[1:]
