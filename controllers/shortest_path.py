"""A routing app in Ryu's usual way, which knows nothing of rpwa: the path with the fewest hops.

    rpwa run scenario.yaml --app controllers/shortest_path.py --observe-links --forwarding app

It floods only to the ports of hosts, from the controller, so loops in the topology do no harm.
"""

from itertools import pairwise
from typing import Any

import networkx as nx
from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib.packet.ether_types import ETH_TYPE_LLDP
from ryu.lib.packet.ethernet import ethernet
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser
from ryu.topology import event as topology

ROUTES = 1  # the cookie of this app's routes


def install(switch: Any, priority: int, port: int, cookie: int = 0, **match: str) -> None:
    output = parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
    steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [output])]
    fields = {"match": parser.OFPMatch(**match), "instructions": steps}
    switch.send_msg(parser.OFPFlowMod(switch, cookie, priority=priority, **fields))


def send(switch: Any, port: int, data: bytes) -> None:
    actions = [parser.OFPActionOutput(port)]
    switch.send_msg(
        parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, data)
    )


class ShortestPath(app_manager.RyuApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: dict[int, Any] = {}  # by dpid
        self.graph = nx.MultiDiGraph()  # each link by the port that it leaves
        self.link_ports: set[tuple[int, int]] = set()
        self.hosts: dict[str, tuple[int, int]] = {}  # each MAC address's dpid and port

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event: Any) -> None:
        switch = self.switches[event.msg.datapath.id] = event.msg.datapath
        self.graph.add_node(switch.id)
        install(switch, 0, ofp.OFPP_CONTROLLER)

    @set_ev_cls([topology.EventLinkAdd, topology.EventLinkDelete])
    def on_link(self, event: Any) -> None:
        start, end = event.link.src, event.link.dst
        self.link_ports.add((start.dpid, start.port_no))
        if isinstance(event, topology.EventLinkAdd):
            self.graph.add_edge(start.dpid, end.dpid, start.port_no)
        else:
            self.graph.remove_edges_from([(start.dpid, end.dpid, start.port_no)])
        everywhere = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY}
        for switch in self.switches.values():  # routes are found again when packets need them
            mask, command = 2**64 - 1, ofp.OFPFC_DELETE
            switch.send_msg(parser.OFPFlowMod(switch, ROUTES, mask, command=command, **everywhere))

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        data, arrival = event.msg.data, (event.msg.datapath.id, event.msg.match["in_port"])
        frame = ethernet.parser(data)[0]
        if frame.ethertype == ETH_TYPE_LLDP:
            return
        if arrival not in self.link_ports:
            self.hosts[frame.src] = arrival
        if frame.dst in self.hosts:
            self.route(arrival[0], frame, data)
        elif arrival not in self.link_ports:
            ports = {(dpid, n) for dpid, s in self.switches.items() for n in s.ports or ()}
            for dpid, port in ports - self.link_ports - {arrival}:
                if port <= ofp.OFPP_MAX:
                    send(self.switches[dpid], port, data)

    def route(self, dpid: int, frame: Any, data: bytes) -> None:
        last, host_port = self.hosts[frame.dst]
        if nx.has_path(self.graph, dpid, last):
            path = nx.shortest_path(self.graph, dpid, last)
            ports = [*(min(self.graph[here][there]) for here, there in pairwise(path)), host_port]
            for here, port in reversed(list(zip(path, ports, strict=True))):
                install(self.switches[here], 1, port, ROUTES, eth_src=frame.src, eth_dst=frame.dst)
            send(self.switches[dpid], ports[0], data)
