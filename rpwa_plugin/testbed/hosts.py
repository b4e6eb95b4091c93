"""The Mininet hosts that rpwa adds to a network: clients, edge servers and apps."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from mininet.link import Link as MininetLink
from mininet.node import Host

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.steering.addresses import GATEWAY, Endpoint, mac_of
from rpwa_plugin.system import linux
from rpwa_plugin.system.processes import run
from rpwa_plugin.testbed import ovs
from rpwa_plugin.testbed.network import BareLink, Network, ip_batch, silence, uninterrupted
from rpwa_plugin.testbed.switch_daemons import paused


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

    def plug_in(self, role: str, addresses: Mapping[str, str]) -> dict[str, Plugged]:
        """Give each of these switches a new host with this address."""
        plugged, ports = {}, []
        with paused(self._network.pausable):
            for name, address in addresses.items():
                host, end = self._plug(role, self._network.switches[name], address)
                ports.append((end.node.name, end.name, end.node.ports[end]))
                plugged[name] = Plugged(host, Endpoint(name, end.node.ports[end], address))
        ovs.add_ports(ports)
        return plugged

    @uninterrupted()
    def _plug(self, role: str, switch: Any, address: str) -> tuple[Host, Any]:
        # A port that Mininet doesn't know of, such as a tunnel, would lose its number to ours.
        taken = ovs.port_bits(switch.name) if self._network.attached else {}
        port = next(n for n in itertools.count(switch.newPort()) if n not in taken)
        host = self._new_host(role)
        link = BareLink(switch, host, port)
        self._switch_links.append(link)
        _connect(link, address)
        # In the user's network, `pingall` and the like stay about the user's own hosts.
        if not self._network.attached:
            self._net.hosts.append(host)
            self._net.links.append(link)
        return host, link.intf1

    def behind(self, server: Host, address: str) -> Host:
        """A new host that this server routes to."""
        host = self._new_host("app")
        link = BareLink(server, host)
        with linux.network_of(server.pid):
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
            _connect(link, address, *_neighbour(address, link.intf1.name))
        return host

    def _new_host(self, role: str) -> Host:
        names = (f"{role}{number}" for number in itertools.count(1))
        host = Host(next(name for name in names if name not in self._net))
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
    near, intf = link.intf1, link.intf2
    near.mac, intf.mac, intf.ip, intf.prefixLen = mac_of(GATEWAY), mac_of(address), address, 32
    peer = f"peer name {intf.name} address {intf.mac} netns {intf.node.pid}"
    ip_batch([f"link add name {near.name} address {near.mac} type veth {peer}"])
    silence(near.name)
    ip_batch([f"link set {near.name} promisc on up", *more])
    with linux.network_of(intf.node.pid):
        ip_batch(
            [
                "link set lo up",
                f"link set {intf.name} up",
                f"address add {address}/32 dev {intf.name}",
                *_neighbour(GATEWAY, intf.name),
                # CUBIC and BBR go by the clock, and would differ from one dilation to the next.
                f"route add default via {GATEWAY} congctl reno",
            ]
        )
        finish_checksums(intf.name)


def finish_checksums(interface: str) -> None:
    """The userspace datapath and the delay line pass on frames as they are, unfinished or not."""
    run("ethtool", "-K", interface, "tx", "off")
