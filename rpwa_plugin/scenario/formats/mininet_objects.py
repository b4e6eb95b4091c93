"""A Mininet `Topo`, or a network that is built already."""

import sys
from collections.abc import Mapping
from contextlib import ExitStack
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.draft import complete
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex, as_text, draft_of
from rpwa_plugin.scenario.formats.link_options import MININET
from rpwa_plugin.scenario.model import Topology

if TYPE_CHECKING:
    from mininet.net import Mininet
    from mininet.topo import Topo

_CLASS_OPTIONS = ("cls", "cls1", "cls2", "intf")
_UNIX_ONLY = {  # what Mininet imports to run a network, and not to describe one
    "fcntl": ("fcntl", "F_GETFL", "F_SETFL"),
    "resource": ("getrlimit", "setrlimit", "RLIMIT_NPROC", "RLIMIT_NOFILE"),
    "select": ("poll", "POLLIN", "POLLHUP"),
    "os": ("O_NONBLOCK",),
    "pty": (),
}


def import_mininet() -> None:
    """Import Mininet on any system. On Windows, what it misses is None while it loads."""
    from unittest.mock import patch

    with ExitStack() as stack:
        for name, attributes in _UNIX_ONLY.items():
            try:
                module = import_module(name)
            except ImportError:
                if name in sys.modules:  # as None, which marks it as missing
                    stack.callback(sys.modules.__setitem__, name, sys.modules[name])
                module = sys.modules[name] = ModuleType(name)
                stack.callback(sys.modules.pop, name)
            for attribute in attributes:
                if not hasattr(module, attribute):
                    stack.enter_context(patch.object(module, attribute, None, create=True))
        import_module("mininet.topolib")  # and with it all that a script is likely to import


def topology_from_mininet(
    source: "Topo | Mininet", *, default_delay_ms: float | None = None
) -> tuple[Topology, tuple[str, ...]]:
    """The switches and links of a `Topo` or of a built `Mininet`, and warnings for the user.

    The links of a network are those between two different switches, in the order of `net.links`,
    with `a` at `intf1`. As in tc, a delay with no unit is in microseconds.
    """
    from mininet.net import Mininet
    from mininet.topo import Topo

    if default_delay_ms is not None and not 0 <= default_delay_ms < float("inf"):
        raise InputError(f"default_delay_ms is {default_delay_ms}. Give a delay of 0 or more.")
    if isinstance(source, Topo):
        graph = graph_of_topo(source, type(source).__name__)
    elif isinstance(source, Mininet):
        graph = _graph_of_network(source)
        default_delay_ms = default_delay_ms or 0.0  # no estimate: such a link has no delay
    else:
        raise InputError(f"Expected a Mininet Topo or network object, not {source!r}.")
    findings = Findings()
    topology = complete(draft_of(graph, findings), default_delay_ms, findings)
    findings.raise_errors()
    return topology, tuple(findings.warnings)


def graph_of_topo(topo: "Topo", source: str) -> Graph:
    if not hasattr(topo, "g"):
        raise InputError(f"{source}: the __init__ of a Topo must call Topo.__init__(self) first.")
    vertices = [
        Vertex(str(name), _position(topo.nodeInfo(name)), is_host=not topo.isSwitch(name))
        for name in topo.nodes(sort=False)
    ]
    edges = []
    for a, b, info in topo.links(withInfo=True):
        shared = {key: value for key, value in info.items() if key not in ("params1", "params2")}
        forward, backward = ({**(info.get(key) or {}), **shared} for key in ("params1", "params2"))
        edges.append(Edge(str(a), str(b), _options(forward), backward=_options(backward)))
    return Graph(source, "Mininet", vertices, edges, MININET)


def _graph_of_network(net: "Mininet") -> Graph:
    if net.topo and not net.built and not net.switches:
        raise InputError("The Mininet network is not built yet. Call net.build() first.")
    vertices = [Vertex(switch.name) for switch in net.switches]
    vertices += [Vertex(host.name, is_host=True) for host in net.hosts]
    known = {vertex.id for vertex in vertices}  # a controller may have links too
    edges = [
        Edge(one.node.name, other.node.name, _options(one.params), backward=_options(other.params))
        for one, other in ((link.intf1, link.intf2) for link in net.links)
        if one and other and {one.node.name, other.node.name} <= known
    ]
    return Graph("the Mininet network", "Mininet", vertices, edges, MININET)


def _position(info: Mapping[str, object]) -> dict[str, str]:
    return as_text({key: info.get(key) for key in ("lon", "lat", "longitude", "latitude")})


def _options(params: Mapping[Any, Any]) -> dict[str, str]:
    """Mininet's own link classes only apply the options. What a user's class adds is unknown."""
    return as_text(
        {
            key: value
            for key, value in params.items()
            if not (key in _CLASS_OPTIONS and getattr(value, "__module__", "") == "mininet.link")
        }
    )
