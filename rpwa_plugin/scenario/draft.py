"""A topology as its source wrote it, and the rules that complete it for every format alike."""

from dataclasses import dataclass, field
from math import asin, cos, radians, sin, sqrt
from statistics import median

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.limits import MAX_LINKS, MAX_NODES
from rpwa_plugin.scenario.model import Link, Topology
from rpwa_plugin.wording import counted, listing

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
    source: str
    switches: list[str] = field(default_factory=list)
    links: list[DraftLink] = field(default_factory=list)
    hosts: dict[str, tuple[str, ...]] = field(default_factory=dict)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    format: str = "inline links"
    from_mininet: bool = False  # where a link that states no delay has none
    host_links: int = 0  # they count as written, but are no part of a Topology


def check_size(source: str, nodes: int, links: int, findings: Findings) -> None:
    for count, most, what in ((nodes, MAX_NODES, "nodes"), (links, MAX_LINKS, "links")):
        if count > most:
            findings.stop(source, None, f"more than the limit of {most:,} {what}.")


def complete(draft: Draft, default_delay_ms: float | None, findings: Findings) -> Topology:
    """Give every link a delay, and leave out those that lead nowhere."""
    check_size(draft.source, len(draft.switches) + len(draft.hosts), len(draft.links), findings)
    if loops := [link.a for link in draft.links if link.a == link.b]:
        findings.warn(
            f"{draft.source}: links from a switch to itself are left out: {listing(loops, most=8)}."
        )
    written = [link for link in draft.links if link.a != link.b]
    known_ms = [_known_delay_ms(link, draft) for link in written]
    if default_delay_ms is None:
        default_delay_ms = _estimate_ms(draft, written, known_ms, findings)
    links = tuple(
        _link(link, default_delay_ms if delay_ms is None else delay_ms, draft.source, findings)
        for link, delay_ms in zip(written, known_ms, strict=True)
    )
    return Topology(tuple(draft.switches), links, draft.hosts, draft.coordinates)


def distance_km(a: tuple[float, float], b: tuple[float, float]) -> float:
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
        km = distance_km(draft.coordinates[link.a], draft.coordinates[link.b])
    return None if km is None else round(km / KM_PER_MS, 6)


def _estimate_ms(
    draft: Draft, links: list[DraftLink], known_ms: list[float | None], findings: Findings
) -> float:
    known = [delay_ms for delay_ms in known_ms if delay_ms is not None]
    if draft.from_mininet:
        estimate_ms, basis = 0.0, "as in Mininet"
    elif known:
        estimate_ms, basis = round(median(known), 6), "the median of the other links"
    else:
        estimate_ms, basis = LAST_RESORT_DELAY_MS, "a guess"
    if unknown := [str(link) for link, ms in zip(links, known_ms, strict=True) if ms is None]:
        findings.warn(
            f"{draft.source}: no delay or distance for {counted(len(unknown), 'link')} "
            f"({listing(unknown, most=3)}). Using {estimate_ms:.4g} ms, {basis}. "
            "Set topology.default_delay to choose."
        )
    return estimate_ms


def _link(link: DraftLink, delay_ms: float, source: str, findings: Findings) -> Link:
    if link.jitter_ms > delay_ms:
        message = (
            f"link {link}: the jitter ({link.jitter_ms:g} ms) is above the delay "
            f"({delay_ms:g} ms), so packets would arrive before they leave. Lower it."
        )
        findings.error(source, link.line, message)
    return Link(link.a, link.b, delay_ms, link.bandwidth_mbps, link.loss_percent, link.jitter_ms)
