"""What a script has built so far, and the Graph that this makes.

A run has three phases. The script builds a network and starts it; sets it up, with routes or tc;
and, from its first ping, sleep or prompt, experiments on it. The network is read as it is then.
"""

import sys
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from rpwa_plugin.scenario.formats.dry_run import commands
from rpwa_plugin.scenario.formats.graph import MININET, Edge, Vertex
from rpwa_plugin.scenario.formats.mininet_topos import (
    GATEWAYS_NOTE,
    ROUTERS_NOTE,
    is_gateway,
    is_router,
    options_of,
    position,
)
from rpwa_plugin.wording import listing

NEVER_STARTED = "the script never starts its network, which may be incomplete"
_MOST_WAITS = 1000  # after which a script is taken to idle for ever
_COMMAND_AS_WAITS = 0.02  # a script may also poll with no sleep


class Recording:
    """Filled by the stand-ins. `end` reports it and ends the process."""

    def __init__(self, script: Path, end: Callable[[], None]) -> None:
        self.script, self.end = script, end
        self.warnings: dict[str, int | None] = {}  # each with the line that first caused it
        self.networks: list[Any] = []
        self.topos: list[Any] = []
        self.links: list[Any] = []  # also those made without the network's addLink
        self.missing_modules: list[str] = []
        self.started: Any = None
        self.is_partial = False  # whether some of the script's code was not run
        self.has_reshaped = False  # whether it changed a link that was already made
        self.has_read_output = False  # of a command, which had none
        self.has_asked = False  # for input
        self._unread: set[str] = set()  # commands that change links
        self._commands: dict[Any, dict[str, None]] = defaultdict(dict)  # by node
        self._shaping: dict[Any, Mapping[str, object]] = {}  # by interface
        self._settled: tuple[list[Any], list[tuple[Any, Any]]] | None = None
        self._waits = 0.0
        self._has_traffic = False

    @property
    def is_started(self) -> bool:
        return self.started is not None

    @property
    def is_settled(self) -> bool:
        return self._settled is not None

    @property
    def network(self) -> Any:
        """The first that was started, else the first that has nodes."""
        built = (net for net in self.networks if net.switches or net.hosts or net.topo)
        return self.started if self.is_started else next(built, None)

    def line(self) -> int | None:
        """Where the script is now."""
        frame: Any = sys._current_frames().get(threading.main_thread().ident or 0)
        while frame and frame.f_code.co_filename != str(self.script):
            frame = frame.f_back
        return frame.f_lineno if frame else None

    def warn(self, message: str) -> None:
        """Warn once, about the line at which the script is."""
        self.warnings.setdefault(f"{message}.", self.line())

    def start(self, net: Any) -> None:
        """This network would now be up."""
        if not self.is_started:
            self.started = net
        elif net is not self.started:
            self.warn("the script starts another network here. Only its first is read")
            self.end()

    def forget_networks(self) -> None:
        """Start afresh, as what the script has built so far is not the network that is wanted."""
        self.networks, self.started, self._settled, self._has_traffic = [], None, None, False

    def settle(self, is_sleep: bool = False) -> None:
        """The experiment begins. After a mere sleep, it may still be getting ready."""
        self._has_traffic |= self.is_started and not is_sleep
        if self.is_started and not self.is_settled:
            self._settled = self._parts()

    def wait(self, is_sleep: bool = False) -> None:
        """The script would wait: for a measurement, for its user, or in a sleep."""
        self.settle(is_sleep)
        if self.is_started:
            self._idle(1)

    def _idle(self, waits: float) -> None:
        self._waits += waits
        if self._waits > _MOST_WAITS:
            self.is_partial = True
            self.end()

    def may_change(self, node: Any) -> bool:
        """Whether a change to one of this node's links comes in time to be read."""
        if self._settled and node in self._settled[0]:
            self.warn(
                "the script changes links after its first ping, sleep or prompt. They are read as "
                "they were before. Give the changes as the scenario's events"
            )
            return False
        return True

    def shaping(self, intf: Any) -> Mapping[str, object]:
        """The delay, jitter, loss and bandwidth that are in force on an interface."""
        return self._shaping.get(intf, {})

    def shape(self, intf: Any, options: Mapping[str, object]) -> None:
        """Put these options in force, if they come in time to be read."""
        if options == self.shaping(intf):
            return
        self.has_reshaped |= hasattr(intf.link, "intf2")
        if self.is_settled and not self._has_traffic and not self.shaping(intf):
            self.warn("link options that are first set after a sleep are read as there all along")
        elif not self.may_change(intf.node):
            return
        self._shaping[intf] = options

    def command(self, words: Any, node: Any = None, is_read: bool = False) -> None:
        """Take note of a command that was not run, on a node or else on the machine."""
        text = " ".join(map(str, words)) if isinstance(words, list | tuple) else str(words)
        self._commands[node][text] = None
        self.has_read_output |= is_read and node is None
        if self.is_settled:
            self._idle(_COMMAND_AS_WAITS)
        if is_read and node is None and not self.is_started and not commands.is_upkeep(text):
            self.warn(f"the output of {text[:60]!r} is taken as empty, as no command is run")
        for part in commands.split(text):
            if commands.is_traffic(part):
                self.settle()
            elif commands.changes_links(part, self.script.parent):
                self.has_reshaped = True
                if not self._follow(part, node) and len(self._unread) < 3:
                    self._unread.add(part[:90])
                    cure = "Give its effect as options of addLink"
                    self.warn(f"this command is not read: {part[:90]!r}. {cure}")

    def _follow(self, command: str, node: Any) -> bool:
        nodes = [node] if node and node.inNamespace else self._parts()[0]
        device = commands.device(command)
        intf = next((n.nameToIntf[device] for n in nodes if device in n.nameToIntf), None)
        if intf is None:
            return commands.is_removal(command)
        options = commands.after_tc(command, self.shaping(intf))
        if options is not None and (options or not self.is_settled):
            self.shape(intf, options)
        return options is not None

    def _parts(self) -> tuple[list[Any], list[tuple[Any, Any]]]:
        """The network's nodes, and the two interfaces of each link between them."""
        net = self.network
        if net is None:
            return [], []
        nodes = [*net.switches, *net.aps, *net.hosts, *net.stations]
        known = set(nodes)
        ends = [(link.intf1, link.intf2) for link in self.links if link.intf1 and link.intf2]
        return nodes, [(a, b) for a, b in ends if {a.node, b.node} <= known]

    def graph(self) -> tuple[list[Vertex], list[Edge]]:
        """The network, with routers as switches and without gateways to the outside."""
        from mininet.node import Switch

        net = self.network
        nodes, links = self._settled or self._parts()
        edges = [self._edge(a, b) for a, b in links]
        by_name = {str(node.name): node for node in nodes}
        if net.topo:
            order = {str(name): n for n, name in enumerate(net.topo.nodes(sort=False))}
            by_name = dict(sorted(by_name.items(), key=lambda item: order.get(item[0], len(order))))
            edges = _as_written(edges, net.topo)
        edges += net.radio_edges(edges, self._note)
        pairs = dict.fromkeys(pair for e in edges for pair in ((e.a, e.b), (e.b, e.a)))
        degree = Counter(name for name, _ in pairs)  # of different neighbours
        switches = {name for name, node in by_name.items() if isinstance(node, Switch)}
        switches |= {str(node.name) for node in net.switches}
        several = {n: node for n, node in by_name.items() if n not in switches and degree[n] > 1}
        routers = self._routers(several)
        self._note(ROUTERS_NOTE, routers)
        switches.update(routers)
        if switches:
            self._note(
                "these hosts have several links but do not forward, as the script does not set "
                "net.ipv4.ip_forward=1 on them",
                [name for name in several if name not in switches],
            )
        else:
            switches = set(degree)
            self._note("there are no switches, so these hosts become switches", degree)
        gone = [n for n, node in by_name.items() if n not in switches and is_gateway(type(node))]
        self._note(GATEWAYS_NOTE, gone)
        self._note(
            "Mininet would ignore the delay, loss and bw of these links, as they are not TCLinks. "
            "rpwa uses them",
            [f"{a.node} - {b.node}" for a, b in links if self._ignored(a) or self._ignored(b)],
        )
        vertices = [
            Vertex(name, position(node.params), is_host=name not in switches)
            for name, node in by_name.items()
            if name not in gone
        ]
        return vertices, [edge for edge in edges if edge.a not in gone and edge.b not in gone]

    def _note(self, sentence: str, names: Collection[str]) -> None:
        if names:
            self.warnings[f"{sentence}: {listing(names, most=8)}."] = None

    def _routers(self, hosts: Mapping[str, Any]) -> list[str]:
        said = {
            node: " ; ".join([*texts, str(node.params) if node else ""])
            for node, texts in self._commands.items()
        }
        gateways = commands.gateways(" ".join(said.values()))
        return [
            name
            for name, node in hosts.items()
            if is_router(name, type(node))
            or commands.enables_forwarding(said.get(node, ""))
            or gateways & commands.addresses(said.get(node, ""))
        ]

    def _ignored(self, intf: Any) -> dict[str, object]:
        """What a plain interface was given, and did nothing with."""
        if intf in self._shaping or hasattr(intf, "bwCmds"):
            return {}
        return {key: intf.params[key] for key in MININET.options if intf.params.get(key)}

    def _edge(self, one: Any, other: Any) -> Edge:
        forward, backward = (
            options_of(
                {key: value for key, value in intf.params.items() if key not in MININET.options}
                | self._ignored(intf)
                | dict(self.shaping(intf))
            )
            for intf in (one, other)
        )
        return Edge(str(one.node.name), str(other.node.name), forward, backward=backward)


def _as_written(edges: list[Edge], topo: Any) -> list[Edge]:
    """Mininet sorts a Topo's links as it builds them. This undoes that."""
    places: dict[tuple[str, str], list[int]] = defaultdict(list)
    for place, (a, b) in enumerate(topo.links()):
        places[str(a), str(b)].append(place)
    return sorted(edges, key=lambda edge: (places[edge.a, edge.b] or [sys.maxsize]).pop(0))
