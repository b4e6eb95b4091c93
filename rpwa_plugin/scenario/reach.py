"""Which switches can reach each other, and so which can be access points together."""

from collections.abc import Collection
from math import inf

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.model import Topology
from rpwa_plugin.wording import counted, listing


def main_part(topology: Topology, candidates: Collection[str]) -> set[str]:
    """The connected part that holds the most candidates; of equals, the largest."""
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(topology.switches)
    graph.add_edges_from((link.a, link.b) for link in topology.links)
    wanted = set(candidates)
    return max(nx.connected_components(graph), key=lambda part: (len(part & wanted), len(part)))


def default_access_points(topology: Topology, source: str, findings: Findings) -> tuple[str, ...]:
    """The switches that have hosts, else every switch, as far as they are connected."""
    with_hosts = {switch for switches in topology.hosts.values() for switch in switches}
    candidates = [name for name in topology.switches if name in with_hosts or not with_hosts]
    part = main_part(topology, candidates)
    warn_of_cut_off(topology, part, source, findings)
    return tuple(name for name in candidates if name in part)


def warn_of_cut_off(topology: Topology, part: set[str], source: str, findings: Findings) -> None:
    if cut_off := [name for name in topology.switches if name not in part]:
        findings.warn(
            f"{source}: left out of the plan, with no path to the rest of the network: "
            f"{counted(len(cut_off), 'isolated switch')} ({listing(cut_off, most=8)})."
        )


def max_delay_ms(topology: Topology, access_points: Collection[str]) -> float:
    """The largest one-way delay between two access points, on least-delay paths.

    A search from u bounds every other v: farthest(v) ≤ delay(v, u) + farthest(u). Searches from
    the rim and from the middle take turns, so that a few of them rule out most of the rest.
    """
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(topology.switches)
    slowest_first = sorted(topology.links, key=lambda link: -link.delay_ms)
    graph.add_weighted_edges_from((link.a, link.b, link.delay_ms) for link in slowest_first)
    at_most, at_least = dict.fromkeys(access_points, inf), dict.fromkeys(access_points, 0.0)
    largest_ms, from_rim = 0.0, True
    while at_most:
        rim, middle = max(at_most, key=at_most.__getitem__), min(at_most, key=at_least.__getitem__)
        delay_ms = nx.single_source_dijkstra_path_length(graph, rim if from_rim else middle)
        farthest_ms = max(delay_ms[name] for name in access_points)
        largest_ms, from_rim = max(largest_ms, farthest_ms), not from_rim
        at_least = {name: max(at_least[name], delay_ms[name]) for name in at_most}
        at_most = {
            name: bound_ms
            for name, before_ms in at_most.items()
            if (bound_ms := min(before_ms, delay_ms[name] + farthest_ms)) > largest_ms
        }
    return largest_ms
