"""A private Open vSwitch, as one daemon or as several that each have a few switches.

In the userspace datapath a daemon polls all its ports for every frame, so a hop takes time in
proportion to their number. Each daemon has a database of its own. They share one folder of
sockets, so that ovs-ofctl finds every switch.
"""

import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.system.linux import SCRATCH
from rpwa_plugin.system.processes import PATIENCE_S, Daemon, depending_on, run, stop_all

ONE_DAEMON = "RPWA_ONE_DAEMON"  # an environment variable, for users of ovs-vsctl
_PORTS_A_DAEMON = 50  # fewer make a hop faster, but each daemon takes 20 MB
_MOST_IN_REAL_TIME = 4  # a change of an interface sets all to work, and many would starve the rest
# Housekeeping runs on the thread that forwards in the userspace datapath, so keep it rare.
_SETTINGS = {
    "stats-update-interval": 3_600_000,
    "max-idle": 600_000,
    "n-handler-threads": 1,
    "n-revalidator-threads": 1,
}
_started_by: list[threading.Thread] = []  # OVS_RUNDIR is the whole process's


def share_out(ports: Mapping[str, int], *, userspace: bool) -> list[list[str]]:
    """The bridges of each daemon, given how many ports each bridge will have."""
    if not userspace or os.environ.get(ONE_DAEMON):
        return [list(ports)]
    groups: list[list[str]] = []
    room = 0
    for bridge, count in ports.items():
        if count > room:
            groups.append([])
            room = _PORTS_A_DAEMON
        groups[-1].append(bridge)
        room -= count
    return groups


class SwitchDaemons:
    def __init__(self, folder: Path, logs: Path, stack: ExitStack) -> None:
        self._folder, self._logs, self._stack = folder, logs, stack
        self.processes: list[Daemon] = []
        self.switches: list[Daemon] = []  # those of them that are ovs-vswitchd
        stack.callback(stop_all, self.processes)

    def start(self, bridges: Sequence[Mapping[str, Sequence[str]]]) -> None:
        """Start a daemon for each group, given the words for ovs-vsctl that make each bridge."""
        run("ovsdb-tool", "create", self._folder / "empty.db")
        sockets = [self._start_database(number) for number in range(len(bridges))]
        settings = [f"other_config:{name}={value}" for name, value in _SETTINGS.items()]
        with ExitStack() as stack:
            for number, (socket, group) in enumerate(zip(sockets, bridges, strict=True)):
                give_up_at = time.monotonic() + PATIENCE_S
                while not socket.exists() and time.monotonic() < give_up_at:
                    self.processes[number].check()
                    time.sleep(0.01)
                vsctl = ("ovs-vsctl", f"--db=unix:{socket}", "--retry")
                run(*vsctl, "--no-wait", "init", "--", "set", "Open_vSwitch", ".", *settings)
                daemon = self._start("ovs-vswitchd", number, f"unix:{socket}")
                self.switches.append(daemon)
                for batch in _batches(list(group.values())):
                    run(*vsctl, *batch)
                for bridge in group:
                    (self._folder / f"{bridge}.db").symlink_to(socket)
                if len(bridges) > 1:  # each daemon makes a device of this name
                    run("ip", "link", "set", "ovs-netdev", "name", f"ovs-netdev{number}")
                    stack.enter_context(paused([daemon]))
        for daemon in self.switches:
            linux.prefer(daemon.pid, real_time=len(self.switches) <= _MOST_IN_REAL_TIME)

    def _start_database(self, number: int) -> Path:
        file = self._folder / f"conf{number}.db"
        socket = self._folder / f"db{number or ''}.sock"  # ovs-vsctl finds the first by itself
        shutil.copy(self._folder / "empty.db", file)
        self._start("ovsdb-server", number, str(file), f"--remote=punix:{socket}")
        return socket

    def _start(self, program: str, number: int, *arguments: str) -> Daemon:
        options = (f"--pidfile={program}{number or ''}.pid", "-vsyslog:off", "-vconsole:info")
        log = self._logs / f"{program}.log"
        daemon = Daemon(f"switch daemon {program}", [program, *arguments, *options], log)
        self.processes.append(daemon)
        self._stack.enter_context(depending_on(daemon))
        return daemon


def _batches(commands: Sequence[Sequence[str]]) -> Iterator[list[str]]:
    for start in range(0, len(commands), 100):  # so few fit a command line
        yield [word for command in commands[start : start + 100] for word in command]


@contextmanager
def paused(daemons: Sequence[Daemon]) -> Iterator[None]:
    """For making many interfaces. Each daemon would read all of them again after every one."""

    def tell(number: int) -> None:
        for daemon in daemons:
            with suppress(ProcessLookupError):
                if daemon.is_running():
                    os.kill(daemon.pid, number)

    try:
        tell(signal.SIGSTOP)
        yield
    finally:
        tell(signal.SIGCONT)


@contextmanager
def private_ovs(logs: Path) -> Iterator[SwitchDaemons]:
    """For this network namespace. Meanwhile, Open vSwitch's tools find this instance."""
    if set(_started_by) - {threading.current_thread()}:
        raise TestbedError(
            "Another thread has a testbed running. End that first, or use a process for each."
        )
    with ExitStack() as stack:
        _started_by.append(threading.current_thread())
        stack.callback(_started_by.pop)
        SCRATCH.mkdir(exist_ok=True)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=SCRATCH)))
        stack.enter_context(_environment("OVS_RUNDIR", str(folder)))
        yield SwitchDaemons(folder, logs, stack)


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    before = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        del os.environ[name]
        if before is not None:
            os.environ[name] = before
