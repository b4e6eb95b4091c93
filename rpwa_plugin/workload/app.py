"""The built-in app: one FIFO queue in front of one processor.

A CPU quota is not a slower CPU: under it a request runs at full speed until the period's budget is
gone. So the app burns real CPU for each request under its quota, and then holds the reply until a
processor of its speed would have finished. If it gets too little CPU, the reply is late.
"""

import hashlib
import os
import socket
import time
from typing import Any, NoReturn

from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel
from rpwa_plugin.workload import wire

WORK_SHARE = 0.7  # of the quota while busy; the rest pays for system calls and period boundaries
_SO_RCVBUFFORCE = 33
_QUEUE_BYTES = 64 << 20
_BLOCK = bytes(4096)


def listen() -> socket.socket:
    """Open the app's socket. Its buffer is the queue, and only root may make it this long."""
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _QUEUE_BYTES)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _QUEUE_BYTES)
    linux.stamp_arrivals(sock)
    sock.bind(("0.0.0.0", wire.PORT))
    return sock


def serve(sock: socket.socket, name: str, channel: Channel, visits_fd: int) -> NoReturn:
    """Answer requests for ever. The channel gives the processor's speed and its share of a core.

    Each request is logged to `visits_fd`, as no client can tell that a lost one was served.
    """
    cycles_per_wall_s, cores = channel.receive()
    free_at = 0.0
    client: Any
    while True:
        data, client, arrived_at = linux.receive_stamped(sock)
        for speed in channel.waiting():
            cycles_per_wall_s, cores = speed
        if (request := wire.read_request(data)) is None:
            continue
        number, cycles = request
        service_s = cycles / cycles_per_wall_s
        free_at = max(free_at, arrived_at) + service_s
        _burn(service_s * cores * WORK_SHARE)
        if (early_s := free_at - time.monotonic()) > 0:
            time.sleep(early_s)
        os.write(visits_fd, wire.VISIT.pack(number, arrived_at, time.monotonic()))
        sock.sendto(wire.reply(number, name), client)


def _burn(cpu_s: float) -> None:
    # Reading this clock also makes the kernel charge the quota now, not at its next tick.
    until = time.thread_time() + cpu_s
    while time.thread_time() < until:
        hashlib.sha256(_BLOCK).digest()
