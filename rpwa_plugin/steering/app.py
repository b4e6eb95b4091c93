"""The steering application: a thin Ryu adapter over `rules` and `routing`.

It takes commands from rpwa over a channel, one at a time. A command that changes rules is answered
once every switch has confirmed them with a barrier. All state is touched by the event loop alone.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx
from os_ken.base import app_manager
from os_ken.controller import event, ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.ofproto import ofproto_v1_3

from rpwa_plugin.steering import openflow, rules
from rpwa_plugin.steering.fabric import Endpoint, Load, Wire
from rpwa_plugin.steering.routing import Routes, least_delay
from rpwa_plugin.steering.rules import Rule
from rpwa_plugin.system.channel import Channel

_FIRST_XID = 0x7000_0000  # os-ken's own counter has no lock, and other apps use it


class _Command(event.EventBase):
    def __init__(self, name: str, arguments: dict[str, Any]) -> None:
        super().__init__()
        self.name, self.arguments = name, arguments


class RpwaSteering(app_manager.OSKenApp):
    """Carries each access point's typed traffic to its app. Override `route` to choose paths."""

    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def route(self, graph: nx.Graph, source: str, target: str) -> Sequence[str]:
        """The switches from an access point to a site, both included. Replies retrace the path.

        The graph has the user's switch names, and each edge its measured `delay_ms`.
        """
        return least_delay(graph, source, target)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._channel = Channel.to_parent()
        self._xids = itertools.count(_FIRST_XID)
        self._dpids: dict[str, int] = {}
        self._wires: list[Wire] = []
        self._delays_ms: list[float | None] = []
        self._routes = Routes([], [], [], self.route)
        self._datapaths: dict[int, Any] = {}
        self._rule_sets: dict[str, set[Rule]] = {}
        self._installed: dict[int, set[Rule]] = {}  # by dpid, for the connected switches
        self._unconfirmed: dict[int, dict[int, Rule | None]] = {}  # by dpid, then xid
        self._owes_answer = False

    def start(self) -> None:
        super().start()
        self.register_handler(_Command, self._on_command)
        hub.spawn(self._read_commands)

    def _read_commands(self) -> None:
        while True:
            self.send_event(self.name, _Command(*self._channel.receive()))

    def _on_command(self, command: _Command) -> None:
        getattr(self, f"_do_{command.name}")(**command.arguments)

    def _do_hello(self) -> None:
        self._channel.send({})

    def _do_network(self, dpids: dict[str, int], wires: list[list]) -> None:
        self._dpids, self._wires = dpids, [Wire(*wire) for wire in wires]
        self._want("base", rules.base_rules(dpids, self._wires))

    def _do_routes(self, delays_ms: list[float | None], among: list[str]) -> None:
        self._delays_ms = delays_ms
        self._routes = Routes(list(self._dpids), self._wires, delays_ms, self.route)
        self._channel.send([[self._routes.links(a, b) for b in among] for a in among])

    def _do_steer(self, loads: list[list]) -> None:
        wanted: list[Rule] = []
        for load in map(Load.from_json, loads):
            site = load.server.switch if load.server else load.client.switch
            wanted += rules.load_rules(load, self._routes.hops(load.client.switch, site))
        self._want("loads", wanted)

    def _do_connect(self, hosts: list[list]) -> None:
        # Paths of a user's route function need not form a tree, which these rules rely on.
        trees = Routes(list(self._dpids), self._wires, self._delays_ms, least_delay)
        wanted: list[Rule] = []
        for host in itertools.starmap(Endpoint, hosts):
            paths = {switch: trees.hops(host.switch, switch) for switch in self._dpids}
            wanted += rules.host_rules(host, {s: p[-1].port_b for s, p in paths.items() if p})
        self._want("hosts", wanted)

    def _want(self, name: str, wanted: Iterable[Rule]) -> None:
        self._rule_sets[name] = set(wanted)
        self._owes_answer = True
        self._update(self._datapaths)
        self._answer_if_confirmed()

    def _update(self, dpids: Iterable[int]) -> None:
        """Send each of these switches the difference between what it has and what it should."""
        wanted: dict[int, set[Rule]] = {dpid: set() for dpid in self._dpids.values()}
        for rule in itertools.chain(*self._rule_sets.values()):
            wanted[self._dpids[rule.switch]].add(rule)
        for dpid in wanted.keys() & dpids:
            datapath, installed = self._datapaths[dpid], self._installed.get(dpid)
            if installed is None:
                self._send(datapath, openflow.remove(datapath, None))
                installed = set()
            for rule in installed - wanted[dpid]:
                self._send(datapath, openflow.remove(datapath, rule), rule)
            self._send(datapath, datapath.ofproto_parser.OFPBarrierRequest(datapath))
            for rule in wanted[dpid] - installed:
                self._send(datapath, openflow.add(datapath, rule), rule)
            self._send(datapath, datapath.ofproto_parser.OFPBarrierRequest(datapath))
            self._installed[dpid] = wanted[dpid]

    def _send(self, datapath: Any, message: Any, rule: Rule | None = None) -> None:
        message.set_xid(next(self._xids))
        self._unconfirmed.setdefault(datapath.id, {})[message.xid] = rule
        datapath.send_msg(message)

    def _answer_if_confirmed(self) -> None:
        everyone_has_rules = self._installed.keys() >= set(self._dpids.values())
        if self._owes_answer and everyone_has_rules and not self._unconfirmed:
            self._owes_answer = False
            self._channel.send({"rules": sum(map(len, self._installed.values()))})

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def _on_state_change(self, change: Any) -> None:
        datapath = change.datapath
        if change.state == DEAD_DISPATCHER and self._datapaths.get(datapath.id) is not datapath:
            return
        for state in (self._datapaths, self._installed, self._unconfirmed):
            state.pop(datapath.id, None)
        if change.state == MAIN_DISPATCHER:
            self._datapaths[datapath.id] = datapath
            self._update([datapath.id])

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def _on_barrier(self, reply: Any) -> None:
        dpid = reply.msg.datapath.id
        if reply.msg.xid == max(self._unconfirmed.get(dpid, ()), default=None):
            del self._unconfirmed[dpid]
            self._answer_if_confirmed()

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def _on_error(self, error: Any) -> None:
        message, ofp = error.msg, error.msg.datapath.ofproto
        rule = self._unconfirmed.get(message.datapath.id, {}).get(message.xid)
        reason = ofp.ofp_error_code_to_str(message.type, message.code)
        names = {dpid: name for name, dpid in self._dpids.items()}
        switch = names.get(message.datapath.id, message.datapath.id)
        raise RuntimeError(f"switch {switch!r} refused {rule or 'a message'}: {reason}")
