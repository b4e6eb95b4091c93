"""From a topology as its source wrote it (a draft) to a Topology.

The rules are the same for every format.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import ceil, inf
from statistics import median
from typing import TYPE_CHECKING

from rpwa_plugin.errors import InputError
from rpwa_plugin.scenario import globe
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.model import Link, Role, Topology
from rpwa_plugin.wording import counted, listing

if TYPE_CHECKING:
    import networkx as nx

KM_PER_MS = 200  # light in fibre
LAST_RESORT_DELAY_MS = 1.0
_SAME_PLACE_MS = 1e-5  # 2 m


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
    host_links: list[DraftLink] = field(default_factory=list)  # each with a host as `a`
    roles: dict[str, Role] = field(default_factory=dict)
    written_links: int = 0
    shape: str | None = None  # in which its sites are joined, if the source has no links
    origins: list[str] = field(default_factory=list)  # of the delays, once it is completed


def connect(draft: Draft, shape: str) -> None:
    """Join sites that have coordinates and no links, in one of `globe.SHAPES`."""
    names = draft.switches
    if draft.links:
        raise InputError("'connect' joins a list of sites, but this topology has links. Remove it.")
    if lost := [name for name in names if name not in draft.coordinates]:
        raise InputError(f"'connect' needs coordinates. Add them to {listing(lost)}.")
    if far := globe.strays_km({name: draft.coordinates[name] for name in names}):
        draft.findings.warn(
            f"far from the other sites, but kept: {counted(len(far), 'site')} "
            f"({listing([f'{name} at {km:,.0f} km' for name, km in far.items()])}). "
            "Such a site may need a server to itself. Check its position, or remove it."
        )
    pairs = globe.connected([draft.coordinates[name] for name in names], shape)
    draft.links = [DraftLink(names[a], names[b]) for a, b in pairs]
    draft.written_links += len(pairs)
    draft.shape = shape


def complete(
    draft: Draft,
    default_delay_ms: float | None,
    hop_delay_ms: float = 0.0,
    *,
    hosts_may_be_named: bool = False,
) -> Topology:
    """Give every link a delay, and leave out those that lead nowhere.

    With `hosts_may_be_named`, the caller warns of the links to hosts that it does not use.
    """
    findings = draft.findings
    findings.check_size(len(draft.switches) + len(draft.hosts), len(draft.links))
    if draft.shape and not draft.links:
        connect(draft, draft.shape)
    if loops := [link.a for link in draft.links if link.a == link.b]:
        findings.warn(f"links from a switch to itself are left out: {listing(loops, most=8)}.")
    written = [link for link in draft.links if link.a != link.b]
    delays = _delays_ms(draft, written, default_delay_ms, hop_delay_ms)
    draft.origins = [origin for _, origin in delays]
    links = tuple(
        checked(_link(link, delay_ms), findings, link.line)
        for link, (delay_ms, _) in zip(written, delays, strict=True)
    )
    host_links = _host_links(draft, default_delay_ms or 0.0)
    if not hosts_may_be_named:
        warn_of_host_links(host_links, findings)
    if between_hosts := [str(link) for link in draft.host_links if link.b in draft.hosts]:
        findings.warn(
            f"links between two hosts are left out, as only switches forward: "
            f"{listing(between_hosts, most=8)}."
        )
    switches = tuple(draft.switches)
    return Topology(switches, links, draft.hosts, draft.coordinates, host_links, draft.roles)


def _delays_ms(
    draft: Draft, links: list[DraftLink], default_ms: float | None, hop_ms: float
) -> list[tuple[float, str]]:
    """Each link's delay, and its origin: `stated`, `distance`, `neighbours` or `default`."""
    known_ms = [_known_delay_ms(link, draft, hop_ms) for link in links]
    least_ms = _least_delays_ms(draft, links, known_ms)
    delays: list[tuple[float | None, str]] = []
    for link, delay_ms, light_ms in zip(links, known_ms, least_ms, strict=True):
        if delay_ms is not None:
            delays.append((delay_ms, "distance" if link.delay_ms is None else "stated"))
        elif light_ms > (_SAME_PLACE_MS if default_ms is None else max(default_ms, _SAME_PLACE_MS)):
            delays.append((ceil((light_ms + hop_ms) * 1e6) / 1e6, "neighbours"))
        else:
            delays.append((None, "default"))

    def those(wanted: str) -> str:
        found = [str(k) for k, (_, origin) in zip(links, delays, strict=True) if origin == wanted]
        return f"{counted(len(found), 'link')} ({listing(found, most=3)})" if found else ""

    if placed := those("neighbours"):
        above = "" if default_ms is None else " Light needs longer than default_delay there."
        draft.findings.warn(
            f"no delay or distance for {placed}. The ends that have no position are placed "
            f"amid their neighbours, to estimate the distance.{above}"
        )
    if default_ms is None:
        default_ms, basis = _estimate_ms(draft, [ms for ms in known_ms if ms is not None])
        if unknown := those("default"):
            draft.findings.warn(
                f"no delay or distance for {unknown}. Using {default_ms:.4g} ms, {basis}. "
                "Set topology.default_delay to choose."
            )
    return [(default_ms if ms is None else ms, origin) for ms, origin in delays]


def _known_delay_ms(link: DraftLink, draft: Draft, hop_ms: float) -> float | None:
    if link.delay_ms is not None:
        return link.delay_ms
    km = link.length_km
    if km is None and link.a in draft.coordinates and link.b in draft.coordinates:
        km = globe.distance_km(draft.coordinates[link.a], draft.coordinates[link.b])
    return None if km is None else round(km / KM_PER_MS + hop_ms, 6)


def _least_delays_ms(
    draft: Draft, links: list[DraftLink], known_ms: list[float | None]
) -> list[float]:
    """For the links with no known delay, delays that put no located nodes too close for light."""
    if len(draft.coordinates) < 2 or None not in known_ms:
        return [0.0] * len(links)
    ends = [(link.a, link.b) for link in links]
    known_km = [None if ms is None else ms * KM_PER_MS for ms in known_ms]
    return [km / KM_PER_MS for km in globe.missing_lengths_km(ends, known_km, draft.coordinates)]


def _estimate_ms(draft: Draft, known_ms: list[float]) -> tuple[float, str]:
    if draft.from_mininet:
        return 0.0, "as in Mininet"
    if known_ms:
        return round(median(known_ms), 6), "the median of the other links"
    return LAST_RESORT_DELAY_MS, "a guess"


def _host_links(draft: Draft, default_ms: float) -> dict[str, Link]:
    """A link of each host whose links state anything: the first of those that do."""
    found: dict[str, Link] = {}
    for link in draft.host_links:
        if link.b not in draft.hosts and replace(link, line=None) != DraftLink(link.a, link.b):
            delay_ms = _known_delay_ms(link, draft, 0.0)
            found.setdefault(link.a, _link(link, default_ms if delay_ms is None else delay_ms))
    return found


def warn_of_host_links(links: Mapping[str, Link], findings: Findings) -> None:
    """Say what the links of these hosts state in vain."""
    fields = ("delay_ms", "jitter_ms", "bandwidth_mbps", "loss_percent")
    used = {host: [f for f in fields if getattr(link, f)] for host, link in links.items()}
    if options := [f.partition("_")[0] for f in fields if any(f in of for of in used.values())]:
        findings.warn(
            "options of links to hosts are ignored, as load starts at the switch: "
            f"{', '.join(options)} (of {listing([host for host in used if used[host]])}). "
            "To count a host's link, name the host in 'access_points' or 'sites'."
        )


def _link(link: DraftLink, delay_ms: float) -> Link:
    return Link(link.a, link.b, delay_ms, link.bandwidth_mbps, link.loss_percent, link.jitter_ms)


def checked(link: Link, findings: Findings, line: int | None) -> Link:
    """The link, after an error if it can't be emulated."""
    if link.jitter_ms > link.delay_ms:
        message = (
            f"link {link.a} - {link.b}: the jitter ({link.jitter_ms:g} ms) is above the delay "
            f"({link.delay_ms:g} ms), so packets would arrive before they leave. Lower it."
        )
        findings.error(line, message)
    return link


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


def max_delay_ms(topology: Topology, access_points: Collection[str]) -> float:
    """The largest one-way delay between two access points, on least-delay paths.

    A search from u bounds every other v: farthest(v) ≤ delay(v, u) + farthest(u). Searches from
    the rim and from the middle alternate, so that a few of them rule out most of the rest.
    """
    import numpy as np
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import dijkstra

    index = {name: n for n, name in enumerate(topology.switches)}
    links = [(index[a], index[b], ms) for a, b, ms in delay_graph(topology).edges(data="weight")]
    if not links:
        return 0.0
    starts, ends, delays_ms = zip(*links, strict=True)
    graph = csr_matrix((delays_ms, (starts, ends)), shape=(len(index), len(index)), dtype=float)
    places = np.array([index[name] for name in access_points])
    at_most, at_least = np.full(len(places), inf), np.zeros(len(places))
    largest_ms, from_rim = 0.0, True
    while len(left := np.flatnonzero(at_most > largest_ms)):
        start = left[at_most[left].argmax() if from_rim else at_least[left].argmin()]
        delay_ms = dijkstra(graph, directed=False, indices=places[start])[places]
        largest_ms, from_rim = max(largest_ms, float(delay_ms.max())), not from_rim
        at_least = np.maximum(at_least, delay_ms)
        at_most = np.minimum(at_most, delay_ms + delay_ms.max())
    return largest_ms
