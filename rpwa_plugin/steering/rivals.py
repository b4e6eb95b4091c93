"""Other apps' rules that outrank ours, and take our traffic."""

from collections.abc import Collection
from ipaddress import IPv4Network
from typing import Any

from rpwa_plugin.steering import addresses, rules

_OWN_TABLES = (rules.ADMIT, rules.STEER, rules.FORWARD)
_IP = 0x0800
_RESERVED_PORTS = {0xFFFFFFF8: "in_port", 0xFFFFFFFB: "flood", 0xFFFFFFFD: "controller"}


def takes_our_traffic(flow: Any, ports: Collection[int]) -> bool:
    """Of an entry in a switch's list of rules. `ports` are those by which our traffic enters it."""
    is_ours = flow.cookie & rules.COOKIE_MASK == rules.COOKIE
    outranks = (
        flow.priority >= rules.PRIORITY if flow.table_id == 0 else flow.table_id in _OWN_TABLES
    )
    hands_back = any(getattr(step, "table_id", 0) in _OWN_TABLES for step in flow.instructions)
    if is_ours or not outranks or hands_back or not flow.packet_count:
        return False
    match = dict(flow.match.items())
    return (
        match.get("in_port", rules.LOCAL) in (rules.LOCAL, *ports)
        and match.get("eth_type", _IP) in (_IP, rules.PROBE_ETHERTYPE)
        and all(_may_be_our_mac(match.get(field)) for field in ("eth_src", "eth_dst"))
        and all(_may_be_our_address(match.get(field)) for field in ("ipv4_src", "ipv4_dst"))
    )


def _may_be_our_mac(value: Any) -> bool:
    """All of ours begin with 02."""
    address, mask = value if isinstance(value, tuple) else (value or "02", "ff")
    return not (int(address[:2], 16) ^ 0x02) & int(mask[:2], 16)


def _may_be_our_address(value: Any) -> bool:
    try:
        network = IPv4Network(value or "0.0.0.0/0", strict=False)
    except ValueError:  # a mask with gaps
        return True
    return network.overlaps(addresses.EVERYONE) or network.overlaps(addresses.NEUTRAL)


def described(flow: Any) -> str:
    """Much as ovs-ofctl would print it."""
    fields = [("table", flow.table_id), ("priority", flow.priority), *flow.match.items()]
    match = ",".join(f"{name}={_value(name, value)}" for name, value in fields)
    actions = []
    for step in flow.instructions:
        actions += [f"goto_table:{step.table_id}"] if hasattr(step, "table_id") else []
        for action in getattr(step, "actions", ()):
            port = getattr(action, "port", None)
            kind = type(action).__name__.removeprefix("OFPAction").lower()
            actions.append(kind if port is None else _RESERVED_PORTS.get(port, f"output:{port}"))
    return f"{match} actions={','.join(actions) or 'drop'}"


def _value(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return "/".join(map(str, value))
    return f"{value:#06x}" if name == "eth_type" else str(value)
