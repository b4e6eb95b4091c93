"""From a topology as its source wrote it (a draft) to a Topology and its access points.

The rules are the same for every format.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from math import asin, cos, inf, radians, sin, sqrt
from statistics import median
from typing import TYPE_CHECKING

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.model import Link, Topology
from rpwa_plugin.wording import counted, listing

if TYPE_CHECKING:
    import networkx as nx

KM_PER_MS = 200  # light in fibre
EARTH_RADIUS_KM = 6371
LAST_RESORT_DELAY_MS = 1.0


@dataclass(frozen=True)
class DraftLink:
    a: str
    b: str
    delay_ms: float | None = None
    bandwidth_mbps: float | None = None
    loss_percent: float = 0.0
    jitter_ms: float = 0.0
    length_km: float | None = None
    line: int | None = None

    def __str__(self) -> str:
        return f"{self.a} - {self.b}"


@dataclass
class Draft:
    """A topology as its source wrote it, in which delays may be missing."""

    findings: Findings  # about its source
    switches: list[str] = field(default_factory=list)
    links: list[DraftLink] = field(default_factory=list)
    hosts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    format: str = "inline links"
    from_mininet: bool = False  # where a link that states no delay has none
    host_links: int = 0  # they count as written, but are no part of a Topology


def complete(draft: Draft, default_delay_ms: float | None) -> Topology:
    """Give every link a delay, and leave out those that lead nowhere."""
    findings = draft.findings
    findings.check_size(len(draft.switches) + len(draft.hosts), len(draft.links))
    if loops := [link.a for link in draft.links if link.a == link.b]:
        findings.warn(f"links from a switch to itself are left out: {listing(loops, most=8)}.")
    written = [link for link in draft.links if link.a != link.b]
    known_ms = [_known_delay_ms(link, draft) for link in written]
    if default_delay_ms is None:
        default_delay_ms = _estimate_ms(draft, written, known_ms)
    links = tuple(
        _link(link, default_delay_ms if delay_ms is None else delay_ms, findings)
        for link, delay_ms in zip(written, known_ms, strict=True)
    )
    return Topology(tuple(draft.switches), links, draft.hosts, draft.coordinates)


def _distance_km(a: tuple[float, float], b: tuple[float, float]) -> float:
    """The great circle between two (longitude, latitude) points, by the haversine formula."""
    lon_a, lat_a, lon_b, lat_b = map(radians, (*a, *b))
    half = sin((lat_b - lat_a) / 2) ** 2 + cos(lat_a) * cos(lat_b) * sin((lon_b - lon_a) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * asin(sqrt(min(1.0, half)))


def delay_origins(draft: Draft) -> list[str]:
    """For each link of the completed topology: `stated`, `distance` or `default`."""

    def origin(link: DraftLink) -> str:
        if link.delay_ms is not None:
            return "stated"
        return "default" if _known_delay_ms(link, draft) is None else "distance"

    return [origin(link) for link in draft.links if link.a != link.b]


def _known_delay_ms(link: DraftLink, draft: Draft) -> float | None:
    if link.delay_ms is not None:
        return link.delay_ms
    km = link.length_km
    if km is None and link.a in draft.coordinates and link.b in draft.coordinates:
        km = _distance_km(draft.coordinates[link.a], draft.coordinates[link.b])
    return None if km is None else round(km / KM_PER_MS, 6)


def _estimate_ms(draft: Draft, links: list[DraftLink], known_ms: list[float | None]) -> float:
    known = [delay_ms for delay_ms in known_ms if delay_ms is not None]
    if draft.from_mininet:
        estimate_ms, basis = 0.0, "as in Mininet"
    elif known:
        estimate_ms, basis = round(median(known), 6), "the median of the other links"
    else:
        estimate_ms, basis = LAST_RESORT_DELAY_MS, "a guess"
    if unknown := [str(link) for link, ms in zip(links, known_ms, strict=True) if ms is None]:
        draft.findings.warn(
            f"no delay or distance for {counted(len(unknown), 'link')} "
            f"({listing(unknown, most=3)}). Using {estimate_ms:.4g} ms, {basis}. "
            "Set topology.default_delay to choose."
        )
    return estimate_ms


def _link(link: DraftLink, delay_ms: float, findings: Findings) -> Link:
    if link.jitter_ms > delay_ms:
        message = (
            f"link {link}: the jitter ({link.jitter_ms:g} ms) is above the delay "
            f"({delay_ms:g} ms), so packets would arrive before they leave. Lower it."
        )
        findings.error(link.line, message)
    return Link(link.a, link.b, delay_ms, link.bandwidth_mbps, link.loss_percent, link.jitter_ms)


def delay_graph(
    topology: Topology, links_ms: Iterable[tuple[str, str, float]] | None = None
) -> "nx.Graph":
    """The switches, weighted by the declared delays or by these. Of parallel links, the fastest."""
    import networkx as nx

    if links_ms is None:
        links_ms = ((link.a, link.b, link.delay_ms) for link in topology.links)
    graph = nx.Graph()
    graph.add_nodes_from(topology.switches)
    graph.add_weighted_edges_from(sorted(links_ms, key=lambda link: -link[2]))
    return graph


def main_component(topology: Topology, candidates: Collection[str], findings: Findings) -> set[str]:
    """The connected part with the most candidates, or of equals the largest. Warns of the rest."""
    import networkx as nx

    parts, wanted = nx.connected_components(delay_graph(topology)), set(candidates)
    main = max(parts, key=lambda part: (len(part & wanted), len(part)))
    if cut_off := [name for name in topology.switches if name not in main]:
        findings.warn(
            "left out of the plan, with no path to the rest of the network: "
            f"{counted(len(cut_off), 'isolated switch')} ({listing(cut_off, most=8)})."
        )
    return main


def default_access_points(topology: Topology, findings: Findings) -> tuple[list[str], set[str]]:
    """The switches that have hosts, else all, as far as they are connected; and their component."""
    with_hosts = {switch for switches in topology.hosts.values() for switch in switches}
    candidates = [name for name in topology.switches if name in with_hosts or not with_hosts]
    part = main_component(topology, candidates, findings)
    return [name for name in candidates if name in part], part


def max_delay_ms(topology: Topology, access_points: Collection[str]) -> float:
    """The largest one-way delay between two access points, on least-delay paths.

    A search from u bounds every other v: farthest(v) ≤ delay(v, u) + farthest(u). Searches from
    the rim and from the middle alternate, so that a few of them rule out most of the rest.
    """
    import networkx as nx

    graph = delay_graph(topology)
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
