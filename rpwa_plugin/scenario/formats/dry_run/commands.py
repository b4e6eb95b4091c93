"""What a script's shell commands would have done to its network."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

_ADDRESS = r"(\d+\.\d+\.\d+\.\d+|[\da-f]*:[\da-f]*:[\da-f:]*)"
_CHANGES_LINKS = re.compile(
    r"\btc\b.*\b(qdisc|class|filter) +(add|change|replace|del)|\btcset\b|max-rate=|policing_rate="
    r"|\btype[= ]+(patch|veth|gre|gretap|vxlan|geneve)\b"
)
_FORWARDS = re.compile(
    r"(ip_forward|\.forwarding)\W{1,5}1|echo\W+1\W.*(ip_forward|/forwarding)"
    r"|\bbrctl +addif|\bip +link +set .*\bmaster +br|\bovs-vsctl .*add-port"
    r"|\b(zebra|ospf6?d|bgpd|ripd|bird6?|babeld|olsrd|frr\w*)\b|[Qq]uagga"
)
_QDISC = re.compile(r"\btc +qdisc +(add|change|replace|del)\w* (.*)")
_TIME = r"([\d.]+(?:[mu]?s)?)(?:ecs?)?(?!\S)"
_MBPS = {"bit": 1e-6, "kbit": 1e-3, "mbit": 1, "gbit": 1e3, "kbps": 8e-3, "mbps": 8, "gbps": 8e3}


def split(text: str) -> list[str]:
    """The simple commands of a command line."""
    return [part.strip(" '\"&") for part in re.split(r"[;\n]|&&|\|\|", text)]


def is_traffic(command: str) -> bool:
    return bool(re.match(r"(sudo +)?(\S*/)?(ping6?|iperf3?|netperf|curl|wget) ", command))


def is_upkeep(command: str) -> bool:
    """Whether it cleans or checks the machine, so that its output hardly shapes a network."""
    tools = r"mn|p?kill\w*|pgrep|rm|mkdir|which|sysctl|modprobe|docker|ovs-\w+|ip|ifconfig|fuser"
    return bool(re.match(rf"(sudo +)?({tools}|service|systemctl|uname|ldconfig)\b", command))


def changes_links(command: str, folder: Path) -> bool:
    """Whether it shapes or makes a link, itself or in a shell script that it runs."""
    for name in re.findall(r"[^\s'\"]+\.(?:ba)?sh\b", command):
        for path in (Path(name), folder / name):
            with suppress(OSError, ValueError):
                if path.is_file() and _CHANGES_LINKS.search(path.read_text(errors="replace")):
                    return True
    return bool(_CHANGES_LINKS.search(command))


def is_removal(command: str) -> bool:
    return bool(re.search(r"\btc +\w+ +del", command))


def device(command: str) -> str:
    found = re.search(r"\bdev +(\S+)", command)
    return found[1] if found else ""


def after_tc(command: str, before: Mapping[str, object]) -> dict[str, object] | None:
    """An interface's options after a tc command, or None if that is not plain netem or tbf."""
    found = _QDISC.search(command)
    if not found:
        return None
    verb, rest = found.groups()
    is_root = "root" in rest.split()
    if verb == "del":
        return {} if is_root else dict(before)
    if verb == "add" and before and is_root:
        return None  # tc refuses a second root
    kept = {} if is_root and verb != "change" else dict(before)
    if "netem" in rest.split():
        if verb == "add" and not is_root and ("delay" in before or "bw" not in before):
            return None  # on top of another delay, or for only a class of the packets
        kept = {key: value for key, value in kept.items() if key == "bw"}
        if times := re.search(rf"\b(?:delay|latency) +{_TIME}(?: +{_TIME})?", rest):
            kept |= {"delay": times[1]} | ({"jitter": times[2]} if times[2] else {})
        if loss := re.search(r"\bloss +(?:random +)?([\d.]+)", rest):
            kept["loss"] = loss[1]
        if (re.search("delay|latency", rest) and not times) or ("loss" in rest and not loss):
            return None
    elif "tbf" not in rest.split():
        return kept if not re.search(r"\b(rate|bandwidth|maxrate)\b", rest) else None
    if rate := re.search(r"\brate +(\S+)", rest):
        number = re.fullmatch(r"(\d+\.?\d*)([a-z]+)", rate[1].lower())
        if not number or number[2] not in _MBPS:
            return None
        kept["bw"] = float(number[1]) * _MBPS[number[2]]
    return kept


def enables_forwarding(text: str) -> bool:
    return any(_FORWARDS.search(command) for command in split(text))


def gateways(text: str) -> set[str]:
    """The next hops of the routes that these commands add."""
    return set(re.findall(rf"\b(?:via|gw) +{_ADDRESS}", text))


def addresses(text: str) -> set[str]:
    """Those that these commands give to interfaces."""
    return set(
        re.findall(rf"\b(?:ifconfig +\S+|ip +(?:-6 +)?a\w* +add(?: +dev +\S+)?) +{_ADDRESS}", text)
    )
