"""One-way path delays between a scenario's `places`, as a matrix in ms."""

import numpy as np
from numpy.typing import NDArray

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.model import Scenario

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]


def resolve_delays(scenario: Scenario, delays: Floats | None) -> Floats:
    """A checked, read-only copy of the given delays, or else the declared ones."""
    matrix = declared_delays(scenario) if delays is None else np.array(delays, dtype=float)
    size = len(scenario.places)
    if matrix.shape != (size, size):
        raise InputError(
            f"The delays have shape {matrix.shape}. Give a row and a column for each of the "
            f"{size} access points{' and other sites' * (size > len(scenario.access_points))}."
        )
    if not (matrix >= 0).all() or not np.isfinite(matrix.diagonal()).all():
        raise InputError(
            "The delays must be 0 ms or more. Use inf where there is no route, "
            "but not from a place to itself."
        )
    matrix.flags.writeable = False
    return matrix


def declared_delays(scenario: Scenario) -> Floats:
    """The delays of the least-delay paths over the declared links; inf where there is none."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    index = {name: i for i, name in enumerate(scenario.topology.switches)}
    slowest_first = sorted(scenario.topology.links, key=lambda link: -link.delay_ms)
    fastest = {(index[link.a], index[link.b]): link.delay_ms for link in slowest_first}
    ends = np.array(list(fastest), dtype=np.int32).reshape(-1, 2).T
    # A stored zero is a link without delay, where a zero in a dense matrix would be no link.
    graph = csr_matrix((list(fastest.values()), tuple(ends)), shape=(len(index),) * 2, dtype=float)
    places = [index[name] for name in scenario.places]
    return dijkstra(graph, directed=False, indices=places)[:, places]


def network_parts(delays_ms: Floats) -> list[Ints]:
    """Groups of places in which each has a route to every other."""
    routed = np.isfinite(delays_ms) & np.isfinite(delays_ms.T)
    left = np.ones(len(routed), dtype=bool)
    parts = []
    while left.any():
        members = left.copy()
        for ap in np.flatnonzero(left):
            if members[ap]:
                members &= routed[ap]
        parts.append(np.flatnonzero(members))
        left &= ~members
    return parts
