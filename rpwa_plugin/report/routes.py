"""The routes that a map shows."""

from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx

from rpwa_plugin.planning import Plan
from rpwa_plugin.scenario import Scenario


@dataclass(frozen=True)
class Route:
    ap: str
    type: str
    switches: tuple[str, ...]  # from the access point to the app's site


def least_delay_routes(
    scenario: Scenario, plan: Plan, links_ms: Iterable[tuple[str, str, float]]
) -> list[Route]:
    """For a plan that comes without its routes."""
    graph = nx.Graph()
    graph.add_nodes_from(scenario.topology.switches)
    graph.add_weighted_edges_from(sorted(links_ms, key=lambda link: -link[2]))  # the fastest stays
    trees = {
        site: nx.single_source_dijkstra_path(graph, site) for site in {a.site for a in plan.apps}
    }
    paths = {app.name: trees[app.site] for app in plan.apps}
    return [
        Route(load.ap, load.type, tuple(reversed(paths[load.app][load.ap])))
        for load in plan.assignments
        if load.app and load.ap in paths[load.app]
    ]
