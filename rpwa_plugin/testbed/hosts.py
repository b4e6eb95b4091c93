"""The Mininet hosts that rpwa adds to a network: clients, edge servers and apps."""

import itertools
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address
from pathlib import Path
from typing import NamedTuple

from mininet.link import Link as MininetLink
from mininet.node import Host

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.steering.addresses import GATEWAY, Endpoint, mac_of
from rpwa_plugin.system import linux
from rpwa_plugin.system.processes import run
from rpwa_plugin.testbed import ovs
from rpwa_plugin.testbed.network import BareLink, Network, ip_batch, silence, uninterrupted
from rpwa_plugin.testbed.switch_daemons import paused

_plugging = threading.Lock()  # `rpwa exec` may ask for hosts at any time


class Plugged(NamedTuple):
    """A host on a switch."""

    host: Host
    endpoint: Endpoint


class Hosts:
    """A set of hosts that are removed together."""

    def __init__(self, network: Network) -> None:
        self._network, self._net = network, network.net
        self._hosts: list[Host] = []
        self._switch_links: list[MininetLink] = []

    def plug_in(
        self, role: str, addresses: Mapping[str, str], *, listed: bool = True
    ) -> dict[str, Plugged]:
        """Give each of these switches a new host with this address, `listed` for `pingall`."""
        with self._adding_ports():
            plugged = {}
            for name, address in addresses.items():
                with uninterrupted():
                    link, endpoint = self._plug(self._unused(role), name, address)
                    _connect(link, address)
                plugged[name] = Plugged(link.intf2.node, endpoint)
                # In the user's network, `pingall` and the like stay about the user's own hosts.
                if listed and not self._network.attached:
                    self._net.hosts.append(link.intf2.node)
                    self._net.links.append(link)
        return plugged

    def plug_in_ordinary(
        self, wanted: Sequence[tuple[str | None, str, str]], prefix_length: int
    ) -> list[Plugged]:
        """Hosts in one subnet, which use ARP. Each is a name or None, a switch and an address."""
        with self._adding_ports():
            plugged = []
            for name, switch, address in wanted:
                link, endpoint = self._plug(name or self._unused("host"), switch, address)
                mac = "00:00:00:" + IPv4Address(address).packed[1:].hex(":")  # as with `mn --mac`
                _wire(link, address, prefix_length, None, mac)
                plugged.append(Plugged(link.intf2.node, endpoint))
        return plugged

    @contextmanager
    def _adding_ports(self) -> Iterator[None]:
        """The switches get all that the block plugs in, at its end."""
        with _plugging:
            before = len(self._switch_links)
            with paused(self._network.pausable):
                yield
            ends = (link.intf1 for link in self._switch_links[before:])
            ovs.add_ports([(end.node.name, end.name, end.node.ports[end]) for end in ends])

    def _plug(self, name: str, switch_name: str, address: str) -> tuple[MininetLink, Endpoint]:
        # A port that Mininet doesn't know of, such as a tunnel, would lose its number to ours.
        switch = self._network.switches[switch_name]
        taken = ovs.port_bits(switch.name) if self._network.attached else {}
        port = next(n for n in itertools.count(switch.newPort()) if n not in taken)
        self._switch_links.append(link := BareLink(switch, self._new_host(name), port))
        return link, Endpoint(switch_name, port, address)

    def behind(self, server: Host, address: str) -> Host:
        """A new host that this server routes to."""
        host = self._new_host(self._unused("app"))
        link = BareLink(server, host)
        with linux.network_of(server.pid):
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
            _connect(link, address, *_neighbour(address, link.intf1.name))
        return host

    def _unused(self, role: str) -> str:
        names = (f"{role}{number}" for number in itertools.count(1))
        return next(name for name in names if name not in self._net)

    def _new_host(self, name: str) -> Host:
        host = Host(name)
        self._hosts.append(host)
        self._net.nameToNode[host.name] = host
        with linux.network_of(host.pid):
            silence("default")
        return host

    @uninterrupted()
    def remove(self) -> None:
        ends = [link.intf1 for link in self._switch_links]
        with suppress(TestbedError):  # Open vSwitch may be what has failed
            ovs.vsctl((end.node.name, ("--if-exists", "del-port", end.name)) for end in ends)
        with suppress(TestbedError):  # the namespaces would take these along, but only later
            run("ip", "-force", "-batch", "-", feed="".join(f"link del {e.name}\n" for e in ends))
        for end in ends:
            end.node.delIntf(end)
        self._net.links[:] = [link for link in self._net.links if link not in self._switch_links]
        self._switch_links.clear()
        self.end()

    def end(self) -> None:
        """Enough for a network that is about to go as a whole, and much faster than `remove`."""
        self._net.hosts[:] = [host for host in self._net.hosts if host not in self._hosts]
        while self._hosts:
            host = self._hosts.pop()
            host.terminate()
            del self._net.nameToNode[host.name]


def unplug(host: Host) -> None:
    with linux.network_of(host.pid):
        ip_batch([f"link set {host.defaultIntf().name} down"])


def spread_bursts(host: Host) -> None:
    """A userspace switch drops the end of a long burst, which TCP would take for congestion."""
    bucket = "rate", "150mbit", "burst", "24kb", "limit", "64mb"
    with linux.network_of(host.pid):
        run("tc", "qdisc", "replace", "dev", host.defaultIntf().name, "root", "tbf", *bucket)


def _neighbour(address: str, interface: str) -> list[str]:
    return [
        f"route add {address}/32 dev {interface}",
        f"neigh add {address} lladdr {mac_of(address)} dev {interface} nud permanent",
    ]


def _connect(link: MininetLink, address: str, *more: str) -> None:
    """Make a veth pair from here to a new host, which sends everything to a fixed gateway.

    ARP would have to be flooded, and loops make storms.
    """
    intf = link.intf2
    _wire(link, address, 32, mac_of(GATEWAY), mac_of(address), *more)
    with linux.network_of(intf.node.pid):
        # CUBIC and BBR go by the clock, and would differ from one dilation to the next.
        ip_batch([*_neighbour(GATEWAY, intf.name), f"route add default via {GATEWAY} congctl reno"])


def _wire(
    link: MininetLink, address: str, prefix_length: int, near_mac: str | None, mac: str, *more: str
) -> None:
    near, intf = link.intf1, link.intf2
    near.mac, intf.mac, intf.ip, intf.prefixLen = near_mac, mac, address, prefix_length
    peer = f"peer name {intf.name} address {mac} netns {intf.node.pid}"
    ip_batch(
        [f"link add name {near.name}{f' address {near_mac}' * bool(near_mac)} type veth {peer}"]
    )
    silence(near.name)
    ip_batch([f"link set {near.name} promisc on up", *more])
    with linux.network_of(intf.node.pid):
        own = f"address add {address}/{prefix_length} dev {intf.name}"
        ip_batch(["link set lo up", f"link set {intf.name} up", own])
        finish_checksums(intf.name)


def finish_checksums(interface: str) -> None:
    """The userspace datapath and the delay line pass on frames as they are, unfinished or not."""
    run("ethtool", "-K", interface, "tx", "off")
