"""CPU quotas and accounts, on cgroup v1 or v2.

A run has one group, `rpwa-XXXXXXXX`, and holds a lock on it. A group of that form that no one
holds belongs to a dead run.
"""

import errno
import os
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from math import ceil, inf
from pathlib import Path
from typing import NamedTuple

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system.linux import locked
from rpwa_plugin.system.processes import run
from rpwa_plugin.workload.gate.meter import Accounts

MIN_QUOTA_S = 1e-3  # the kernel's limits
MAX_PERIOD_S = 1.0
LEAST_CORES = MIN_QUOTA_S / MAX_PERIOD_S
_CURE = (
    "Run rpwa on the host or in a virtual machine, or start the container with "
    "--privileged --cgroupns=host."
)
_RUN_NAME = re.compile(r"rpwa-[0-9a-f]{8}")


class Account(NamedTuple):
    """What a group has used so far, in wall seconds."""

    cpu_s: float
    throttled_s: float


def _mounts() -> Iterator[tuple[str, Path, str, list[str]]]:
    """Each cgroup mount: the group at its top, its place, its kind and its options."""
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        fields = line.split()
        if fields[-3] in ("cgroup", "cgroup2"):
            yield fields[3], Path(fields[4]), fields[-3], fields[-1].split(",")


def _v1_home(controller: str) -> Path | None:
    """This process's own group in a v1 hierarchy."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    own = next((path for _, names, path in lines if controller in names.split(",")), "/")
    for top, place, kind, options in _mounts():
        if kind == "cgroup" and controller in options:
            return place / own.removeprefix(top).lstrip("/")
    return None


def _homes() -> tuple[str, tuple[Path, ...]]:
    """The version, and where runs' groups go: quotas in the first place, accounts in the last."""
    if (cpu := _v1_home("cpu")) and (cpuacct := _v1_home("cpuacct")):
        return "v1", tuple(dict.fromkeys((cpu, cpuacct)))
    for _, place, kind, _ in _mounts():
        if kind == "cgroup2" and "cpu" in (place / "cgroup.controllers").read_text().split():
            return "v2", (place,)  # lower down, a group with processes can't have quotas under it
    return "", ()


def version() -> str:
    return _homes()[0]


def why_unusable() -> str | None:
    """What to do so that a run can have its groups; None if it can. Root tries to make them."""
    kind, homes = _homes()
    if not homes:
        return "Boot a kernel that has it, and mount cgroups at /sys/fs/cgroup."
    if os.geteuid() != 0:
        return None
    if not all(os.access(home, os.W_OK) for home in homes):
        return f"{homes[0]} is read-only. {_CURE}"
    # Only the machine's own top has no type. To try here would turn the container's group into
    # a threaded one, which no other process can join.
    top = homes[0]
    if kind == "v2" and (top / "cgroup.type").exists() and (top / "cgroup.procs").read_text():
        return f"{top} is a container's own group, which can have no quotas under it. {_CURE}"
    try:
        with run_group() as group:
            app = group.child("server").child("app")
            app.limit(LEAST_CORES * 100, MAX_PERIOD_S)
            procs = (path / "cgroup.procs" for path in app.paths)
            run("tee", *procs, feed="0")
            app.account()
    except _SetUpError as error:
        return str(error)
    except (TestbedError, OSError, KeyError) as error:
        return f"A trial failed ({error}). {_CURE}"
    return None


def own_limit_cores() -> float:
    """The quota that all of a run's groups lie under."""
    kind, homes = _homes()
    with suppress(OSError, ValueError):
        if kind == "v1":
            quota, period = (
                (homes[0] / f"cpu.cfs_{n}_us").read_text() for n in ("quota", "period")
            )
        else:
            quota, period = (homes[0] / "cpu.max").read_text().split()
        if int(quota) > 0:
            return int(quota) / int(period)
    return inf


def shortest_period_s(cores: float) -> float:
    return min(max(MIN_QUOTA_S / cores, MIN_QUOTA_S), MAX_PERIOD_S)


class _SetUpError(TestbedError):
    """Its message has the cure."""


class Cgroup:
    def __init__(self, kind: str, paths: tuple[Path, ...]) -> None:
        self.kind, self.paths = kind, paths

    def child(self, name: str) -> "Cgroup":
        with _explained():
            if self.kind == "v2":
                control = self.paths[0] / "cgroup.subtree_control"
                if "cpu" not in control.read_text().split():
                    control.write_text("+cpu")
            for path in self.paths:
                (path / name).mkdir()
        return Cgroup(self.kind, tuple(path / name for path in self.paths))

    def limit(self, cores: float, period_s: float) -> None:
        period_us = ceil(period_s * 1e6)
        quota_us = round(cores * period_us)
        with _explained():
            if self.kind == "v2":
                (self.paths[0] / "cpu.max").write_text(f"{quota_us} {period_us}")
            else:
                for name, value in (("quota", -1), ("period", period_us), ("quota", quota_us)):
                    (self.paths[0] / f"cpu.cfs_{name}_us").write_text(str(value))

    def account(self) -> Account:
        words = (self.paths[0] / "cpu.stat").read_text().split()
        stat = dict(zip(words[::2], map(int, words[1::2]), strict=True))
        if self.kind == "v2":
            return Account(stat["usage_usec"] / 1e6, stat["throttled_usec"] / 1e6)
        used_ns = int((self.paths[-1] / "cpuacct.usage").read_text())
        return Account(used_ns / 1e9, stat["throttled_time"] / 1e9)

    def accounts(self) -> Accounts:
        if self.kind == "v2":
            return Accounts(self.paths[0] / "cpu.stat", 1e-6, self.paths[0] / "cgroup.threads")
        return Accounts(self.paths[-1] / "cpuacct.usage", 1e-9, self.paths[-1] / "tasks")

    def remove(self) -> None:
        for path in self.paths:
            _remove_tree(path)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise _SetUpError(f"Cannot set up a cgroup ({error}). {_CURE}") from None


def _remove_tree(path: Path) -> None:
    """Remove a group and those below it, waiting a while for killed processes to leave."""
    give_up_at = time.monotonic() + 10
    for folder, _, _ in os.walk(path, topdown=False):
        while True:
            try:
                Path(folder).rmdir()
                break
            except OSError as error:
                if error.errno != errno.EBUSY or time.monotonic() > give_up_at:
                    break  # the next run tries again
                time.sleep(0.01)


def clear_dead_runs() -> None:
    kind, homes = _homes()
    with locked(homes[0]):  # or a group could be seen between its making and its locking
        for path in homes[0].iterdir():
            if _RUN_NAME.fullmatch(path.name):
                with suppress(BlockingIOError, FileNotFoundError), locked(path, wait=False):
                    Cgroup(kind, tuple(home / path.name for home in reversed(homes))).remove()


@contextmanager
def run_group() -> Iterator[Cgroup]:
    clear_dead_runs()
    top = Cgroup(*_homes())
    with ExitStack() as stack:
        with locked(top.paths[0]):
            group = top.child(f"rpwa-{secrets.token_hex(4)}")
            stack.enter_context(locked(group.paths[0]))
        stack.callback(group.remove)
        yield group
