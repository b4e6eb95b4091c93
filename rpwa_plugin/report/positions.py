"""Where a map puts each switch."""

from collections import defaultdict

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import shortest_path

from rpwa_plugin.scenario import Topology

Points = NDArray[np.float64]

_MOST_TO_REFINE = 300  # Kamada and Kawai's layout takes many seconds beyond this
_APART = 0.025  # of the map's size, for switches that share a place


def is_geographic(topology: Topology) -> bool:
    """Whether enough coordinates are known to draw by them."""
    known = topology.coordinates
    return len(set(known.values())) > 1 and 2 * len(known) >= len(topology.switches)


def positions(topology: Topology) -> Points:
    """A point for each switch in order, from (0, 0) to at most (1, 1)."""
    graph = nx.Graph()
    graph.add_nodes_from(topology.switches)
    graph.add_edges_from((link.a, link.b) for link in topology.links)
    points = _by_coordinates(topology, graph) if is_geographic(topology) else _by_hops(graph)
    return _fitted(_spread(_fitted(points)))


def _fitted(points: Points) -> Points:
    return (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)


def _by_coordinates(topology: Topology, graph: nx.Graph) -> Points:
    """An equirectangular map. A switch without coordinates goes amid its neighbours."""
    known = np.array([name in topology.coordinates for name in graph])
    lon, lat = np.array([topology.coordinates[n] for n in graph if n in topology.coordinates]).T
    ordered = np.sort(lon)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() > 1.5 * gaps[-1]:  # the network spans the date line
        lon = np.where(lon <= ordered[gaps.argmax()], lon + 360, lon)
    points = np.zeros((len(graph), 2))
    points[known] = np.column_stack([lon * np.cos(np.radians(lat.mean())), lat])
    if not known.all():
        laplacian, pull = nx.laplacian_matrix(graph).toarray()[~known], 1e-6  # for islands
        points[~known] = np.linalg.solve(
            laplacian[:, ~known] + pull * np.eye(len(laplacian)),
            pull * points[known].mean(axis=0) - laplacian[:, known] @ points[known],
        )
    return points


def _by_hops(graph: nx.Graph) -> Points:
    """Distances on the map follow hop counts: classical scaling, then Kamada and Kawai."""
    size = len(graph)
    if size < 3:
        return np.array([(float(index), 0.0) for index in range(size)])
    hops = shortest_path(nx.to_numpy_array(graph), unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(size) - 1 / size
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(values[:-3:-1].clip(0))
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)  # parts twin leaves
    if size <= _MOST_TO_REFINE:
        distances = {index: dict(enumerate(row)) for index, row in enumerate(hops)}
        refined = nx.kamada_kawai_layout(nx.empty_graph(size), distances, dict(enumerate(points)))
        points = np.array(list(refined.values()))
    return _flattest(points)


def _flattest(points: Points) -> Points:
    """Turned to take the least height, since a page is wider than a map is allowed to be tall."""
    turned = (points @ (1, 1j))[:, None] * np.exp(1j * np.radians(np.arange(0, 180, 0.05)))
    best = turned[:, np.ptp(turned.imag, axis=0).argmin()]
    return np.column_stack([best.real, best.imag])


def _spread(points: Points) -> Points:
    """Switches at one place go on a small circle around it."""
    sharing = defaultdict(list)
    for index, point in enumerate(points.round(4)):
        sharing[tuple(point)].append(index)
    for members in sharing.values():
        if len(members) > 1:
            angles = np.linspace(0, 2 * np.pi, len(members), endpoint=False)
            points[members] += _APART / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return points
