"""An ordinary Ryu app that knows nothing of rpwa, to run beside it.

    rpwa run scenario.yaml --app controllers/learning_switch.py --cli

It learns where other hosts are, and floods what it doesn't know: use it on a topology without
loops. It keeps to table 0 and priorities below 60000, so it never sees rpwa's traffic.
"""

import logging
from collections import defaultdict
from typing import Any

from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib.packet.ethernet import ethernet
from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

log = logging.getLogger("learning_switch")


def install(switch: Any, priority: int, port: int, **match: str) -> None:
    output = parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER)
    steps = [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, [output])]
    fields = parser.OFPMatch(**match)
    switch.send_msg(parser.OFPFlowMod(switch, priority=priority, match=fields, instructions=steps))


class LearningSwitch(app_manager.RyuApp):
    OFP_VERSIONS = (ofp.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.ports: dict[int, dict[str, int]] = defaultdict(dict)  # by dpid and MAC address

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event: Any) -> None:
        log.info("switch %d has joined", event.msg.datapath.id)
        install(event.msg.datapath, 0, ofp.OFPP_CONTROLLER)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event: Any) -> None:
        switch, data, arrival = event.msg.datapath, event.msg.data, event.msg.match["in_port"]
        frame, known = ethernet.parser(data)[0], self.ports[switch.id]
        known[frame.src] = arrival
        if frame.dst in known:
            install(switch, 1, known[frame.dst], eth_src=frame.src, eth_dst=frame.dst)
        actions = [parser.OFPActionOutput(known.get(frame.dst, ofp.OFPP_FLOOD))]
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, arrival, actions, data))
