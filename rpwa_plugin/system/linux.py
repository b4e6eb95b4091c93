"""The Linux calls that Python 3.10 has no wrapper for, and a few that every helper needs."""

import ctypes
import os
import select
import signal
import socket
import struct
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

NEW_MOUNT = 0x00020000
NEW_UTS = 0x04000000
NEW_IPC = 0x08000000
NEW_PID = 0x20000000
NEW_NET = 0x40000000

SCRATCH = Path("/run/rpwa")  # for what lasts no longer than a run

MOUNT_NO_DEVICES = 0x4
MOUNT_BIND = 0x1000
MOUNT_RECURSIVE = 0x4000
_MOUNT_PRIVATE = 0x40000
_SET_PARENT_DEATH_SIGNAL = 1
_SET_NO_NEW_PRIVILEGES = 38
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 26, 33, 35
_QUEUE_BYTES = 64 << 20
_TIMESPEC, _POLLFD = struct.Struct("@ll"), struct.Struct("@ihh")


def is_linux() -> bool:
    """Whether this module's calls can work. It can be imported on any system."""
    try:
        import fcntl  # noqa: F401
        import resource  # noqa: F401
    except ImportError:
        return False
    return sys.platform == "linux"


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def _call(name: str, *arguments: object) -> None:
    if getattr(_libc(), name)(*arguments) != 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{name}: {os.strerror(number)}")


def _prctl(option: int, value: int) -> None:
    _call("prctl", option, *(ctypes.c_ulong(v) for v in (value, 0, 0, 0)))


def unshare(flags: int) -> None:
    _call("unshare", flags)


def enter(namespace_fd: int) -> None:
    _call("setns", namespace_fd, 0)


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    paths = (os.fsencode(source), os.fsencode(target))
    _call("mount", *paths, kind.encode(), ctypes.c_ulong(flags), options.encode() or None)


def open_namespace(process: int | str, kind: str) -> BinaryIO:
    return Path(f"/proc/{process}/ns/{kind}").open("rb", buffering=0)


def own_mounts() -> None:
    """Take a private copy of the mount table, with a /proc for this PID namespace."""
    unshare(NEW_MOUNT)
    mount("none", "/", flags=MOUNT_RECURSIVE | _MOUNT_PRIVATE)
    mount("proc", "/proc", "proc")


@contextmanager
def fresh_network() -> Iterator[None]:
    """Put this thread, and what it starts, in an empty network namespace for a while."""
    with open_namespace("thread-self", "net") as home:
        unshare(NEW_NET)
        try:
            yield
        finally:
            enter(home.fileno())


@contextmanager
def inside(network: BinaryIO) -> Iterator[None]:
    """Put this thread, and what it starts, in a network namespace for a while."""
    with open_namespace("thread-self", "net") as home:
        enter(network.fileno())
        try:
            yield
        finally:
            enter(home.fileno())


@contextmanager
def network_of(pid: int) -> Iterator[None]:
    """`inside` another process's network namespace."""
    with open_namespace(pid, "net") as there, inside(there):
        yield


@contextmanager
def locked(folder: Path, *, wait: bool = True) -> Iterator[None]:
    """Without `wait`, raises BlockingIOError if another process holds it."""
    import fcntl

    fd = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(fd, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield
    finally:
        os.close(fd)


def die_with_parent() -> None:
    _prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)


def fork_first_process() -> int:
    """Fork, with the child as the first process of a new PID namespace.

    The child dies with this process, and the kernel then ends all else in the namespace.
    """
    sys.stdout.flush()
    sys.stderr.flush()
    lifeline, held = os.pipe()
    with open_namespace("thread-self", "pid") as home:
        unshare(NEW_PID)
        if pid := os.fork():
            enter(home.fileno())
            os.close(lifeline)
            return pid
    os.close(held)
    die_with_parent()
    if select.select([lifeline], [], [], 0)[0]:  # the parent died before the line above
        os._exit(1)
    os.close(lifeline)
    return 0


def drop_privileges(uid: int, gid: int, groups: Sequence[int] = ()) -> None:
    _prctl(_SET_NO_NEW_PRIVILEGES, 1)
    os.setgroups(groups)
    os.setresgid(gid, gid, gid)
    os.setresuid(uid, uid, uid)
    die_with_parent()  # a change of user clears it


def prefer(pid: int = 0, *, real_time: bool = True) -> None:
    """Let a thread that moves packets run ahead of the apps, as far as the machine allows."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, -15)
    if real_time:
        with suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(1))


def allow_open_files(count: int) -> None:
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(count, hard)), hard))


def ready(poller: "select.epoll", timeout_s: float | None) -> list[int]:
    """Wait for events. epoll alone would round the timeout up to a whole millisecond."""
    seconds, rest = divmod(max(0.0, timeout_s or 0.0), 1)
    timeout = None if timeout_s is None else _TIMESPEC.pack(int(seconds), int(rest * 1e9))
    # Not select, which takes no descriptor above 1023.
    wanted = ctypes.create_string_buffer(_POLLFD.pack(poller.fileno(), select.POLLIN, 0))
    _libc().ppoll(wanted, 1, timeout, None)
    return [fd for fd, _ in poller.poll(0)]


def widen_queue(sock: socket.socket) -> None:
    """Let very many datagrams wait to be read. Only root may allow this many."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _QUEUE_BYTES)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _QUEUE_BYTES)


def packet_socket(protocol: int) -> socket.socket:
    """One that gets the frames of this Ethernet type from all interfaces, with their times."""
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    sock = socket.socket(socket.AF_PACKET, kind, socket.htons(protocol))
    stamp_arrivals(sock)
    widen_queue(sock)
    return sock


def attach_filter(sock: socket.socket, program: Sequence[tuple[int, int, int, int]]) -> None:
    """Classic BPF. An instruction is its code, its jumps if true and if false, and a constant."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("@HBBI", *step) for step in program))
    pointer = struct.pack("@HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)


def stamp_arrivals(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


def receive_stamped(sock: socket.socket) -> tuple[bytes, Any, float]:
    """A datagram, its sender, and when the kernel received it, on the monotonic clock."""
    data, extras, _, sender = sock.recvmsg(4096, socket.CMSG_SPACE(_TIMESPEC.size))
    while True:  # a stall between the readings of the two clocks would shift the result
        before, wall_ns, now = time.monotonic(), time.time_ns(), time.monotonic()
        if now - before < 1e-3:
            break
    seconds, nanoseconds = _TIMESPEC.unpack(extras[0][2])
    return data, sender, now - max(0, wall_ns - seconds * 10**9 - nanoseconds) / 1e9
