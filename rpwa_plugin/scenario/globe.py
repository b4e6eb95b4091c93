"""Geometry on the globe: distances, nearest points, links between sites and missing positions.

NumPy and SciPy are imported where they are needed, as most scenarios need neither to be read.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import asin, atan2, ceil, cos, degrees, hypot, radians, sin, sqrt
from typing import Any

Position = tuple[float, float]  # longitude and latitude in degrees

EARTH_RADIUS_KM = 6371
SHAPES = ("gabriel", "tree", "star")  # the first is the default
_NEVER_STRAY_KM = 50
_FEW = 12  # so few sites need no triangulation


def are_degrees(lon: float, lat: float) -> bool:
    return abs(lon) <= 180 and abs(lat) <= 90


def distance_km(a: Position, b: Position) -> float:
    """The great circle between two points, by the haversine formula."""
    lon_a, lat_a, lon_b, lat_b = map(radians, (*a, *b))
    half = sin((lat_b - lat_a) / 2) ** 2 + cos(lat_a) * cos(lat_b) * sin((lon_b - lon_a) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * asin(sqrt(min(1.0, abs(half))))


def nearest(sites: Sequence[Position], points: Sequence[Position]) -> tuple[Any, Any]:
    """Two arrays: for each point, its nearest site's index, and the km to it.

    Of sites at one place, the first is taken.
    """
    import numpy as np
    from scipy.spatial import KDTree

    distinct, first = np.unique(_vectors(sites), axis=0, return_index=True)
    chords, found = KDTree(distinct).query(_vectors(points))
    return first[found], 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))


def strays_km(sites: Mapping[str, Position]) -> dict[str, float]:
    """The sites that are five times as far from the middle as most are, the farthest first."""
    import numpy as np

    x, y, z = np.median(_vectors(list(sites.values())), axis=0)
    middle = degrees(atan2(y, x)), degrees(atan2(z, hypot(x, y)))
    km = sorted(((distance_km(middle, at), name) for name, at in sites.items()), reverse=True)
    usual_km = km[ceil((len(km) - 1) / 4)][0]
    return {name: far for far, name in km if far > max(5 * usual_km, _NEVER_STRAY_KM)}


def connected(sites: Sequence[Position], shape: str) -> list[tuple[int, int]]:
    """The pairs of indices that one of SHAPES joins.

    The Gabriel graph joins two sites if no other lies in or on the circle that has them as its
    diameter. It holds the shortest spanning tree. A star's hub is the site nearest to the centre.
    """
    import networkx as nx
    import numpy as np
    from scipy.spatial import KDTree

    vectors = _vectors(sites)
    if shape == "star":
        hub = int(np.linalg.norm(vectors - vectors.mean(axis=0), axis=1).argmin())
        return [(hub, other) for other in range(len(sites)) if other != hub]
    first_at: dict[tuple[float, ...], int] = {}  # the other sites within a metre hang on it
    firsts = [first_at.setdefault(tuple(at), n) for n, at in enumerate(vectors.round(7).tolist())]
    pairs = {(first, other) for other, first in enumerate(firsts) if other != first}
    kept = list(first_at.values())
    if len(kept) > 1:
        points = vectors[kept]
        near = np.array(_neighbours(points))
        chords = np.linalg.norm(points[near[:, 0]] - points[near[:, 1]], axis=1)
        graph = nx.Graph()
        graph.add_weighted_edges_from(zip(*near.T.tolist(), chords.tolist(), strict=True))
        chosen = list(nx.minimum_spanning_edges(graph, data=False))
        if shape == "gabriel":
            third, _ = KDTree(points).query(points[near].mean(axis=1), k=[3])
            chosen += near[third[:, 0] > chords / 2 * (1 + 1e-7)].tolist()
        pairs |= {(kept[min(pair)], kept[max(pair)]) for pair in chosen}
    return sorted(pairs)


def _neighbours(points: Any) -> list[tuple[int, ...]]:
    """Pairs among which are all edges of the Delaunay triangulation on the sphere.

    The convex hull is that triangulation, but it loses sites that are metres apart. A stereographic
    map keeps those, and loses only long edges near its pole.
    """
    import numpy as np
    from scipy.linalg import null_space
    from scipy.spatial import ConvexHull, Delaunay

    if len(points) <= _FEW:
        return list(combinations(range(len(points)), 2))
    centres = np.vstack([points[:_FEW], np.eye(3), -np.eye(3)])
    centre = centres[(points @ centres.T).min(axis=0).argmax()]
    flat = points @ null_space([centre]) / np.maximum(1 + points @ centre, 1e-6)[:, None]
    triangles = [
        *Delaunay(flat - flat.mean(axis=0), qhull_options="QJ Qbb").simplices.tolist(),
        *ConvexHull(points, qhull_options="QJ").simplices.tolist(),
    ]
    return sorted({pair for corners in triangles for pair in combinations(sorted(corners), 2)})


def missing_lengths_km(
    links: Sequence[tuple[str, str]],
    known_km: Sequence[float | None],
    located: Mapping[str, Position],
) -> list[float]:
    """Lengths for the links whose own is None, and 0 for the others.

    With them, no path over such a link is shorter than the great circle between its located ends.
    Each node gets a place, so the triangle inequality sees to that. Where a known link is shorter
    than the places of its ends are apart, the missing links next to it make up the shortfall.
    """
    import networkx as nx

    at = _placed(links, located)
    known = nx.MultiDiGraph()  # its paths end at the first located node
    for (a, b), km in zip(links, known_km, strict=True):
        if km is not None and a in at:
            both_ways = ((a, b, km), (b, a, km))
            known.add_weighted_edges_from(way for way in both_ways if way[0] not in located)
    missing = [ends if km is None else () for ends, km in zip(links, known_km, strict=True)]
    shortfall_km = {
        start: max(
            distance_km(at[start], at[end]) - km
            for end, km in nx.single_source_dijkstra_path_length(known, start).items()
        )
        for start in {end for ends in missing for end in ends if end in known}
    }
    return [
        distance_km(at[ends[0]], at[ends[1]]) + sum(shortfall_km.get(end, 0) for end in ends)
        if ends and ends[0] in at
        else 0.0
        for ends in missing
    ]


def _placed(
    links: Sequence[tuple[str, str]], located: Mapping[str, Position]
) -> dict[str, Position]:
    """The located nodes, and each node with a path to one, at the mean of its neighbours."""
    import networkx as nx
    from scipy.sparse.linalg import splu

    graph = nx.Graph(list(links))
    parts = [part for part in nx.connected_components(graph) if not part.isdisjoint(located)]
    reached = set().union(*parts)
    free = [name for name in graph if name in reached and name not in located]
    fixed = [name for name in graph if name in located]
    at = dict(located)
    if free:
        rows = nx.laplacian_matrix(graph, free + fixed)[: len(free)].astype(float).tocsc()
        pull = -rows[:, len(free) :] @ _vectors([located[name] for name in fixed])
        for name, (x, y, z) in zip(free, splu(rows[:, : len(free)]).solve(pull), strict=True):
            at[name] = degrees(atan2(y, x)), degrees(atan2(z, hypot(x, y)))
    return at


def _vectors(positions: Sequence[Position]) -> Any:
    """An array of points on the unit sphere."""
    import numpy as np

    lon, lat = np.radians(np.array(positions)).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
