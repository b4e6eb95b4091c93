"""Routes over the measured network."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import cast

import networkx as nx

from rpwa_plugin.steering.addresses import Wire

RouteFunction = Callable[[nx.Graph, str, str], Sequence[str]]


def least_delay(graph: nx.Graph, source: str, target: str) -> Sequence[str]:
    """The switches on the path with the least measured delay."""
    trees = graph.graph.setdefault("least_delay_trees", {})
    if source not in trees:
        before, _ = nx.dijkstra_predecessor_and_distance(graph, source, weight="delay_ms")
        trees[source] = {switch: ways[0] for switch, ways in before.items() if switch != source}
    path = [target]
    while path[-1] != source:
        path.append(trees[source][path[-1]])
    return path[::-1]


class Routes:
    """Asks a route function once for each pair, so the path planned for is the path installed."""

    def __init__(
        self,
        switches: Sequence[str],
        wires: Sequence[Wire],
        delays_ms: Sequence[float | None],
        route: RouteFunction,
    ) -> None:
        self._wires, self._route = wires, route
        self._found: dict[tuple[str, str], list[int] | None] = {}
        self._graph, self._link = nx.Graph(), dict[tuple[str, str], int]()
        self._graph.add_nodes_from(switches)
        answered = [(delay, index) for index, delay in enumerate(delays_ms) if delay is not None]
        for delay, index in sorted(answered, reverse=True):  # the fastest of parallel links stays
            a, b = wires[index].a, wires[index].b
            self._graph.add_edge(a, b, delay_ms=delay, link=index)
            self._link[a, b] = self._link[b, a] = index
        parts = nx.connected_components(self._graph)
        self._part = {switch: number for number, part in enumerate(parts) for switch in part}

    def links(self, source: str, target: str) -> list[int] | None:
        """The links from one switch to another, as indices, or None if there is no way."""
        if (source, target) not in self._found:
            self._found[source, target] = self._find(source, target)
        return self._found[source, target]

    def hops(self, source: str, target: str) -> list[Wire] | None:
        """The same links, each turned so that `a` is the end nearer to the source."""
        if (links := self.links(source, target)) is None:
            return None
        hops, here = [], source
        for index in links:
            wire = self._wires[index]
            hops.append(wire if wire.a == here else Wire(wire.b, wire.port_b, wire.a, wire.port_a))
            here = hops[-1].b
        return hops

    def _find(self, source: str, target: str) -> list[int] | None:
        if source == target:
            return []
        if self._part[source] != self._part[target]:
            return None
        path = list(self._route(self._graph, source, target) or ())
        links = [self._link.get(step) for step in pairwise(path)]
        if path[:1] + path[-1:] != [source, target] or None in links or len({*path}) < len(path):
            raise ValueError(
                f"route() gave {path} from {source!r} to {target!r}. It must list the switches "
                "of a path from the first to the second, each once"
            )
        return cast(list[int], links)
