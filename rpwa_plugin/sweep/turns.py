"""Taking turns on a machine, among all the sweeps and workers on it.

Plans share the machine. An emulation has it alone, since other work would show in its latencies.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Event

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system.linux import is_linux

_LOCK = "/tmp/rpwa-sweep.lock"  # not under TMPDIR, which differs between users and workers
_QUEUE = "/tmp/rpwa-sweep-queue.lock"  # held while waiting, so that plans cannot starve a run
_POLL_S = 0.05


class StoppedError(Exception):
    """The sweep ended before this task did."""


@contextmanager
def turn(*, alone: bool, stop: Event) -> Iterator[list[int]]:
    """Wait for the machine. A process that inherits the descriptor holds the turn until it ends."""
    if not is_linux():  # no emulation can run here, so there is nothing to wait for
        yield []
        return
    import fcntl

    with ExitStack() as stack:
        with _locked(_QUEUE, fcntl.LOCK_EX, stop):
            kind = fcntl.LOCK_EX if alone else fcntl.LOCK_SH
            descriptor = stack.enter_context(_locked(_LOCK, kind, stop))
        yield [descriptor]


@contextmanager
def _locked(path: str, kind: int, stop: Event) -> Iterator[int]:
    descriptor = _open(path)
    try:
        while not _try_lock(descriptor, kind):
            if stop.wait(_POLL_S):
                raise StoppedError
        yield descriptor
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, kind: int) -> bool:
    import fcntl

    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _open(path: str) -> int:
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        try:
            descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL)
        except FileExistsError:  # Linux refuses O_CREAT on another user's file in /tmp
            return os.open(path, flags)
        os.fchmod(descriptor, 0o444)
    except OSError as error:
        raise TestbedError(f"Cannot open the lock {path}: {error.strerror}. Remove it.") from None
    return descriptor
