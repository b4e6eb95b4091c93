"""One connection to a switch: what the switch has been sent, and what it has yet to confirm."""

import itertools
import secrets
from collections.abc import Callable, Iterable
from typing import Any

from rpwa_plugin.steering import openflow
from rpwa_plugin.steering.rules import Rule

_FIRST_XID = 0x7000_0000  # os-ken's own counter has no lock, and other apps use it


class Switch:
    def __init__(self, datapath: Any) -> None:
        self.datapath = datapath
        ofp = datapath.ofproto
        self.down_ports = {n for n, port in datapath.ports.items() if is_down(ofp, port)}
        self._connection = secrets.randbelow(openflow.CONNECTION_MASK)
        self._xids = itertools.count(_FIRST_XID)
        self._installed: dict[object, Rule] | None = None
        self._unconfirmed: dict[int, Rule | None] = {}  # by xid, up to the last barrier
        self._listings: dict[int, tuple[list[Any], Callable[[list[Any]], None]]] = {}

    @property
    def settled(self) -> bool:
        return not self._unconfirmed and not self._listings

    def install(self, rules: Iterable[Rule]) -> None:
        """Send the difference. New rules go first, so no frame falls between old and new."""
        wanted: dict[object, Rule] = {rule.key: rule for rule in rules}
        had, self._installed = self._installed, wanted
        if had == wanted:
            return
        for key, rule in sorted(wanted.items(), key=lambda item: -item[1].table):
            if had is None or had.get(key) != rule:
                self._change(openflow.add(self.datapath, rule, self._connection), rule)
        self._barrier()
        if had is None:
            self._list(self._remove_leftovers, counted_only=False)
        elif stale := sorted((had[key] for key in had.keys() - wanted), key=lambda r: r.priority):
            for rule in stale:
                self._change(openflow.remove(self.datapath, rule), rule)
            self._barrier()

    def _remove_leftovers(self, flows: list[Any]) -> None:
        """Rules of an earlier connection that are still wanted have been replaced by now."""
        for connection in {flow.cookie & openflow.CONNECTION_MASK for flow in flows}:
            if connection != self._connection:
                self._change(openflow.remove_those_of(self.datapath, connection))
        self._barrier()

    def read_counters(self, take: Callable[[list[tuple[str, str, int]]], None]) -> None:
        self._list(lambda flows: take([openflow.reading(f) for f in flows]), counted_only=True)

    def _list(self, take: Callable[[list[Any]], None], *, counted_only: bool) -> None:
        xid = self._send(openflow.list_ours(self.datapath, counted_only=counted_only))
        self._listings[xid] = ([], take)

    def _barrier(self) -> None:
        self._change(self.datapath.ofproto_parser.OFPBarrierRequest(self.datapath))

    def _change(self, message: Any, rule: Rule | None = None) -> None:
        self._unconfirmed[self._send(message)] = rule

    def _send(self, message: Any) -> int:
        xid = next(self._xids)
        message.set_xid(xid)
        self.datapath.send_msg(message)
        return xid

    def on_barrier(self, xid: int) -> None:
        if xid in self._unconfirmed:
            self._unconfirmed = {x: rule for x, rule in self._unconfirmed.items() if x > xid}

    def on_flows(self, reply: Any) -> None:
        if reply.xid in self._listings:
            flows, take = self._listings[reply.xid]
            flows += reply.body
            if not reply.flags & self.datapath.ofproto.OFPMPF_REPLY_MORE:
                del self._listings[reply.xid]
                take(flows)

    def rule_sent_as(self, xid: int) -> Rule | None:
        return self._unconfirmed.get(xid)


def is_down(ofp: Any, port: Any) -> bool:
    return bool(port.config & ofp.OFPPC_PORT_DOWN or port.state & ofp.OFPPS_LINK_DOWN)
