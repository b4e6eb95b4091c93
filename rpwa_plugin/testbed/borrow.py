"""Working on a Mininet network that the user built, and leaving it as it was found."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import networkx as nx
from mininet.link import OVSIntf, TCIntf
from mininet.net import Mininet
from mininet.node import OVSSwitch

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.steering.rules import COOKIE
from rpwa_plugin.system.processes import run
from rpwa_plugin.testbed import ovs
from rpwa_plugin.testbed.network import Network, ip_batch, silence
from rpwa_plugin.testbed.shaping import Netem, Shaper, start_shaper

_OUR_COOKIE = f"cookie={COOKIE >> 32:#x}"


def datapath_of(net: Mininet) -> str:
    return "userspace" if any(s.datapath == "user" for s in net.switches) else "kernel"


def check_borrowable(net: Mininet) -> None:
    if others := [switch.name for switch in net.switches if not isinstance(switch, OVSSwitch)]:
        raise InputError(f"{others[0]} is not an Open vSwitch. Use OVSSwitch (mn: --switch ovs).")
    if any(isinstance(link.intf1, OVSIntf) for link in net.links):
        raise InputError("Patch ports (OVSLink) can have no delay. Use TCLink (mn: --link tc).")
    if not {switch.name for switch in net.switches} <= set(ovs.vsctl([["list-br"]]).split()):
        raise InputError(
            "The network's switches are not running. Call net.start() first. On a kernel without "
            "the Open vSwitch module, give the switches datapath='user'."
        )


@contextmanager
def borrow_network(net: Mininet, delay_backend: str, logs: Path, seed: int) -> Iterator[Network]:
    switches = set(net.switches)
    links = tuple(
        link
        for link in net.links
        if {link.intf1.node, link.intf2.node} <= switches and link.intf1.node is not link.intf2.node
    )
    with ExitStack() as stack:
        if delay_backend == "netem":
            stack.callback(_restore_queues, links)
        else:
            stack.callback(_rewire, links, Netem())  # back to plain veth pairs
        shaper = start_shaper(delay_backend, logs, seed)
        for process in shaper.processes:
            stack.callback(process.stop)
        if delay_backend != "netem":
            _rewire(links, shaper)
        stack.enter_context(_without_storms(net, links))
        for switch in net.switches:
            silence(switch.name)
            if switch.protocols and "OpenFlow13" not in switch.protocols:
                ovs.vsctl([("add", "Bridge", switch.name, "protocols", "OpenFlow13")])
        named = {switch.name: switch for switch in net.switches}
        yield Network(net, named, links, shaper, shaper.processes, borrowed=True)


@contextmanager
def beside_their_controller(network: Network, port: int) -> Iterator[None]:
    """A switch empties its tables when it gets its first controller or loses its last.

    A standalone one would also set our rules aside whenever it found the controller quiet.
    """
    standalone = [s.name for s in network.switches.values() if s.failMode == "standalone"]
    bridges = [switch.name for switch in network.switches.values()]
    with _their_flows_kept(bridges):
        ovs.vsctl(("set-fail-mode", bridge, "secure") for bridge in standalone)
        identities = network.add_controller(port)
    try:
        yield
    finally:
        with suppress(TestbedError), _their_flows_kept(bridges):
            ovs.vsctl(
                ("remove", "Bridge", bridge, "controller", identity)
                for bridge, identity in zip(bridges, identities, strict=True)
            )
            ovs.vsctl(("set-fail-mode", bridge, "standalone") for bridge in standalone)
            for bridge in bridges:
                ovs.delete_flows(bridge, f"cookie={COOKIE:#x}/0xffffffff00000000")


@contextmanager
def _their_flows_kept(bridges: Sequence[str]) -> Iterator[None]:
    flows = {bridge: ovs.dump_flows(bridge, "--no-stats") for bridge in bridges}
    yield
    for bridge, lines in flows.items():
        ovs.add_flows(bridge, [line for line in lines if not line.startswith(_OUR_COOKIE)])


def _rewire(links: Sequence[Any], shaper: Shaper) -> None:
    """Replace each link's interfaces with new ones of the same names and port numbers."""
    ends = [intf for link in links for intf in (link.intf1, link.intf2)]
    ovs.vsctl(("--if-exists", "del-port", intf.name) for intf in ends)
    with suppress(TestbedError):  # a stopped delay line has taken its own along
        run("ip", "-force", "-batch", "-", feed="".join(f"link del {i.name}\n" for i in ends[::2]))
    for link in links:
        shaper.make_pair(link.intf1.name, link.intf2.name)
    for intf in ends:
        silence(intf.name)
    ip_batch([f"link set {intf.name} up" for intf in ends])
    ovs.add_ports([(intf.node.name, intf.name, intf.node.ports[intf]) for intf in ends])


def _restore_queues(links: Sequence[Any]) -> None:
    for intf in (intf for link in links for intf in (link.intf1, link.intf2)):
        with suppress(TestbedError):
            run("tc", "qdisc", "del", "dev", intf.name, "root")
            if isinstance(intf, TCIntf):
                intf.config(**intf.params)


@contextmanager
def _without_storms(net: Mininet, links: Sequence[Any]) -> Iterator[None]:
    """Keep learning switches to a spanning tree. STP would do so by blocking our routes too."""
    forest, spare = nx.utils.UnionFind(), []
    for link in links:
        a, b = link.intf1.node, link.intf2.node
        if forest[a] == forest[b] and a.failMode == b.failMode == "standalone":
            spare += [link.intf1, link.intf2]
        forest.union(a, b)
    with_stp = [switch for switch in net.switches if switch.stp and switch.failMode == "standalone"]

    # A port that STP was holding back is flooded to again only once its flag has been toggled.
    held = [i for s in with_stp for i in s.intfList() if i.link and i not in spare]

    def set_flooding(ports: Sequence[Any], flood: str) -> None:
        for intf in ports:
            run("ovs-ofctl", "-O", "OpenFlow10", "mod-port", intf.node.name, intf.name, flood)

    def set_stp(state: str) -> None:
        ovs.vsctl(("set", "Bridge", switch.name, f"stp_enable={state}") for switch in with_stp)

    set_flooding([*spare, *held], "no-flood")
    set_stp("false")
    set_flooding(held, "flood")
    try:
        yield
    finally:
        with suppress(TestbedError):
            set_stp("true")
            set_flooding(spare, "flood")
