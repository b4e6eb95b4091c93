"""Which switches can reach each other, and so which can be access points together."""

from collections.abc import Collection

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.model import Topology
from rpwa_plugin.scenario.names import counted, listing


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
            f"{counted(len(cut_off), 'isolated switch')} ({listing(cut_off)})."
        )
