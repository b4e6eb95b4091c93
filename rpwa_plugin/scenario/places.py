"""Where load enters and servers stand: the keys `access_points` and `sites`, and their defaults."""

from collections.abc import Collection
from dataclasses import replace

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.model import Link, Topology
from rpwa_plugin.scenario.names import Choices, parse_name
from rpwa_plugin.scenario.schema import TopologyKeys
from rpwa_plugin.scenario.section import Section
from rpwa_plugin.scenario.topology import checked, delay_graph
from rpwa_plugin.wording import counted, listing


def with_named_hosts(root: Section, topology: Topology) -> Topology:
    """The topology in which each host that is named as a place has a switch of its name.

    That switch hangs on the host's link, so the link counts. It has no other, as hosts don't
    forward. The host itself moves behind it, so that its own traffic crosses the link too.
    """
    topology = _without_host_switches(topology)
    named = root["access_points"].names() | root["sites"].names() | root["existing"].named()
    default_ms = root["topology"].peek(TopologyKeys, "default_delay") or 0.0
    switches, links = set(topology.switches), {}
    for host, item in named.items():
        if host not in switches and (attached := topology.hosts.get(host)):
            link = topology.host_links.get(host) or Link(host, attached[0], default_ms)
            links[host] = checked(link, item.findings, item.node.line)
            if len(attached) > 1:
                item.warn(f"{host} has several links. Only the one to {link.b} counts.")
    if not links:
        return topology
    return replace(
        topology,
        switches=(*topology.switches, *links),
        links=(*topology.links, *links.values()),
        hosts={**topology.hosts, **{host: (host,) for host in links}},
        host_links={**topology.host_links, **links},
    )


def _without_host_switches(topology: Topology) -> Topology:
    """Undo `with_named_hosts`, as one scenario's topology may be given to another."""
    own = {host: k for host, k in topology.host_links.items() if topology.hosts[host] == (host,)}
    if not own:
        return topology
    return replace(
        topology,
        switches=tuple(name for name in topology.switches if name not in own),
        links=tuple(link for link in topology.links if link.a not in own),
        hosts={**topology.hosts, **{host: (link.b,) for host, link in own.items()}},
    )


def main_component(topology: Topology, candidates: Collection[str], findings: Findings) -> set[str]:
    """The connected part with the most candidates, or of equals the largest. Warns of the rest."""
    import networkx as nx

    parts, wanted = nx.connected_components(delay_graph(topology)), set(candidates)
    main = max(parts, key=lambda part: (len(part & wanted), len(part)))
    if cut_off := [name for name in topology.switches if name not in main]:
        findings.warn(
            "left out of the plan, with no path to the rest of the network: "
            f"{counted(len(cut_off), 'isolated switch')} ({listing(cut_off, most=8)})."
            f"{_connect_hint(topology)}"
        )
    return main


def _connect_hint(topology: Topology) -> str:
    if topology.links or len(topology.coordinates) < len(topology.switches):
        return ""
    return (
        " There are no links at all: 'connect: gabriel' under 'topology', or "
        "'rpwa init --connect gabriel', joins the sites by their positions."
    )


def default_access_points(topology: Topology, findings: Findings) -> Choices:
    """The switches that have hosts or Wi-Fi, else all, as far as they are connected.

    Junctions and external nodes are still among them, so that a scenario may name one.
    """
    base = _without_host_switches(topology)
    with_users = {switch for switches in base.hosts.values() for switch in switches}
    with_users |= {name for name, role in base.roles.items() if role == "wireless"}
    candidates = [name for name in base.switches if name in with_users or not with_users]
    part = main_component(topology, candidates, findings)
    return _choices(topology, [name for name in candidates if name in part], part)


def without_transit(
    topology: Topology, candidates: Collection[str], named: Collection[str], findings: Findings
) -> Collection[str]:
    """Leave out the junctions and external nodes that are not named, with a note."""
    kinds = {"junction": "junction", "external": "external node"}
    roles = {name: topology.roles.get(name) for name in candidates if name not in named}
    left_out = {name: kinds[role] for name, role in roles.items() if role in kinds}
    if not left_out or len(left_out) == len(candidates):
        return candidates
    groups = [
        f"{counted(len(names), kind)} ({listing(names, most=4)})"
        for kind in kinds.values()
        if (names := [name for name in left_out if left_out[name] == kind])
    ]
    findings.warn(
        f"these carry traffic, but get no load and no servers by default: {' and '.join(groups)}. "
        "To use one, list it in 'access_points' or 'sites'."
    )
    return _choices(topology, [name for name in candidates if name not in left_out], candidates)


def listed_names(section: Section) -> dict[str, Section]:
    """A list of places, which may be absent but not empty."""
    if section.node.value == []:
        section.error("the list is empty. Name a switch, or remove the key.")
    return section.names()


def read_access_points(section: Section, topology: Topology | None) -> Collection[str] | None:
    """The access points in order, or None if errors hide them."""
    listed = listed_names(section)
    if topology is None or (section and not listed):
        return listed or None
    if not listed:
        return default_access_points(topology, section.findings)
    known = _known(listed, topology)
    part = main_component(topology, known, section.findings)
    if apart := [name for name in known if name not in part]:
        section.error(
            f"no path joins {listing(apart, most=8)} to the other access points. "
            f"Add a link, or plan each part in a scenario of its own.{_connect_hint(topology)}"
        )
    return _choices(topology, known, part) if len(known) == len(listed) else None


def read_sites(
    section: Section, topology: Topology | None, access_points: Collection[str] | None
) -> Collection[str] | None:
    """The listed sites in order, or None if errors hide them."""
    listed = listed_names(section)
    if topology is None or not listed:
        return listed or None
    known = _known(listed, topology)
    part = main_component(topology, access_points or known, section.findings)
    if apart := [name for name in known if name not in part]:
        section.error(
            f"no path joins {listing(apart, most=8)} to the access points. "
            f"Add a link, or remove the site.{_connect_hint(topology)}"
        )
    return _choices(topology, known, part, "sites") if len(known) == len(listed) else None


def read_existing(
    section: Section,
    topology: Topology | None,
    access_points: Collection[str] | None,
    models: Collection[str] | None,
) -> dict[str, str]:
    """By switch, the model of the server that stands there."""
    listed, found = section.named(), {}
    known = _known(listed, topology) if topology else []
    part = (
        main_component(topology, access_points or known, section.findings)
        if topology and known
        else ()
    )
    for site in known:
        entry = listed[site]
        if site not in part:
            entry.error(f"no path joins {site} to the access points. Add a link, or remove it.")
        elif (
            entry
            and (model := entry.value(parse_name))
            and entry.is_among(model, models, "a server model")
        ):
            found[site] = model
    return found


def _known(listed: dict[str, Section], topology: Topology) -> list[str]:
    unlinked = dict.fromkeys(topology.hosts, "It is a host with no link to a switch.")
    linked = (host for host, attached in topology.hosts.items() if attached)
    nodes = Choices([*topology.switches, *linked], unlinked)
    what = "a switch or a host" if topology.hosts else "a switch"
    return [name for name, item in listed.items() if item.is_among(name, nodes, what)]


def _choices(
    topology: Topology, chosen: Collection[str], part: Collection[str], key: str = "access_points"
) -> Choices:
    why_not = {
        name: f"It is a switch: list it in {key!r}."
        if name in part
        else "It has no path to the rest of the network: add a link, or remove it here."
        + _connect_hint(topology)
        for name in topology.switches
    }
    as_host = f"It is a host: name its switch, or list it in {key!r}."
    return Choices(chosen, why_not | dict.fromkeys(topology.hosts, as_host))
