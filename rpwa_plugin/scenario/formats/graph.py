"""What every format's reader gives, a Graph of attributes as text, and how that becomes a draft."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from math import dist, isclose
from typing import Any

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.link_options import (
    GRAPH_FILES,
    Dialect,
    LinkReader,
    looks_like_a_delay,
)
from rpwa_plugin.scenario.formats.link_options import MININET as MININET
from rpwa_plugin.scenario.globe import SHAPES, Position, are_degrees, distance_km, strays_km
from rpwa_plugin.scenario.model import Role
from rpwa_plugin.scenario.names import name_from_label, suggestion
from rpwa_plugin.scenario.topology import Draft
from rpwa_plugin.scenario.units import parse_number
from rpwa_plugin.wording import listing

_LABEL = ("label", "name")
_LONGITUDE = ("longitude", "lon", "long", "lng")
_LATITUDE = ("latitude", "lat")
_NUMBER = re.compile(r"[+-]?\d*\.?\d+(?:e[+-]?\d\d?)?")
_WHOLE_BY_CHANCE = 9  # more nodes than this at whole numbers are on a screen


@dataclass(frozen=True, slots=True)
class Vertex:
    id: str
    attributes: Mapping[str, str] = field(default_factory=dict)
    line: int | None = None
    is_host: bool = False
    role: Role | None = None

    def get(self, keys: Iterable[str]) -> str:
        """The first of these attributes that has a value, in any letter case."""
        values = {key.lower(): value.strip() for key, value in self.attributes.items()}
        return next((values[key] for key in keys if values.get(key)), "")


@dataclass(frozen=True, slots=True)
class Edge:
    a: str  # ids
    b: str
    attributes: Mapping[str, str] = field(default_factory=dict)
    line: int | None = None
    backward: Mapping[str, str] | None = None  # from b to a, where a format tells the two apart
    directed: bool = False  # then an edge from b to a is the same link


@dataclass(frozen=True)
class Graph:
    findings: Findings  # about its source
    format: str
    vertices: list[Vertex]
    edges: list[Edge]
    dialect: Dialect = GRAPH_FILES
    attributes: Mapping[str, str] = field(default_factory=dict)  # of the whole, such as units
    may_be_drawn: bool = False  # whether the format gives degrees and pixels alike
    is_table: bool = False


def as_text(attributes: Mapping[object, object]) -> dict[str, str]:
    return {str(key): str(value) for key, value in attributes.items() if value is not None}


def edges_of(graph: Any, defaults: Mapping[object, object]) -> list[Edge]:
    """The edges of a graph that networkx has read."""
    return [
        Edge(
            str(a or ""), str(b or ""), as_text({**defaults, **data}), directed=graph.is_directed()
        )
        for a, b, data in graph.edges(data=True)
    ]


def draft_of(graph: Graph) -> Draft:
    """Name the nodes, tell hosts from switches, and read each link's options."""
    findings = graph.findings
    findings.check_size(len(graph.vertices), len(graph.edges))
    names = _names(graph, findings)
    hosts: dict[str, list[str]] = {names[v.id]: [] for v in graph.vertices if v.is_host}
    switches = [name for name in names.values() if name not in hosts]
    if not switches:
        findings.stop(None, "there are no switches. Add at least one.")
    draft = Draft(findings, switches, format=graph.format, from_mininet=graph.dialect.is_mininet)
    draft.written_links = len(graph.edges)
    draft.shape = SHAPES[0] if graph.is_table and not graph.edges else None
    draft.roles = {names[v.id]: role for v in graph.vertices if (role := _role(v))}
    positions = _positions(graph, names, findings)
    if _are_on_the_globe(graph, positions, names):
        draft.coordinates = {names[key]: position for key, position in positions.items()}
        at_zero = [name for name, at in draft.coordinates.items() if at == (0, 0)]
        if at_zero and graph.edges and at_zero[0] in strays_km(draft.coordinates):
            findings.warn(
                f"these are at latitude and longitude 0, far from the rest: {listing(at_zero)}. "
                "If a position is unknown, leave it out."
            )
    edges = two_way([edge for edge in graph.edges if _ends_exist(edge, names, findings)])
    if not graph.is_table and any(edge.directed for edge in edges):
        findings.warn("the graph is directed, but each edge becomes a two-way link.")
    reader = LinkReader(graph.dialect, graph.attributes, findings, strict=graph.is_table)
    if key := _drawn_length(graph, reader, positions, bool(draft.coordinates)):
        reader.lengths_are_drawn = True
        findings.warn(
            f"{key!r} is not used, because it is a distance in a drawing. "
            "If it is in km, rename it to 'length_km'."
        )
    for edge in edges:
        a, b = names[edge.a], names[edge.b]
        ends, to_host = (
            (b, a) if a not in hosts and b in hosts else (a, b),
            a in hosts or b in hosts,
        )
        link = reader.link(ends, edge.attributes, edge.backward, edge.line, to_host=to_host)
        (draft.host_links if to_host else draft.links).append(link)
        if to_host and link.b not in hosts:
            hosts[link.a].append(link.b)
    for key in dict.fromkeys(key for vertex in graph.vertices for key in vertex.attributes):
        if looks_like_a_delay(key) or key.lower() in ("upbw", "downbw"):  # iFogSim's
            reader.note("these attributes of nodes are ignored", key)
    reader.warn()
    draft.hosts = {host: tuple(dict.fromkeys(attached)) for host, attached in hosts.items()}
    return draft


def _role(vertex: Vertex) -> Role | None:
    """As the Topology Zoo and TopoHub mark them."""
    if vertex.get(["hyperedge"]).lower() in ("1", "1.0", "true"):
        return "junction"
    if vertex.get(["internal"]).lower() in ("0", "0.0", "false"):
        return "external"
    return "junction" if vertex.get(["type"]) == "Seacable Waypoint" else vertex.role


def two_way(edges: list[Edge]) -> list[Edge]:
    """Two directed edges that run opposite ways become one edge with both directions."""
    paired: list[Edge] = []
    unpaired: dict[tuple[str, str], list[int]] = {}
    for edge in edges:
        if edge.directed and (waiting := unpaired.get((edge.b, edge.a))):
            index = waiting.pop(0)
            paired[index] = replace(paired[index], backward=edge.attributes, directed=False)
            continue
        if edge.directed:
            unpaired.setdefault((edge.a, edge.b), []).append(len(paired))
        paired.append(edge)
    return paired


def _names(graph: Graph, findings: Findings) -> dict[str, str]:
    """By id: the label, or the id if there is none, or both if the label is repeated."""
    labels: dict[str, str] = {}
    for vertex in graph.vertices:
        if vertex.id in labels or not name_from_label(vertex.id):
            problem = f"the id {vertex.id!r} is repeated" if vertex.id else "a node has no id"
            findings.error(vertex.line, f"{problem}. Give each node its own.")
        labels[vertex.id] = name_from_label(vertex.get(_LABEL)) or name_from_label(vertex.id)
    uses = Counter(labels.values())
    names, taken = dict(labels), set(uses)
    renamed: list[str] = []
    for key, label in labels.items():
        if uses[label] > 1:
            name = first_choice = f"{label}-{name_from_label(key)[:50].strip()}"
            number = len(renamed)
            while name in taken:
                name, number = f"{first_choice}-{number + 1}", number + 1
            names[key] = name
            taken.add(name)
            renamed.append(name)
    if renamed:
        shown = listing(renamed, most=8)
        findings.warn(f"nodes that share a label have their id added: {shown}.")
    return names


def _ends_exist(edge: Edge, names: Mapping[str, str], findings: Findings) -> bool:
    unknown = [end for end in (edge.a, edge.b) if end not in names]
    for end in unknown:
        if end:
            message = f"a link ends at {end!r}, which is not a node. {suggestion(end, names)}"
        else:
            message = "a link lacks an end. Name both of its nodes."
        findings.error(edge.line, message)
    return not unknown


def _positions(graph: Graph, names: Mapping[str, str], findings: Findings) -> dict[str, Position]:
    """By id, what the nodes call their longitude and latitude."""
    found = {}
    for vertex in graph.vertices:
        written = vertex.get(_LONGITUDE), vertex.get(_LATITUDE)
        if vertex.is_host or any(text.lower() in ("", "nan", "none") for text in written):
            continue
        try:
            found[vertex.id] = parse_number(written[0]), parse_number(written[1])
        except ValueError as error:
            findings.error(vertex.line, f"the coordinates of {names[vertex.id]}: {error}")
    return found


def _are_on_the_globe(
    graph: Graph, positions: Mapping[str, Position], names: Mapping[str, str]
) -> bool:
    signs = [
        f"{names[key]} is at ({lon:g}, {lat:g})"
        for key, (lon, lat) in positions.items()
        if not are_degrees(lon, lat)
    ]
    whole = all(number.is_integer() for position in positions.values() for number in position)
    if graph.may_be_drawn and whole and len(positions) > _WHOLE_BY_CHANCE:
        signs.append("all are whole numbers, as in a drawing")
    if signs:
        graph.findings.warn(
            "the coordinates are not used, because they are not longitude "
            f"and latitude in degrees: {signs[0]}."
        )
    return not signs


def _drawn_length(
    graph: Graph, reader: LinkReader, positions: Mapping[str, Position], on_globe: bool
) -> str | None:
    """The attribute whose lengths, with no unit, were measured in a drawing."""
    lengths = [(e, *found) for e in graph.edges if (found := reader.unitless_length(e.attributes))]
    if not lengths:
        return None
    key = lengths[0][1]
    pos, xy = dict(_points(graph, "pos")), dict(_points(graph, "x", "y"))
    for points in (positions, pos, xy):
        ends = [(points[e.a], points[e.b], n) for e, _, n in lengths if {e.a, e.b} <= points.keys()]
        if not any(length for *_, length in ends):
            continue
        in_degrees = all(are_degrees(*point) for point in points.values())
        is_flat = not on_globe if points is positions else not in_degrees
        if is_flat and not on_globe and points is not xy and key == "dist":  # as TopoHub has it
            return key
        for measure in (dist, distance_km) if is_flat else (dist,):
            if all(isclose(measure(a, b), n, rel_tol=0.01, abs_tol=0.006) for a, b, n in ends):
                return key
    return None


def _points(graph: Graph, *keys: str) -> Iterator[tuple[str, Position]]:
    for vertex in graph.vertices:
        numbers = _NUMBER.findall(" ".join(vertex.get([key]) for key in keys))
        if len(numbers) == 2:
            yield vertex.id, (float(numbers[0]), float(numbers[1]))
