"""How much a program computes, how long it waits, and which of its threads do the work."""

import os
import re
import time
from pathlib import Path
from typing import NamedTuple

_NOW_AND_THEN = 0.25  # of the looks: no more often is a thread seen that only keeps house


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
        self._last, self.asleep = self._clocks(), False

    def restart(self) -> float:
        """The program is about to get something to do. Gives the time that is in no interval."""
        then, self._last, self.asleep = self._last[0], self._clocks(), False
        return self._last[0] - then

    def awake(self, *, processes_only: bool = False) -> set[bytes]:
        """The threads that want to run, or the first thread of each such process."""
        listed = self._threads.with_name("cgroup.procs") if processes_only else self._threads
        return set(filter(_wants_to_run, listed.read_bytes().split()))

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


class Census:
    """Who takes up requests that come at once.

    The program is off its core while they are handed over, so each process that waited for one is
    then seen to want to run, however short its work.
    """

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self.woken: set[bytes] | None = None
        self._looks = self._with_others = 0

    def look(self) -> None:
        """The first must follow the handing over."""
        if self.woken is None:
            self.woken = self._meter.awake(processes_only=True)
        elif awake := self._meter.awake():
            self._looks += 1
            self._with_others += bool(awake - self.woken)

    def result(self) -> tuple[int, bool]:
        """How many processes, and whether other threads did some of the work."""
        return len(self.woken or ()) or 1, self._with_others > _NOW_AND_THEN * self._looks


def _wants_to_run(thread: bytes) -> bool:
    try:
        fd = os.open(b"/proc/%s/task/%s/stat" % (thread, thread), os.O_RDONLY)
        try:
            return os.read(fd, 128).rpartition(b") ")[2].startswith(b"R")
        finally:
            os.close(fd)
    except OSError:  # it has just ended
        return False
