"""Working on a Mininet network that the user built, and leaving it as it was found.

Rules, groups and meters are never copied, as nothing here makes Open vSwitch drop them. What does
change is undone by a list of shell commands. They are right however far the attach got, and may be
run again, so they are also the file that the user is left with if one of them fails.
"""

import json
import re
import shlex
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import networkx as nx
from mininet.link import OVSIntf
from mininet.net import Mininet
from mininet.node import OVSSwitch

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.steering.rules import COOKIE, COOKIE_MASK
from rpwa_plugin.system.processes import run
from rpwa_plugin.testbed import ovs
from rpwa_plugin.testbed.network import Network, interfaces_up, ip_batch, silence, uninterrupted
from rpwa_plugin.testbed.shaping import Shaper, start_shaper

_ANY_VERSION = ",".join(f"OpenFlow1{minor}" for minor in range(6))
_CONNECT_S = 10.0  # the database learns of a connection up to 5 s late
# A rule that one of ours could replace: in our tables or priorities, and about our frames.
_LIKE_OURS = re.compile(
    r"(table=10[012],|priority=6000\d,).*(nw_(src|dst)=198\.1[89]\.|dl_type=0x88b5)"
)


def check_attachable(net: Mininet) -> None:
    """Raise InputError if rpwa can't work on this network, or would do it harm."""
    if others := [switch.name for switch in net.switches if not isinstance(switch, OVSSwitch)]:
        raise InputError(f"{others[0]} is not an Open vSwitch. Use OVSSwitch (mn: --switch ovs).")
    if any(isinstance(link.intf1, OVSIntf) for link in net.links):
        raise InputError("Patch ports (OVSLink) can have no delay. Use TCLink (mn: --link tc).")
    names = [switch.name for switch in net.switches]
    if not set(names) <= _table("Bridge").keys():
        raise InputError(
            "The network's switches are not running. Call net.start() first. On a kernel without "
            "the Open vSwitch module, give the switches datapath='user'."
        )
    for name in names:
        rules = run("ovs-ofctl", "-O", _ANY_VERSION, "dump-flows", name, "--no-stats")
        for rule in rules.splitlines():
            if _LIKE_OURS.search(rule):
                raise InputError(
                    f"{name} has a rule that rpwa's could replace: {rule.strip()}. "
                    "If rpwa is attached already, detach it. If not, move or delete the rule."
                )
    give_up_at = time.monotonic() + _CONNECT_S
    while lost := [name for name, up in _standalone(names).items() if up and not any(up)]:
        if time.monotonic() > give_up_at:
            raise InputError(
                f"{lost[0]} is standalone and can't reach its controller, so it will drop its "
                "rules and ignore rpwa's. Start the controller, or use OVSBridge (mn: --switch "
                "ovsbr)."
            )
        time.sleep(0.2)


@contextmanager
def attach_network(net: Mininet, delay_backend: str, logs: Path, seed: int) -> Iterator[Network]:
    """Put links that rpwa can shape between the switches. On leaving, undo all that rpwa did."""
    found = _Found(net)
    with ExitStack() as stack:
        shaper = start_shaper(delay_backend, logs, seed)
        for process in shaper.processes:
            stack.callback(process.stop)
        with uninterrupted():
            with tempfile.NamedTemporaryFile(
                "w", prefix="rpwa-restore-", suffix=".sh", delete=False
            ) as script:
                script.write("\n".join(found.restoring()))
            stack.callback(_restore, found, Path(script.name))
            found.take_over(shaper)
        named = {switch.name: switch for switch in net.switches}
        yield Network(
            net, named, found.links, shaper, shaper.processes, attached=True, cut=found.cut
        )


def add_service_controller(network: Network, port: int) -> None:
    """Add our controller. It is removed, with its rules, when the network is given back.

    A switch drops its rules, groups and meters when it gets its first primary controller or loses
    its last. A service controller doesn't count, and the fail mode doesn't apply to it.
    """
    network.add_controller(port, "type=service", _mark(network.net))


class _Found:
    """The user's settings that an attach touches, and the commands that change and restore them.

    The veth pair of each link is set aside under other names, where it keeps its qdiscs and
    offloads. A pair of the shaper's stands in for it, behind the same records of Open vSwitch.
    """

    def __init__(self, net: Mininet) -> None:
        self._mark, self._taken_over = _mark(net), False
        self.cut: set[Any] = set()
        bridges, interfaces, self._devices = _table("Bridge"), _table("Interface"), _devices()
        self._protocols = {s.name: set(bridges[s.name]["protocols"]) for s in net.switches}
        self._stp = [
            (name, column)
            for name in self._protocols
            for column in ("stp_enable", "rstp_enable")
            if bridges[name][column] == [True]
        ]
        switches = set(net.switches)
        between = [link for link in net.links if {link.intf1.node, link.intf2.node} <= switches]
        self.links = tuple(link for link in between if link.intf1.node is not link.intf2.node)
        self._pairs = [(link.intf1, link.intf2) for link in self.links]
        self._ports = {
            end: (end.node.name, end.node.ports[end])
            for link in between
            for end in (link.intf1, link.intf2)
        }
        ovs.check_ports([(bridge, end.name, n) for end, (bridge, n) in self._ports.items()])
        self._records = {end: interfaces[end.name] for end in self._ends()}
        # `mn -c` knows names of this form.
        self._aside = {end: f"rpwa-eth{self._devices[end.name]['ifindex']}" for end in self._ends()}
        self._up = interfaces_up()
        self._asleep = {
            name: path.read_text().strip() if (path := _ipv6_switch(name)).exists() else None
            for name in self._protocols.keys() - self._up
        }
        self._bits, self._own_qos = _bits(self._protocols), _ports_with_qos()
        self._spare = self._closing_loops(between)

    def _ends(self) -> list[Any]:
        """The interfaces that have stand-ins, less those that the user has deleted since."""
        return [end for pair in self._pairs for end in pair if end.link]

    def _closing_loops(self, links: Sequence[Any]) -> set[tuple[str, int]]:
        """The ports that must stop flooding. STP can't stay on: it would block our routes too."""

        def floods(end: Any) -> bool:
            return end.name in self._up and "NO_FLOOD" not in self._bits[self._ports[end]]

        learning = {name for name, up in _standalone(self._protocols).items() if not up}
        forest, spare = nx.utils.UnionFind(), set()
        for link in sorted(links, key=lambda link: not (floods(link.intf1) and floods(link.intf2))):
            a, b = link.intf1.node.name, link.intf2.node.name
            if self._stp or {a, b} <= learning:
                if forest[a] == forest[b]:
                    spare |= {self._ports[link.intf1], self._ports[link.intf2]}
                forest.union(a, b)
        return {port for port in spare if "NO_FLOOD" not in self._bits[port]}

    def _flooding(self) -> list[tuple[str, int]]:
        """The ports that flood, and whose bit for that an attach touches."""
        with_stp = {name for name, _ in self._stp}
        return [
            port
            for port, bits in self._bits.items()
            if "NO_FLOOD" not in bits and (port[0] in with_stp or port in self._spare)
        ]

    def _widened(self) -> dict[str, set[str]]:
        """Our rules need OpenFlow 1.3, and only 1.0 has a bit for flooding. No list allows all."""
        old = {name for name, _ in (*self._stp, *self._spare)}
        return {
            name: theirs and theirs | {"OpenFlow13", "OpenFlow10" if name in old else "OpenFlow13"}
            for name, theirs in self._protocols.items()
        }

    def take_over(self, shaper: Shaper) -> None:
        """Links are down from before STP ends until their ports are set, so no storm starts."""
        _shell(self._unplugging(), self._setting_stp("false"))
        ends = self._ends()
        ip_batch(
            [f"link set {e.name} {w}" for e in ends for w in ("down", f"name {self._aside[e]}")]
        )
        for a, b in self._pairs:
            shaper.make_pair(a.name, b.name)
        for name in (*(end.name for end in ends), *self._asleep):
            silence(name)
        like = "link set {ifname} address {address} mtu {mtu}"
        ip_batch([like.format_map(self._devices[end.name]) for end in ends])
        # A port that STP was holding back is flooded to again only once its bit has been toggled.
        flooding = self._flooding()
        _shell(
            *self._plugging(),
            *self._modifying(flooding, "no-flood"),
            *self._modifying([port for port in flooding if port not in self._spare], "flood"),
            *self._raising(),
        )
        self.check()
        self._taken_over = True

    def check(self) -> None:
        """Raise TestbedError if Open vSwitch has not taken a port back. ovs-vsctl doesn't fail."""
        known = _table("Interface")
        ends = (end for end in self._ends() if end.name in known)
        ovs.check_ports([(end.node.name, end.name, self._ports[end][1]) for end in ends])

    def update(self) -> None:
        """Take in what the user has changed while we were attached."""
        if not self._taken_over:
            return
        bridges, devices, ours = _table("Bridge"), _devices(), self._widened()
        now = {name: set(bridges[name]["protocols"]) for name in ours if name in bridges}
        self._protocols = {n: self._protocols[n] if now[n] == ours[n] else now[n] for n in now}
        self._up = (self._up - devices.keys()) | interfaces_up() | {e.name for e in self.cut}
        self._own_qos = _ports_with_qos()
        standing_in = {self._ports[end] for end in self._ends()}  # gone if the delay line has died
        self._bits = {port: self._bits[port] for port in standing_in} | {
            port: bits - {"NO_FLOOD"} if port in self._spare else bits
            for port, bits in _bits(now).items()
        }

    def restoring(self) -> Iterator[str]:
        """The commands that undo an attach."""
        cookie = f"cookie={COOKIE:#x}/{COOKIE_MASK:#x}"
        for name in map(shlex.quote, self._protocols):
            remove = f"--no-wait remove Bridge {name}"
            yield _with_ours("Controller", self._mark, f"{remove} controller $ours")
            yield _with_ours("Port", ovs.OUR_PORT, f"{remove} ports $ours")
            yield f"ovs-ofctl -O {_ANY_VERSION} del-flows {name} {cookie}"
        yield f"{self._unplugging()} >/dev/null"
        for end, aside in self._aside.items():
            name = shlex.quote(end.name)
            back = f"ip link del {name} 2>/dev/null || :; ip link set {aside} name {name}"
            step = back if end.link else f"ip link del {aside}"
            yield f'all=$(ip -brief link) && case "$all" in *{aside}@*) {step} ;; esac'
        yield from self._plugging()
        yield self._setting_stp("true")
        yield from self._modifying(self._flooding(), "flood")
        yield from self._raising()
        ports = {shlex.quote(end.name): record for end, record in self._records.items()}
        undo = [f"remove Port {port} qos $ours" for port in ports] + ["destroy QoS $ours"]
        undo += [
            f"clear Interface {port} ofport_request"
            for port, record in ports.items()
            if not record["ofport_request"]
        ]
        yield _with_ours("QoS", self._mark, " ".join(f"-- --if-exists {words}" for words in undo))
        yield _vsctl(_setting_protocols(self._protocols))
        for name in self._protocols.keys() & self._asleep:
            yield shlex.join(["ip", "link", "set", name, "down"])
            if ipv6 := self._asleep[name]:
                yield f"echo {ipv6} >{shlex.quote(str(_ipv6_switch(name)))}"

    def _unplugging(self) -> str:
        """Given an unknown type, Open vSwitch lets go of a device and keeps the port's records.

        It deletes the qdisc of a device that it takes, unless the port's QoS is `linux-noop`.
        """
        plain = [end for end in self._ends() if end.name not in self._own_qos]
        return _vsctl(
            [
                *_setting_protocols(self._widened()),
                ["--id=@noop", "create", "QoS", "type=linux-noop", self._mark],
                *(["--if-exists", "set", "Port", end.name, "qos=@noop"] for end in plain),
                *(
                    ["--if-exists", "set", "Interface", e.name, "type=unplugged"]
                    for e in self._ends()
                ),
            ]
        )

    def _plugging(self) -> Iterator[str]:
        """A port would come back without its number and its config bits."""
        ends = self._ends()
        yield _vsctl(
            [
                *("--if-exists", "set", "Interface", end.name),
                f'type="{self._records[end]["type"][0]}"',
                f"ofport_request={self._ports[end][1]}",
            ]
            for end in ends
        )
        for port in (self._ports[end] for end in ends):
            for bit in sorted(self._bits.get(port, ())):
                word = bit.replace("RECV", "RECEIVE").replace("FWD", "FORWARD").replace("_", "-")
                yield from self._modifying([port], word.lower())

    def _modifying(self, ports: Iterable[tuple[str, int]], change: str) -> Iterator[str]:
        protocols = self._widened()
        for name, number in ports:
            if name in protocols:
                version = _oldest(protocols[name])
                yield shlex.join(
                    ["ovs-ofctl", "-O", version, "mod-port", name, str(number), change]
                )

    def _raising(self) -> Iterator[str]:
        names = (end.name for end in self._ends() if end.name in self._up)
        return (shlex.join(["ip", "link", "set", name, "up"]) for name in names)

    def _setting_stp(self, state: str) -> str:
        return _vsctl(["--if-exists", "set", "Bridge", n, f"{key}={state}"] for n, key in self._stp)


@uninterrupted()
def _restore(found: _Found, script: Path) -> None:
    """Try every step. Unless all succeed, the script stays."""
    errors = []

    def attempt(step: Callable[..., None], *arguments: str) -> None:
        try:
            step(*arguments)
        except TestbedError as error:
            errors.append(error)

    attempt(found.update)
    commands = list(found.restoring())
    with suppress(OSError):  # a full disk must not stop the rest
        script.write_text("\n".join([*commands, ""]))
    for command in commands:
        attempt(_shell, command)
    attempt(found.check)
    if errors:
        raise TestbedError(
            f"Your network may not be as it was: {str(errors[0]).rstrip('.')}. "
            f"Its settings are saved. To put them back, run `sudo sh {script}`."
        )
    script.unlink(missing_ok=True)


def _shell(*steps: str) -> None:
    run("sh", "-e", feed="\n".join(steps))


def _vsctl(commands: Iterable[Sequence[str]]) -> str:
    words = [word for command in commands for word in ("--", *command)]
    return shlex.join(["ovs-vsctl", *words]) if words else ":"


def _with_ours(table: str, mark: str, words: str) -> str:
    """An ovs-vsctl command in which `$ours` stands for the marked records, if there are any."""
    find = f"ovs-vsctl --bare --columns=_uuid find {table} {mark}"
    return f'ours=$({find}) && if [ -n "$ours" ]; then ovs-vsctl {words}; fi'


def _setting_protocols(protocols: dict[str, set[str]]) -> Iterator[list[str]]:
    for name, versions in protocols.items():
        yield ["--if-exists", "set", "Bridge", name, f"protocols=[{','.join(sorted(versions))}]"]


def _mark(net: Mininet) -> str:
    """What tells our records from the user's, and from those of an attach to another network."""
    return f"external_ids:rpwa={net.switches[0].name.encode().hex()}"


def _table(table: str, key: str = "name") -> dict[str, dict[str, list[Any]]]:
    """The records of a table of Open vSwitch's database, with every value as a list."""

    def values(cell: Any) -> list[Any]:
        if not isinstance(cell, list):
            return [cell]
        kind, content = cell
        if kind == "set":
            return [value for member in content for value in values(member)]
        return [content] if kind == "uuid" else [name for name, _ in content]

    listed = json.loads(run("ovs-vsctl", "--format=json", "list", table))
    rows = (dict(zip(listed["headings"], map(values, row), strict=True)) for row in listed["data"])
    return {row[key][0]: row for row in rows}


def _standalone(names: Iterable[str]) -> dict[str, list[bool]]:
    """For each standalone switch of these, whether each of its primary controllers is connected."""
    bridges = _table("Bridge")
    primary = {
        uuid: row["is_connected"][0]
        for uuid, row in _table("Controller", "_uuid").items()
        if (row["type"] == ["primary"] if row["type"] else not row["target"][0].startswith("p"))
    }
    return {
        name: [primary[uuid] for uuid in bridges[name]["controller"] if uuid in primary]
        for name in names
        if bridges[name]["fail_mode"] != ["secure"]
    }


def _ports_with_qos() -> set[str]:
    theirs = {u for u, row in _table("QoS", "_uuid").items() if "rpwa" not in row["external_ids"]}
    return {name for name, port in _table("Port").items() if theirs.intersection(port["qos"])}


def _bits(protocols: dict[str, set[str]]) -> dict[tuple[str, int], set[str]]:
    return {
        (name, number): bits
        for name, versions in protocols.items()
        for number, bits in ovs.port_bits(name, _oldest(versions)).items()
    }


def _oldest(versions: set[str]) -> str:
    """The version that has the most config bits."""
    return min(versions, default="OpenFlow10")


def _devices() -> dict[str, Any]:
    return {device["ifname"]: device for device in json.loads(run("ip", "-json", "link", "show"))}


def _ipv6_switch(name: str) -> Path:
    return Path(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6")
