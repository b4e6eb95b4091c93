"""What runs beside a user's forwarding app, in place of the steering app. It sends no message."""

from typing import Any

from os_ken.base import app_manager
from os_ken.controller import ofp_event
from os_ken.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import hub
from os_ken.lib.packet.ether_types import ETH_TYPE_IP
from os_ken.lib.packet.ethernet import ethernet
from os_ken.lib.packet.ipv4 import ipv4

from rpwa_plugin.steering.switch import refusal
from rpwa_plugin.system.channel import Channel

_HEADERS_BYTES = 34  # Ethernet's and IP's


class RpwaBystander(app_manager.OSKenApp):
    """Answers each command with the fields of a `Status`."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._switches: set[Any] = set()
        self._packet_ins = 0

    def start(self) -> None:
        super().start()
        hub.spawn(self._answer)

    def _answer(self) -> None:
        channel = Channel.to_parent()
        while channel.receive():
            discovery = app_manager.lookup_service_brick("switches")
            links = len(discovery.links) if getattr(discovery, "link_discovery", False) else None
            channel.send([len(self._switches), links, self._packet_ins])

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def _on_state_change(self, change: Any) -> None:
        if change.state == MAIN_DISPATCHER:
            self._switches.add(change.datapath)
        else:
            self._switches.discard(change.datapath)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def _on_packet_in(self, event: Any) -> None:
        """Count those of the load, which have a DSCP."""
        if len(event.msg.data) >= _HEADERS_BYTES:
            frame, _, rest = ethernet.parser(event.msg.data)
            self._packet_ins += frame.ethertype == ETH_TYPE_IP and ipv4.parser(rest)[0].tos > 3

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def _on_error(self, error: Any) -> None:
        raise refusal(error.msg, f"s{error.msg.datapath.id}")
