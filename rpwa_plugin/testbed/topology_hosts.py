"""The topology's own hosts, for cross traffic and for users' apps. They start when first needed."""

import re
import threading
from collections.abc import Mapping, Sequence
from ipaddress import IPv4Network
from pathlib import Path

from mininet.node import Host

from rpwa_plugin.steering import addresses
from rpwa_plugin.steering.controller import Controller
from rpwa_plugin.system import linux
from rpwa_plugin.testbed.hosts import Hosts, Plugged
from rpwa_plugin.testbed.network import Network, ip_batch

_ADDRESSES = IPv4Network("10.0.0.0/8")  # as in Mininet
_FIT_FOR_MININET = re.compile(r"(?!(r?s|client|edge|app|host)\d+$)[A-Za-z][A-Za-z0-9]{0,9}")


class TopologyHosts:
    """In a network that the user built, they are there already."""

    def __init__(
        self, switches: Mapping[str, Sequence[str]], network: Network, controller: Controller
    ) -> None:
        self._switches = {name: found[0] for name, found in switches.items() if found}
        self._network, self._controller = network, controller
        self._hosts, self._lock = Hosts(network), threading.Lock()
        self._plugged: dict[str, Plugged] = {}

    @property
    def names(self) -> list[str]:
        return list(self._switches)

    def host(self, name: str) -> Host:
        if self._network.attached:
            return self._network.net[name]
        self.start()
        return self._plugged[name].host

    def start(self) -> None:
        """If no app of the user's forwards or handles packets, rpwa's controller connects them."""
        with self._lock:
            if self._plugged or self._network.attached or not self._switches:
                return
            wanted = [
                (name if _FIT_FOR_MININET.fullmatch(name) else None, switch, address)
                for number, (name, switch) in enumerate(self._switches.items())
                for address in [addresses.nth(_ADDRESSES, number)]
            ]
            plugged = self._hosts.plug_in_ordinary(wanted, _ADDRESSES.prefixlen)
            if not self._controller.handles_packets and not self._network.edge:
                self._connect(plugged)
            self._plugged = dict(zip(self._switches, plugged, strict=True))

    def _connect(self, plugged: Sequence[Plugged]) -> None:
        """With no ARP, which would have to be flooded."""
        for host, _ in plugged:
            device = host.defaultIntf().name
            with linux.network_of(host.pid):
                ip_batch(
                    [
                        f"neigh add {other.IP()} lladdr {other.MAC()} dev {device} nud permanent"
                        for other, _ in plugged
                        if other is not host
                    ]
                )
        self._controller.connect_others([endpoint for _, endpoint in plugged])

    def sent_bytes(self) -> int:
        """By all of them so far."""
        total = 0
        for host, _ in self._plugged.values():
            for line in Path(f"/proc/{host.pid}/net/dev").read_text().splitlines():
                device, _, counts = line.strip().partition(":")
                total += int(counts.split()[8]) if device == host.defaultIntf().name else 0
        return total

    def end(self) -> None:
        self._hosts.end()
