"""The commands that rpwa gives to any Open vSwitch, its own or the machine's."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.system.processes import run

_COMMANDS_AT_ONCE = 1000
OUR_PORT = "external_ids:rpwa=port"  # on each port that `add_ports` has added

Port = tuple[str, str, int]  # bridge, interface, OpenFlow's number


def database_of(bridge: str) -> tuple[str, ...]:
    """The option by which ovs-vsctl finds a bridge, if a private instance has left a link to it."""
    link = Path(os.environ.get("OVS_RUNDIR", os.devnull), f"{bridge}.db")
    return (f"--db=unix:{link.readlink()}",) if link.is_symlink() else ()


def vsctl(commands: Iterable[tuple[str, Sequence[object]]]) -> list[str]:
    """Run (bridge, command) pairs in as few transactions as can be, and give each one's output."""
    by_database = defaultdict(list)
    for number, (bridge, command) in enumerate(commands):
        by_database[database_of(bridge)].append((number, command))
    lines: dict[int, str] = {}
    for database, waiting in by_database.items():
        for start in range(0, len(waiting), _COMMANDS_AT_ONCE):
            batch = dict(waiting[start : start + _COMMANDS_AT_ONCE])
            words = (word for command in batch.values() for word in ("--", *command))
            lines.update(zip(batch, run("ovs-vsctl", *database, *words).splitlines(), strict=False))
    return [lines[number] for number in sorted(lines)]


def add_ports(ports: Sequence[Port]) -> None:
    vsctl(
        (bridge, command)
        for bridge, name, number in ports
        for command in (
            ("add-port", bridge, name, OUR_PORT),
            ("set", "Interface", name, f"ofport_request={number}"),
        )
    )
    check_ports(ports)


def check_ports(ports: Sequence[Port]) -> None:
    """Raise TestbedError unless Open vSwitch has each. ovs-vsctl doesn't fail if it hasn't."""
    found = vsctl((bridge, ("get", "Interface", name, "ofport")) for bridge, name, _ in ports)
    for (bridge, name, number), actual in zip(ports, found, strict=True):
        if actual != str(number):
            (reason,) = vsctl([(bridge, ("get", "Interface", name, "error"))])
            raise TestbedError(f"Open vSwitch did not take {name} as port {number}: {reason}")


def dump_flows(bridge: str, *options: str) -> list[str]:
    output = run("ovs-ofctl", "-O", "OpenFlow13", "--no-names", "dump-flows", bridge, *options)
    return [line.strip() for line in output.splitlines() if "actions=" in line]


def port_bits(bridge: str, protocol: str = "OpenFlow13") -> dict[int, set[str]]:
    """The config bits of each port, such as NO_FWD, by its number."""
    output = run("ovs-ofctl", "-O", protocol, "dump-ports-desc", bridge)
    ports = re.findall(r"^ (\d+)\(.*\n +config:(.*)", output, re.M)
    return {int(number): set(re.findall(r"NO_\w+", bits)) for number, bits in ports}


@contextmanager
def ports_of_fragments(bridge: str) -> Iterator[None]:
    """Meanwhile, rules see the ports in a datagram's first IP fragment. By default they don't."""
    tool = ("ovs-ofctl", "-O", "OpenFlow13")
    before = run(*tool, "get-frags", bridge).strip()
    try:
        run(*tool, "set-frags", bridge, "nx-match")
        yield
    finally:
        with suppress(TestbedError):  # the switch may have gone
            run(*tool, "set-frags", bridge, before)


def version() -> str:
    return run("ovs-vswitchd", "--version").splitlines()[0].split()[-1]
