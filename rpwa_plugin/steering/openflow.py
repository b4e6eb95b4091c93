"""Rules as OpenFlow 1.3 messages."""

from typing import Any

from rpwa_plugin.steering.rules import COOKIE, COOKIE_MASK, Rule


def add(datapath: Any, rule: Rule) -> Any:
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
        cookie=COOKIE,
        table_id=rule.table,
        priority=rule.priority,
        match=parser.OFPMatch(**dict(rule.match)),
        instructions=instructions,
    )


def remove(datapath: Any, rule: Rule | None) -> Any:
    """Remove one rule of ours, or with None all of them. Other apps' rules stay."""
    ofp, parser = datapath.ofproto, datapath.ofproto_parser
    return parser.OFPFlowMod(
        datapath,
        cookie=COOKIE,
        cookie_mask=COOKIE_MASK,
        command=ofp.OFPFC_DELETE_STRICT if rule else ofp.OFPFC_DELETE,
        table_id=rule.table if rule else ofp.OFPTT_ALL,
        priority=rule.priority if rule else 0,
        match=parser.OFPMatch(**dict(rule.match if rule else ())),
        out_port=ofp.OFPP_ANY,
        out_group=ofp.OFPG_ANY,
    )
