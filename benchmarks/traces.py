"""Finding what a run has started, and what it has left behind."""

import fcntl
import os
import secrets
import socket
import time
from contextlib import suppress
from pathlib import Path

_VARIABLE = "RPWA_TRACE"


class Traces:
    """Start the run with `environment`. All its processes inherit the mark in it."""

    def __init__(self) -> None:
        mark = secrets.token_hex(8)
        self.environment = {**os.environ, _VARIABLE: mark}
        self._mark = f"{_VARIABLE}={mark}".encode()
        self._interfaces = {name for _, name in socket.if_nameindex()}

    def processes(self) -> dict[int, str]:
        """Each one's command line."""
        found = {}
        for folder in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                if self._mark in (folder / "environ").read_bytes().split(b"\0"):
                    found[int(folder.name)] = (folder / "cmdline").read_text().replace("\0", " ")
        return found

    def pids_of(self, part: str) -> list[int]:
        return sorted(pid for pid, command in self.processes().items() if part in command)

    def left_behind(self, *, cgroups: bool = True) -> list[str]:
        """The kernel is given a moment to end the processes of a namespace."""
        give_up_at = time.monotonic() + 15
        while self.processes() and time.monotonic() < give_up_at:
            time.sleep(0.05)
        interfaces = {name for _, name in socket.if_nameindex()} - self._interfaces
        groups = map(str, dead_cgroups() if cgroups else ())
        return [*self.processes().values(), *interfaces, *groups]


def run_cgroups() -> list[Path]:
    """The groups of all runs, in the hierarchies that this process is in."""
    top = Path("/sys/fs/cgroup")
    homes = {top}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, names, own = line.split(":", 2)
        if {"cpu", "cpuacct"} & set(names.split(",")):
            homes |= {top / names, top / names / own.lstrip("/")}
    return sorted(group for home in homes for group in home.glob("rpwa-" + "?" * 8))


def dead_cgroups() -> list[Path]:
    """A live run holds a lock on its group, in one hierarchy."""
    if not (suspects := _unheld_cgroups()):
        return []
    time.sleep(0.5)  # another run may be just making or removing its own
    return [group for group in _unheld_cgroups() if group in suspects]


def _unheld_cgroups() -> list[Path]:
    groups = run_cgroups()
    live = {group.name for group in groups if _is_held(group)}
    return [group for group in groups if group.name not in live and group.exists()]


def _is_held(group: Path) -> bool:
    with suppress(FileNotFoundError):
        fd = os.open(group, os.O_RDONLY)
        try:
            fcntl.flock(fd, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(fd)
    return False
