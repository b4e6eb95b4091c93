"""A running Mininet network under the user's switch names, and building one from a topology."""

import json
import shlex
import signal
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mininet.link import Link as MininetLink
from mininet.link import OVSIntf
from mininet.net import Mininet
from mininet.node import OVSSwitch

from rpwa_plugin.clock import Clock, Limit
from rpwa_plugin.scenario.events import states
from rpwa_plugin.scenario.model import Link, Scenario, Topology
from rpwa_plugin.steering.addresses import UPLINK, Wire
from rpwa_plugin.system import linux
from rpwa_plugin.system.processes import Daemon, run, stop_all
from rpwa_plugin.testbed import ovs
from rpwa_plugin.testbed.machine import Backends
from rpwa_plugin.testbed.shaping import Shape, Shaper, start_shaper
from rpwa_plugin.testbed.switch_daemons import paused, private_ovs, share_out


@dataclass(frozen=True)
class Network:
    net: Mininet
    switches: Mapping[str, OVSSwitch]  # by the user's names
    links: Sequence[MininetLink]  # in the topology's order, with intf1 at the link's `a`
    shaper: Shaper
    processes: Sequence[Daemon]  # without any of these, the network stops
    attached: bool  # the user built it
    pausable: Sequence[Daemon] = ()  # its switch daemons, if there are several
    down: set[int] = field(default_factory=set)  # the links that `set_down` has taken down
    cut: set[Any] = field(default_factory=set)  # those of their ends that were up before
    edge: "Network | None" = None  # rpwa's own bridges, if a user's app has these switches

    @property
    def steered(self) -> "Network":
        """The switches that hold rpwa's rules, and its clients and servers."""
        return self.edge or self

    def check(self) -> None:
        """Raise TestbedError if one of its processes has died."""
        for process in self.processes:
            process.check()

    def halt(self) -> None:
        """End a network that rpwa built. The switches would react to each host that goes."""
        if not self.attached:
            stop_all(self.processes)

    def dpids(self) -> dict[str, int]:
        return {name: int(switch.dpid, 16) for name, switch in self.switches.items()}

    def wires(self) -> list[Wire]:
        names = {switch: name for name, switch in self.switches.items()}

        def end(intf: Any) -> tuple[str, int]:
            return names[intf.node], intf.node.ports[intf]

        return [Wire(*end(link.intf1), *end(link.intf2)) for link in self.links]

    def interfaces(self) -> list[Any]:
        return [intf for link in self.links for intf in (link.intf1, link.intf2)]

    def shape(self, shapes: Sequence[Shape]) -> None:
        """Give each link its shape, in both directions."""
        pairs = zip(self.links, shapes, strict=True)
        self.shaper.shape(
            {i.name: shape for link, shape in pairs for i in (link.intf1, link.intf2)}
        )

    def emulate(self, links: Sequence[Link], clock: Clock) -> None:
        """Give each link the dilated shape of the declared one."""
        self.shape([Shape.of(link, clock) for link in links])

    def limits(self, scenario: Scenario) -> list[Limit]:
        """How far these links can be dilated, before and after the scenario's events."""
        links = {link for state in states(scenario) for link in state.topology.links}
        return [limit for link in links for limit in self.shaper.limits(link)]

    def set_down(self, links: Iterable[int]) -> None:
        """Have just these links down. An end that someone else took down stays down."""
        links = set(links)
        ends = {end for n in links for end in (self.links[n].intf1, self.links[n].intf2)}
        up = interfaces_up() if links - self.down else set()
        falling, rising = {end for end in ends if end.name in up}, self.cut - ends
        self.cut.update(falling)
        lines = [f"link set {end.name} down" for end in falling]
        if lines := lines + [f"link set {end.name} up" for end in rising]:
            ip_batch(lines)
        self.cut.difference_update(rising)
        self.down.clear()
        self.down.update(links)

    def links_up(self) -> list[bool]:
        """For each link, whether both its ends are up."""
        up = interfaces_up()
        return [{link.intf1.name, link.intf2.name} <= up for link in self.links]

    def add_controller(self, port: int, *more: str) -> None:
        """Connect every switch to a controller on loopback, with `more` columns in its records."""
        with paused(self.pausable):  # probes enter by these
            ip_batch([f"link set {switch.name} up" for switch in self.switches.values()])
        # No keep-alives: they cost the forwarding thread time, and a busy controller its switches.
        settings = [f'target="tcp:127.0.0.1:{port}"', "inactivity_probe=0", "max_backoff=1000"]
        settings += ["connection_mode=out-of-band", *more]
        ovs.vsctl(
            (switch.name, command)
            for number, switch in enumerate(self.switches.values())
            for command in (
                (f"--id=@c{number}", "create", "Controller", *settings),
                ("add", "Bridge", switch.name, "controller", f"@c{number}"),
            )
        )


def in_userspace(net: Mininet) -> bool:
    """Whether any of its switches has the userspace datapath."""
    return any(switch.datapath == "user" for switch in net.switches)


def interfaces_up() -> set[str]:
    return {entry.get("ifname") for entry in json.loads(run("ip", "-json", "link", "show", "up"))}


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put Ctrl-C and the like off until the block has ended. An error in it takes their place."""
    caught: list[int] = []
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other runs handlers
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                before = signal.signal(number, lambda number, _: caught.append(number))
                stack.callback(signal.signal, number, before)
        yield
    if caught:
        signal.raise_signal(caught[0])


def ip_batch(lines: Sequence[str]) -> None:
    run("ip", "-batch", "-", feed="".join(f"{line}\n" for line in lines))


def silence(interface: str) -> None:
    """Keep an interface of this network namespace from sending IPv6 announcements."""
    with suppress(FileNotFoundError):
        Path(f"/proc/sys/net/ipv6/conf/{interface}/disable_ipv6").write_text("1")


class BareLink(MininetLink):
    """Mininet's record of a link whose interfaces are made elsewhere, many at a time."""

    def __init__(self, *nodes: Any, **options: Any) -> None:
        super().__init__(*nodes, **options | {"addr1": None, "addr2": None, "up": None})

    def makeIntfPair(self, *_: Any, **__: Any) -> None:
        """Make none."""


class _Switch(OVSSwitch):
    """Mininet's own calls would exit if Open vSwitch were slow, and hang if it had died."""

    @classmethod
    def setup(cls) -> None:
        cls.OVSVersion = ovs.version().partition("-")[0]

    def cmd(self, *words: Any, **options: Any) -> Any:
        """Have ovs-vsctl, from Mininet or from the user, talk to this switch's own daemon."""
        if words and isinstance(words[0], str) and words[0].startswith("ovs-vsctl"):
            tool = shlex.join(["ovs-vsctl", *ovs.database_of(self.name)])
            words = (words[0].replace("ovs-vsctl", tool, 1), *words[1:])
        return super().cmd(*words, **options)

    def making(self) -> list[str]:
        """The words for ovs-vsctl that make the bridge, with its ports."""
        self.batch = True
        self.start([])
        self.batch = False
        return shlex.split(self.commands.pop())


def _empty_network() -> Mininet:
    inited, Mininet.inited = Mininet.inited, True  # or it changes limits of the whole machine
    try:
        return Mininet(controller=None, build=False)
    finally:
        Mininet.inited = inited


@contextmanager
def build_network(
    topology: Topology, backends: Backends, logs: Path, seed: int, edge_at: Sequence[str] = ()
) -> Iterator[Network]:
    """Build the topology in a new network namespace, which this thread enters meanwhile.

    The switches `edge_at` each get an edge bridge, on a patch port, which takes no time to cross.
    Interfaces and bridges need no undoing: they go with the namespace.
    """
    linux.allow_open_files(1 << 16)
    with ExitStack() as stack:
        stack.enter_context(linux.fresh_network())
        silence("default")
        ip_batch(["link set lo up"])
        daemons = stack.enter_context(private_ovs(logs))
        shaper = start_shaper(backends.delay, logs, seed, own_namespace=True)
        stack.callback(stop_all, shaper.processes)

        net, userspace = _empty_network(), backends.datapath != "kernel"
        datapath = "user" if userspace else "kernel"
        switches, bridges = {}, {}
        for number, name in enumerate(topology.switches, start=1):
            switches[name] = net.addSwitch(f"s{number}", _Switch, datapath=datapath)
            stack.callback(switches[name].terminate)
        for link in topology.links:
            net.addLink(switches[link.a], switches[link.b], cls=BareLink)
        for name in edge_at:
            bridge = _Switch(f"r{switches[name].name}", datapath=datapath, inNamespace=False)
            stack.callback(bridge.terminate)
            BareLink(switches[name], bridge, port2=UPLINK, intf=OVSIntf)
            bridges[name] = net.nameToNode[bridge.name] = bridge
        # One link of rpwa's own, on which it can time the emulator.
        loops = [BareLink(b, b, UPLINK + 1, UPLINK + 2) for b in list(bridges.values())[:1]]
        for made in (*net.links, *loops):
            shaper.make_pair(made.intf1.name, made.intf2.name)
        ends = [end for link in (*net.links, *loops) for end in (link.intf1, link.intf2)]
        ip_batch([f"link set {end.name} up" for end in ends])
        net.build()
        # Each has `lo` where its local port will be, and gets a client.
        ports = {name: len(switch.intfs) + 1 for name, switch in switches.items()}
        groups = [
            [found[name] for name in group for found in (switches, bridges) if name in found]
            for group in share_out(ports, userspace=userspace)
        ]
        daemons.start([{switch.name: switch.making() for switch in group} for group in groups])

        processes = (*daemons.processes, *shaper.processes)
        shared = shaper, processes, False, daemons.switches if len(groups) > 1 else ()
        edge = Network(net, bridges, loops, *shared) if bridges else None
        network = Network(net, switches, tuple(net.links), *shared, edge=edge)
        network.check()
        ovs.check_ports([(end.node.name, end.name, end.node.ports[end]) for end in ends])
        yield network
