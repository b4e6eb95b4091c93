"""Open vSwitch: a private instance, and the commands that rpwa gives to any instance."""

import os
import re
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system import linux
from rpwa_plugin.system.processes import PATIENCE_S, Daemon, depending_on, run

# Housekeeping runs on the thread that forwards in the userspace datapath, so keep it rare.
_SETTINGS = {
    "stats-update-interval": 3_600_000,
    "max-idle": 600_000,
    "n-handler-threads": 1,
    "n-revalidator-threads": 1,
}
_COMMANDS_AT_ONCE = 1000
_started_by: list[threading.Thread] = []  # OVS_RUNDIR is the whole process's
OUR_PORT = "external_ids:rpwa=port"  # on each port that `add_ports` has added
SCRATCH = Path("/run/rpwa")  # holds the sockets and the database of each private instance


def vsctl(commands: Iterable[Sequence[object]]) -> str:
    """Run ovs-vsctl commands in as few transactions as fit a command line."""
    waiting, output = list(commands), ""
    for start in range(0, len(waiting), _COMMANDS_AT_ONCE):
        batch = waiting[start : start + _COMMANDS_AT_ONCE]
        output += run("ovs-vsctl", *(word for command in batch for word in ("--", *command)))
    return output


def add_ports(ports: Sequence[tuple[str, str, int]]) -> None:
    """Plug each (bridge, interface, OpenFlow port number) in."""
    vsctl(
        (
            *("add-port", bridge, name, OUR_PORT),
            *("--", "set", "Interface", name, f"ofport_request={number}"),
        )
        for bridge, name, number in ports
    )
    check_ports([(name, number) for _, name, number in ports])


def check_ports(ports: Sequence[tuple[str, int]]) -> None:
    found = vsctl(("get", "Interface", name, "ofport") for name, _ in ports).split()
    for (name, number), actual in zip(ports, found, strict=True):
        if actual != str(number):
            reason = vsctl([("get", "Interface", name, "error")]).strip()
            raise TestbedError(f"Open vSwitch did not take {name} as port {number}: {reason}")


def dump_flows(bridge: str, *options: str) -> list[str]:
    output = run("ovs-ofctl", "-O", "OpenFlow13", "--no-names", "dump-flows", bridge, *options)
    return [line.strip() for line in output.splitlines() if "actions=" in line]


def port_bits(bridge: str, protocol: str = "OpenFlow13") -> dict[int, set[str]]:
    """The config bits of each port, such as NO_FWD, by its number."""
    output = run("ovs-ofctl", "-O", protocol, "dump-ports-desc", bridge)
    ports = re.findall(r"^ (\d+)\(.*\n +config:(.*)", output, re.M)
    return {int(number): set(re.findall(r"NO_\w+", bits)) for number, bits in ports}


def version() -> str:
    return run("ovs-vswitchd", "--version").splitlines()[0].split()[-1]


@contextmanager
def private_ovs(logs: Path) -> Iterator[list[Daemon]]:
    """Start Open vSwitch in this network namespace. Meanwhile, its tools find this instance."""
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
        database, socket = folder / "conf.db", folder / "db.sock"
        run("ovsdb-tool", "create", database)

        def start(program: str, *arguments: str) -> Daemon:
            command = [program, *arguments, "--pidfile", "-vsyslog:off", "-vconsole:info"]
            daemon = Daemon(f"switch daemon {program}", command, logs / f"{program}.log")
            stack.callback(daemon.stop)
            stack.enter_context(depending_on(daemon))
            return daemon

        server = start("ovsdb-server", str(database), f"--remote=punix:{socket}")
        give_up_at = time.monotonic() + PATIENCE_S
        while not socket.exists() and time.monotonic() < give_up_at:
            server.check()
            time.sleep(0.01)
        settings = [f"other_config:{name}={value}" for name, value in _SETTINGS.items()]
        run(
            "ovs-vsctl", "--retry", "--no-wait", "init", "--", "set", "Open_vSwitch", ".", *settings
        )
        switch = start("ovs-vswitchd", f"unix:{socket}")
        linux.prefer(switch.pid)
        yield [server, switch]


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
