"""Many helpers of one module, forked from one process so that they share its memory."""

import gc
import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rpwa_plugin.system import linux
from rpwa_plugin.system.channel import Channel
from rpwa_plugin.system.processes import PATIENCE_S, Helper


class ForkServer(Helper):
    """Its module calls `serve`. The helpers end with it."""

    def fork(self, name: str, log: Path, fds: Sequence[int] = ()) -> Helper:
        """A helper that is the first process of a new PID namespace."""
        (ours, theirs), (news, reporter) = socket.socketpair(), socket.socketpair()
        channel, reports = Channel(ours), Channel(news)
        try:
            with theirs, reporter, log.open("ab") as output:
                start = output.tell()
                self._channel.send_fds([output.fileno(), theirs.fileno(), reporter.fileno(), *fds])
            return _Forked(name, log, start, _Process(reports), channel)
        except (OSError, EOFError):
            channel.close()
            reports.close()
            raise self._failure() from None


class _Process:
    """Stands in for Popen. The process is not our child, so it reports its own id and end."""

    def __init__(self, reports: Channel) -> None:
        self._reports, self._lock = reports, threading.Lock()
        self.pid: int = reports.receive(PATIENCE_S)
        self.returncode: int | None = None

    def poll(self) -> int | None:
        with self._lock:
            if self.returncode is None:
                try:
                    self.returncode = next(self._reports.waiting(), None)
                except EOFError:
                    self.returncode = -signal.SIGKILL
                if self.returncode is not None:
                    self._reports.close()
            return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        started = time.monotonic()
        while (status := self.poll()) is None:
            if timeout is not None and time.monotonic() - started > timeout:
                raise subprocess.TimeoutExpired(str(self.pid), timeout)
            time.sleep(0.001)
        return status

    def kill(self) -> None:
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)


class _Forked(Helper):
    last_lines = 10  # it may run a user's program, whose last one is seldom the reason

    def __init__(
        self, name: str, log: Path, log_start: int, process: _Process, channel: Channel
    ) -> None:
        self.name, self.log, self._log_start, self.pid = name, log, log_start, process.pid
        self._process, self._channel = process, channel


def serve() -> tuple[Channel, list[int]]:
    """In the server. Returns only in each new helper, with its channel and the `fds` given."""
    requests, server = Channel.to_parent(), os.getpid()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel then reaps them
    gc.freeze()  # a collection would copy every page
    while fds := requests.receive_fds():
        if not os.fork():
            break
        for fd in fds:
            os.close(fd)
    else:
        raise SystemExit
    linux.die_with_parent()
    if os.getppid() != server:
        os._exit(1)
    requests.close()
    os.setsid()
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    log, *rest = fds
    for output in (1, 2):
        os.dup2(log, output)
    os.close(log)
    channel, reports = (Channel(socket.socket(fileno=fd)) for fd in rest[:2])
    reports.send(os.getpid())
    if pid := linux.fork_first_process():
        channel.close()
        reports.send(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
        os._exit(0)
    reports.close()
    return channel, rest[2:]
