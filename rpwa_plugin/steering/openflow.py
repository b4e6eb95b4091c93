"""Rules as OpenFlow 1.3 messages.

A cookie's upper half says that the rule is ours. Of the lower half, the top byte says what the
rule counts, and the rest names the connection that installed it.
"""

from typing import Any

from rpwa_plugin.steering.rules import COOKIE, COOKIE_MASK, OFFERED, REPLIES, REQUESTS, Rule

CONNECTION_MASK = 0x00FF_FFFF
_COUNTED = 0x8000_0000
_COUNTS = {None: 0, OFFERED: 0x8100_0000, REQUESTS: 0x8200_0000, REPLIES: 0x8300_0000}


def add(datapath: Any, rule: Rule, connection: int) -> Any:
    ofp, parser = datapath.ofproto, datapath.ofproto_parser
    actions = [parser.OFPActionSetField(**{name: value}) for name, value in rule.rewrite]
    if rule.output is not None:
        actions.append(parser.OFPActionOutput(rule.output))
    instructions = []
    if actions:
        instructions.append(parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions))
    if rule.goto is not None:
        instructions.append(parser.OFPInstructionGotoTable(rule.goto))
    return parser.OFPFlowMod(
        datapath,
        cookie=COOKIE | _COUNTS[rule.counts] | connection,
        table_id=rule.table,
        priority=rule.priority,
        match=parser.OFPMatch(**dict(rule.match)),
        instructions=instructions,
    )


def remove(datapath: Any, rule: Rule) -> Any:
    return _deletion(
        datapath,
        command=datapath.ofproto.OFPFC_DELETE_STRICT,
        cookie=COOKIE,
        cookie_mask=COOKIE_MASK,
        table_id=rule.table,
        priority=rule.priority,
        match=datapath.ofproto_parser.OFPMatch(**dict(rule.match)),
    )


def remove_those_of(datapath: Any, connection: int) -> Any:
    return _deletion(
        datapath,
        command=datapath.ofproto.OFPFC_DELETE,
        cookie=COOKIE | connection,
        cookie_mask=COOKIE_MASK | CONNECTION_MASK,
        table_id=datapath.ofproto.OFPTT_ALL,
    )


def _deletion(datapath: Any, **fields: Any) -> Any:
    ofp, parser = datapath.ofproto, datapath.ofproto_parser
    return parser.OFPFlowMod(datapath, out_port=ofp.OFPP_ANY, out_group=ofp.OFPG_ANY, **fields)


def list_ours(datapath: Any, *, counted_only: bool) -> Any:
    flag = _COUNTED if counted_only else 0
    request = datapath.ofproto_parser.OFPFlowStatsRequest
    return request(datapath, cookie=COOKIE | flag, cookie_mask=COOKIE_MASK | flag)


def reading(flow: Any) -> tuple[str, str, int]:
    """What a counted rule counts, the address of its service or app, and its packets."""
    (what,) = (name for name, bits in _COUNTS.items() if name and flow.cookie & 0xFF00_0000 == bits)
    return what, flow.match["ipv4_src" if what == REPLIES else "ipv4_dst"], flow.packet_count
