"""Stand-ins for Containernet and Mininet-WiFi, which need not be installed."""

import re
import sys
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from itertools import combinations
from math import dist, inf
from typing import Any

from mininet import clean, cli, link, log, net, node, nodelib, term, topo, topolib, util
from mininet.net import Mininet

from rpwa_plugin.scenario.formats.dry_run.confinement import nothing, replace_methods
from rpwa_plugin.scenario.formats.dry_run.missing import Absent, Importer
from rpwa_plugin.scenario.formats.dry_run.recording import Recording
from rpwa_plugin.scenario.formats.graph import Edge, as_text

_FORKS = ("mn_wifi", "mininet_wifi", "containernet", "comnetsemu")
_MININET_MODULES = (clean, cli, log, term, util, link, node, nodelib, topo, topolib, net)
_PEER_MODES = ("adhoc", "mesh", "physicalMesh", "ITSLink", "WifiDirectLink")
_RADIO_SETTINGS = re.compile(  # methods that leave the wires alone
    r"(configure|plot|set|start|stop|use|auto|get|update|move)[A-Z_]\w*"
    r"|telemetry|propagationModel|socketServer|seed|roads|associationControl"
)


def _setting(_: object, name: str) -> Absent:
    if not _RADIO_SETTINGS.fullmatch(name):
        raise AttributeError(f"rpwa's stand-in for Mininet has no {name!r}")
    return Absent()


class Docker(node.Host):
    __getattr__ = _setting
    start = nothing


class _Radio(node.Node):
    __getattr__ = _setting

    def __init__(self, name: str, **params: Any) -> None:
        super().__init__(name, **params)
        first = isinstance(self, node.Switch)
        names = [f"{name}-wlan{first + number}" for number in range(int(params.get("wlans", 1)))]
        self.params["wlan"], self.wintfs = names, dict.fromkeys(range(len(names)), Absent())
        self.position = _point(params.get("position"))

    def setPosition(self, position: object, *_: object) -> None:
        self.position = self.position or _point(position)  # the first: the rest is movement


class Station(_Radio, node.Host):
    def __init__(self, name: str, **params: Any) -> None:
        super().__init__(name, **params)
        for wlan in self.params["wlan"]:
            link.TCIntf(wlan, node=self)


class AP(_Radio, node.OVSSwitch):
    pass


def _point(position: Any) -> tuple[float, ...]:
    with suppress(TypeError, ValueError):
        parts = position.split(",") if isinstance(position, str) else position
        return (*map(float, parts), 0.0)[:3]
    return ()


def _gap_m(one: Any, other: Any) -> float:
    """The distance, if both have a position and it is within the range that `other` states."""
    if not (one.position and other.position):
        return inf
    gap_m, range_m = dist(one.position, other.position), _point(str(other.params.get("range")))
    return inf if range_m and gap_m > range_m[0] else gap_m


def _add_station(self: Any, name: str, cls: Any = None, **params: Any) -> Any:
    is_own = isinstance(cls, type) and issubclass(cls, Station)
    self.stations.append(self.addHost(name, cls if is_own else Station, **params))
    return self.hosts.pop()


def _add_access_point(self: Any, name: str, cls: Any = None, **params: Any) -> Any:
    self.aps.append(self.addSwitch(name, AP, **params))
    return self.switches.pop()


def _add_link(
    self: Any, node1: Any, node2: Any = None, *ports: Any, add: Any = Mininet.addLink, **params: Any
) -> Any:
    cls: Any = params.get("cls")
    one, other = (self[end] if isinstance(end, str) else end for end in (node1, node2))
    if getattr(cls, "__name__", "") in _PEER_MODES:
        return self.radios.append((one, (cls.__name__, params.get("ssid"))))
    if isinstance(cls or self.link, Absent):
        raise TypeError("the class of this link is from a module that is missing")
    if not cls and self.link is link.Link and (self.aps or self.stations):
        params["cls"] = link.TCLink
    return add(self, one, other, *ports, **params)


def _radio_edges(
    self: Any, wired: list[Edge], note: Callable[[str, Collection[str]], None]
) -> list[Edge]:
    """Peers on one network name are joined, and a station with no link takes the nearest AP."""
    peers = [
        Edge(one.name, other.name)
        for (one, network), (other, its_network) in combinations(self.radios, 2)
        if network == its_network and one is not other
        if not (one.position and other.position)
        or max(_gap_m(one, other), _gap_m(other, one)) < inf
    ]
    note(
        "radio is not modelled: these mesh or ad hoc peers get a link, unless a stated range "
        "parts them",
        [f"{edge.a} - {edge.b}" for edge in peers],
    )
    aps = {ap.name for ap in self.aps}
    linked = {end for e in wired if {e.a, e.b} & aps for end in (e.a, e.b)}
    linked |= {each.name for each, _ in self.radios}
    joined, alone = [], []
    for station in (each for each in self.stations if each.name not in linked):
        gap_m, ap = min(((_gap_m(station, ap), ap.name) for ap in self.aps), default=(inf, ""))
        if gap_m < inf:
            joined.append(Edge(station.name, ap, as_text(station.shaping())))
        elif aps:
            alone.append(station.name)
    note(
        "radio is not modelled: these stations stay at the access point nearest to their start",
        [f"{edge.a} at {edge.b}" for edge in joined],
    )
    note("these stations have no link, and no position in range of an access point", alone)
    return peers + joined


class Mininet_wifi(Mininet):
    """Its wired links are TCLinks by default."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **{"link": link.TCLink} | options)


class WirelessTopo(topo.Topo):
    def addStation(self, name: str, **options: Any) -> Any:
        return self.addHost(name, **options | {"cls": Station})

    def addAccessPoint(self, name: str, **options: Any) -> Any:
        return self.addSwitch(name, **options | {"cls": AP})


def install(recording: Recording) -> None:
    """The forks' methods go on Mininet itself, where their older versions have them."""
    replace_methods(
        Mininet,
        addLink=_add_link,
        radio_edges=_radio_edges,
        mobility=lambda _, station, *__, position=None, **___: station.setPosition(position),
        cars=property(lambda self: self.stations),
        **dict.fromkeys(("addStation", "addCar"), _add_station),
        **dict.fromkeys(("addAccessPoint", "addBaseStation"), _add_access_point),
        **dict.fromkeys(("addDocker", "addDockerHost"), _add_docker),
        **dict.fromkeys(("removeDocker", "removeHost", "removeLink"), _remover(recording)),
        __getattr__=_setting,
    )
    replace_methods(Station, shaping=lambda self: recording.shaping(self.defaultIntf()))
    own: dict[str, Any] = {
        "Containernet": Mininet,
        **dict.fromkeys(("Mininet_wifi", "MininetWithControlWNet"), Mininet_wifi),
        **dict.fromkeys(("Docker", "DockerHost"), Docker),
        **dict.fromkeys(("Station", "Car", "DockerSta"), Station),
        **dict.fromkeys(("AP", "OVSAP", "OVSKernelAP", "UserAP", "OVSBridgeAP"), AP),
        "CLI_wifi": cli.CLI,
        **dict.fromkeys(("TCWirelessLink", "WirelessLink", "_4address", "wmediumd"), link.TCLink),
        **{mode: type(mode, (), {}) for mode in _PEER_MODES},
    }
    for module in _MININET_MODULES:
        vars(module).update({name: own[name] for name in own if name in vars(module)})
        vars(module)["__getattr__"] = _lookup(module.__name__, own, recording)
    vars(net).update(Containernet=Mininet)  # for `import *`
    stock = {key: value for module in _MININET_MODULES for key, value in vars(module).items()}
    names = {key: value for key, value in stock.items() if not key.startswith("_")} | own
    names |= {"Topo": WirelessTopo, "Topo_WiFi": WirelessTopo}

    def is_of(packages: Collection[str], name: str) -> bool:
        if name.endswith(".replaying") and name.split(".")[0] in packages:
            recording.warn("the traces that the script replays are not read")
        return name.split(".")[0] in packages

    sys.meta_path.insert(0, Importer(partial(is_of, _FORKS), names, Absent()))
    sys.meta_path.append(Importer(partial(is_of, ["mininet"]), names, Absent()))


def _add_docker(self: Any, name: str, cls: Any = Docker, **params: Any) -> Any:
    return self.addHost(name, cls, **params)


def _remover(recording: Recording) -> Callable[..., None]:
    def remove(*_: object, **__: object) -> None:
        if not recording.is_settled:
            recording.warn("the script removes a node or a link here, but it is kept")

    return remove


def _lookup(module: str, names: Mapping[str, Any], recording: Recording) -> Callable[[str], Any]:
    """For the names that a fork adds to one of Mininet's modules."""

    def lookup(name: str) -> Any:
        if name in names:
            return names[name]
        absent = getattr(Absent(), name)
        recording.missing_modules.append(f"{module}.{name}")
        return absent

    return lookup
