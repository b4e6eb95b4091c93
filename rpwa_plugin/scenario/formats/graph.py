"""Nodes and edges with their attributes as text, and the way from there to a draft."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from rpwa_plugin.scenario.draft import Draft, check_size
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.link_options import GRAPH_FILES, Dialect, LinkReader
from rpwa_plugin.scenario.names import name_from_label, suggestion
from rpwa_plugin.scenario.units import parse_number
from rpwa_plugin.wording import listing

_LABEL = ("label", "name")
_LONGITUDE = ("longitude", "lon", "long", "lng")
_LATITUDE = ("latitude", "lat")


@dataclass(frozen=True, slots=True)
class Vertex:
    id: str
    attributes: Mapping[str, str] = field(default_factory=dict)
    line: int | None = None
    is_host: bool = False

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


@dataclass(frozen=True)
class Graph:
    source: str
    format: str
    vertices: list[Vertex]
    edges: list[Edge]
    dialect: Dialect = GRAPH_FILES
    directed: bool = False


def as_text(attributes: Mapping[object, object]) -> dict[str, str]:
    return {str(key): str(value) for key, value in attributes.items() if value is not None}


def are_degrees(lon: float, lat: float) -> bool:
    return abs(lon) <= 180 and abs(lat) <= 90


def draft_of(graph: Graph, findings: Findings) -> Draft:
    source = graph.source
    check_size(source, len(graph.vertices), len(graph.edges), findings)
    names = _names(graph, findings)
    hosts: dict[str, list[str]] = {names[v.id]: [] for v in graph.vertices if v.is_host}
    switches = [name for name in names.values() if name not in hosts]
    if not switches:
        findings.stop(source, None, "there are no switches. Add at least one.")
    if graph.directed:
        findings.warn(f"{source}: the graph is directed, but each edge becomes a two-way link.")
    draft = Draft(source, switches, format=graph.format, from_mininet=graph.dialect.is_mininet)
    reader, between_hosts = LinkReader(graph.dialect, source, findings), []
    for edge in graph.edges:
        if not _ends_exist(edge, names, source, findings):
            continue
        a, b = names[edge.a], names[edge.b]
        if a not in hosts and b not in hosts:
            draft.links.append(reader.link(a, b, edge.attributes, edge.backward, edge.line))
            continue
        draft.host_links += 1
        host, other = (a, b) if a in hosts else (b, a)
        if other in hosts:
            between_hosts.append(f"{a} - {b}")
        else:
            hosts[host].append(other)
            reader.host_link({**edge.attributes, **(edge.backward or {})})
    reader.warn()
    if between_hosts:
        findings.warn(
            f"{source}: links between two hosts are left out, as only switches forward: "
            f"{listing(between_hosts, most=8)}."
        )
    draft.hosts = {host: tuple(dict.fromkeys(attached)) for host, attached in hosts.items()}
    draft.coordinates = _coordinates(graph, names, findings)
    return draft


def _names(graph: Graph, findings: Findings) -> dict[str, str]:
    """By id: the label, or the id if there is none, or both if the label is repeated."""
    labels: dict[str, str] = {}
    for vertex in graph.vertices:
        if vertex.id in labels or not name_from_label(vertex.id):
            problem = f"the id {vertex.id!r} is repeated" if vertex.id else "a node has no id"
            findings.error(graph.source, vertex.line, f"{problem}. Give each node its own.")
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
        findings.warn(f"{graph.source}: nodes that share a label have their id added: {shown}.")
    return names


def _ends_exist(edge: Edge, names: Mapping[str, str], source: str, findings: Findings) -> bool:
    unknown = [end for end in (edge.a, edge.b) if end not in names]
    for end in unknown:
        if end:
            message = f"a link ends at {end!r}, which is not a node. {suggestion(end, names)}"
        else:
            message = "a link lacks an end. Name both of its nodes."
        findings.error(source, edge.line, message)
    return not unknown


def _coordinates(
    graph: Graph, names: Mapping[str, str], findings: Findings
) -> dict[str, tuple[float, float]]:
    found = {}
    for vertex in graph.vertices:
        name, written = names[vertex.id], (vertex.get(_LONGITUDE), vertex.get(_LATITUDE))
        if vertex.is_host or any(text.lower() in ("", "nan", "none") for text in written):
            continue
        try:
            found[name] = parse_number(written[0]), parse_number(written[1])
        except ValueError as error:
            findings.error(graph.source, vertex.line, f"the coordinates of {name}: {error}")
    for name, (lon, lat) in found.items():
        if not are_degrees(lon, lat):
            findings.warn(
                f"{graph.source}: the coordinates are not used, because they are not longitude "
                f"and latitude in degrees: {name} is at ({lon:g}, {lat:g})."
            )
            return {}
    return found
