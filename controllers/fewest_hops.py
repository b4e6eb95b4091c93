"""Routing replaced: the fewest hops, and among such paths the least measured delay.

    rpwa run scenario.yaml --app controllers/fewest_hops.py

The plan is made for the delays of these routes, so the prediction follows them.
"""

from collections.abc import Sequence

import networkx as nx

from rpwa_plugin.steering.app import RpwaSteering


class FewestHops(RpwaSteering):
    def route(self, graph: nx.Graph, source: str, target: str) -> Sequence[str]:
        shortest = nx.all_shortest_paths(graph, source, target)
        return min(shortest, key=lambda path: nx.path_weight(graph, path, "delay_ms"))
