"""One-way path delays between a scenario's `places`, as a matrix in ms."""

from heapq import heappop, heappush

import numpy as np
from numpy.typing import NDArray

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario.model import Scenario

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

_CORE, _MAX_NEIGHBOURS = 500, 40  # switches that are left to Dijkstra, and links of the others


def resolve_delays(scenario: Scenario, delays: Floats | None) -> Floats:
    """The given delays or else the declared ones, checked and read-only."""
    matrix = declared_delays(scenario) if delays is None else np.asarray(delays, dtype=float)
    matrix = matrix.copy() if matrix.flags.writeable and delays is not None else matrix
    size = len(scenario.places)
    if matrix.shape != (size, size):
        raise InputError(
            f"The delays have shape {matrix.shape}. Give a row and a column for each of the "
            f"{size} access points{' and other sites' * (size > len(scenario.access_points))}."
        )
    if not matrix.min() >= 0 or not np.isfinite(matrix.diagonal()).all():
        raise InputError(
            "The delays must be 0 ms or more. Use inf where there is no route, "
            "but not from a place to itself."
        )
    matrix.flags.writeable = False
    return matrix


def declared_delays(scenario: Scenario) -> Floats:
    """The delays of the least-delay paths over the declared links; inf where there is none."""
    index = {name: i for i, name in enumerate(scenario.topology.switches)}
    links: list[dict[int, float]] = [{} for _ in index]  # by switch: the delay to each neighbour
    for link in sorted(scenario.topology.links, key=lambda link: -link.delay_ms):
        if (a := index[link.a]) != (b := index[link.b]):
            links[a][b] = links[b][a] = link.delay_ms
    places = [index[name] for name in scenario.places]
    if len(places) < max(2 * _CORE, len(links) / 2):
        return _dijkstra(links, list(range(len(links))), places)[:, places]
    bypassed = _bypass(links)
    core = sorted(set(index.values()) - set(bypassed))
    rank = np.argsort([*core, *reversed(bypassed)])
    delays_ms = np.zeros((len(links),) * 2)  # by rank
    delays_ms[: len(core), : len(core)] = _dijkstra(links, core, list(range(len(core))))
    for n, switch in enumerate(reversed(bypassed), len(core)):
        to_ms = np.array(list(links[switch].values()))[:, None]
        via = to_ms + delays_ms[rank[list(links[switch])], :n]
        delays_ms[n, :n] = delays_ms[:n, n] = via.min(axis=0, initial=np.inf)
    return delays_ms[np.ix_(rank[places], rank[places])]


def _dijkstra(links: list[dict[int, float]], switches: list[int], sources: list[int]) -> Floats:
    """From the sources, which are positions in `switches`, to each of these."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    number = {switch: i for i, switch in enumerate(switches)}
    ends = [number[b] for a in switches for b in links[a]]
    starts = np.cumsum([0, *(len(links[a]) for a in switches)])
    # A stored zero is a link without delay, where a zero in a dense matrix would be no link.
    delays_ms = np.array([ms for a in switches for ms in links[a].values()], dtype=float)
    arrays = delays_ms, np.array(ends, dtype=np.int32), starts.astype(np.int32)
    return dijkstra(csr_matrix(arrays, shape=(len(switches),) * 2), indices=sources)


def _bypass(links: list[dict[int, float]]) -> list[int]:
    """Take out the switches with the fewest links, and join their neighbours in their place.

    The others' delays stay the same, and a switch's own follow from its last neighbours' in one
    step. On 5,000 switches that is ten times as fast as Dijkstra from each. Returns them in order.
    """
    waiting = sorted((len(own), switch) for switch, own in enumerate(links))
    gone: dict[int, None] = {}
    while len(links) - len(gone) > _CORE and waiting[0][0] <= _MAX_NEIGHBOURS:
        count, switch = heappop(waiting)
        if switch not in gone and count == len(own := links[switch]):
            gone[switch] = None
            for a, to_a in own.items():
                del links[a][switch]
                for b, to_b in own.items():
                    if a != b and to_a + to_b < links[a].get(b, np.inf):
                        links[a][b] = to_a + to_b
                heappush(waiting, (len(links[a]), a))
    return list(gone)


def network_parts(delays_ms: Floats) -> list[Ints]:
    """Groups of places in which each has a route to every other."""
    if delays_ms.max() < np.inf:
        return [np.arange(len(delays_ms))]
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
