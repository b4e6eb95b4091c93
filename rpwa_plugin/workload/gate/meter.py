"""How much a program computes, and how long it waits."""

import os
import re
import time
from pathlib import Path
from typing import NamedTuple


class Accounts(NamedTuple):
    """A cgroup's files."""

    usage: Path  # whose first number is its CPU time
    seconds_a_unit: float
    threads: Path


class Interval(NamedTuple):
    """The time between two readings."""

    wall_s: float
    cpu_s: float
    gap_s: float  # in which it did not run: it waited, or something else had the core
    slept: bool  # at the start or at the end
    woke: bool


class Meter:
    """Must run on the program's core. The kernel's count is exact only while the program is off it.

    That the program did not run says little: the core may have served another, or the hypervisor.
    It waits only if none of its threads wants to run.
    """

    def __init__(self, accounts: Accounts) -> None:
        self._usage, self._unit_s = os.open(accounts.usage, os.O_RDONLY), accounts.seconds_a_unit
        self._threads, self._last_runner = accounts.threads, b""
        self.restart()

    def restart(self) -> None:
        """The program is about to get something to do."""
        self._last, self.asleep = self._clocks(), False

    def read(self) -> Interval:
        (then, cpu_then_s, own_then_s), was_asleep = self._last, self.asleep
        now, cpu_now_s, own_now_s = self._last = self._clocks()
        self.asleep = self._is_asleep()
        wall_s, cpu_s = now - then, cpu_now_s - cpu_then_s
        slept = was_asleep or self.asleep
        gap_s = wall_s - cpu_s - (0.0 if was_asleep else own_now_s - own_then_s)
        woke = was_asleep and cpu_s > 0
        is_starved = not slept and cpu_s < wall_s / 20
        return Interval(wall_s, cpu_s, 0.0 if is_starved else gap_s, slept, woke)

    def _clocks(self) -> tuple[float, float, float]:
        used = re.search(rb"\d+", os.pread(self._usage, 64, 0))
        assert used
        return time.monotonic(), int(used[0]) * self._unit_s, time.thread_time()

    def _is_asleep(self) -> bool:
        # Only those that the cgroup lists now. Under real-time priority, a look in /proc at a
        # thread that is half-way through its exit spins for a second.
        threads = self._threads.read_bytes().split()[::-1]  # the newest is the likeliest
        threads.sort(key=self._last_runner.__ne__)
        self._last_runner = next(filter(_wants_to_run, threads), b"")
        return not self._last_runner


def _wants_to_run(thread: bytes) -> bool:
    try:
        fd = os.open(b"/proc/%s/task/%s/stat" % (thread, thread), os.O_RDONLY)
        try:
            return os.read(fd, 128).rpartition(b") ")[2].startswith(b"R")
        finally:
            os.close(fd)
    except OSError:  # it has just ended
        return False
