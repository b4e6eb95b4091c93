"""What every format's reader gives, a Graph of attributes as text, and how that becomes a draft.

No attribute of a link is dropped without a warning.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from rpwa_plugin.scenario import units
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.names import name_from_label, suggestion
from rpwa_plugin.scenario.topology import Draft, DraftLink
from rpwa_plugin.scenario.units import parse_number
from rpwa_plugin.wording import listing

_PARSERS: dict[str, Callable[[str], float]] = {
    "delay_ms": units.parse_time_ms,
    "jitter_ms": units.parse_time_ms,
    "bandwidth_mbps": units.parse_bandwidth_mbps,
    "loss_percent": units.parse_percent,
    "length_km": units.parse_length_km,
}

_LABEL = ("label", "name")
_LONGITUDE = ("longitude", "lon", "long", "lng")
_LATITUDE = ("latitude", "lat")


@dataclass(frozen=True)
class Option:
    field: str  # of DraftLink
    unit: str  # of a bare number
    ambiguous: bool = False  # whether the writer of a bare number may have meant another unit


@dataclass(frozen=True)
class Dialect:
    """What a link's attributes mean in a family of formats."""

    options: Mapping[str, Option]  # by attribute, in lower case
    ignorable: frozenset[str]  # attributes that say nothing of how a link carries packets
    is_mininet: bool = False


GRAPH_FILES = Dialect(
    {
        **dict.fromkeys(("delay", "latency"), Option("delay_ms", "ms", ambiguous=True)),
        **dict.fromkeys(("delay_ms", "latency_ms"), Option("delay_ms", "ms")),
        "jitter": Option("jitter_ms", "ms", ambiguous=True),
        "jitter_ms": Option("jitter_ms", "ms"),
        **dict.fromkeys(("bandwidth", "bw"), Option("bandwidth_mbps", "Mbps", ambiguous=True)),
        "bandwidth_mbps": Option("bandwidth_mbps", "Mbps"),
        "linkspeedraw": Option("bandwidth_mbps", "bps"),  # the Topology Zoo's
        "loss": Option("loss_percent", "%", ambiguous=True),
        "loss_percent": Option("loss_percent", "%"),
        **dict.fromkeys(("distance", "length"), Option("length_km", "km", ambiguous=True)),
        **dict.fromkeys(("dist", "distance_km", "length_km"), Option("length_km", "km")),
    },
    frozenset(
        (
            *("id", "key", "label", "name", "type", "description", "graphics"),
            *("linklabel", "linknote", "linktype", "ecmp_fwd", "ecmp_bwd"),
        )
    ),
)
MININET = Dialect(
    {
        "delay": Option("delay_ms", "us", ambiguous=True),  # as in tc
        "jitter": Option("jitter_ms", "us", ambiguous=True),
        "bw": Option("bandwidth_mbps", "Mbps"),
        "loss": Option("loss_percent", "%"),
    },
    frozenset(
        (
            *("node1", "node2", "port1", "port2", "addr1", "addr2", "intfname1", "intfname2"),
            *("ip", "mac", "fast", "moveintffn", "txo", "rxo"),
        )
    ),
    is_mininet=True,
)
_SPELT_OUT = ("linkspeed", "linkspeedunits")  # LinkSpeedRaw again, as a number and a prefix


class _LinkReader:
    """Reads the links of one source, and then gives each kind of warning once."""

    def __init__(self, dialect: Dialect, findings: Findings) -> None:
        self._dialect = dialect
        self._findings = findings
        self._warnings: dict[str, dict[str, None]] = {}  # a sentence: the things that it lists

    def link(
        self,
        a: str,
        b: str,
        forward: Mapping[str, str],
        backward: Mapping[str, str] | None,
        line: int | None,
    ) -> DraftLink:
        name = f"{a} - {b}"
        values = self._values(name, forward, line)
        if backward is not None and (other := self._values(name, backward, line)) != values:
            values = _both_ways(values, other)
            self._note(
                "links that differ by direction get the mean delay, jitter and loss, "
                "and the lower bandwidth",
                name,
            )
        return DraftLink(a, b, **values, line=line)

    def host_link(self, attributes: Mapping[str, str]) -> None:
        for key in self._significant(attributes):
            self._note("options of links to hosts are ignored, as load starts at the switch", key)

    def warn(self) -> None:
        for sentence, things in self._warnings.items():
            self._findings.warn(f"{sentence}: {listing(things, most=40)}.")

    def _values(
        self, name: str, attributes: Mapping[str, str], line: int | None
    ) -> dict[str, float]:
        values: dict[str, float] = {}
        for key, text in self._significant(attributes).items():
            option = self._dialect.options.get(key.lower())
            if option is None or option.field in values:
                self._note("these link options are ignored", key)
                continue
            try:
                values[option.field] = self._value(key, text, option)
            except ValueError as error:
                self._findings.error(line, f"link {name}: {key}: {error}")
        return values

    def _value(self, key: str, text: str, option: Option) -> float:
        bare = not units.has_unit(text)
        value = _PARSERS[option.field](text + option.unit if bare else text)
        if option.field == "bandwidth_mbps" and not value:
            raise ValueError("must be above 0. Remove it for a link with no limit.")
        if bare and value and option.ambiguous:
            self._note("numbers with no unit are read as", f"{key} in {option.unit}")
        return value

    def _significant(self, attributes: Mapping[str, str]) -> dict[str, str]:
        said_twice = _SPELT_OUT if "linkspeedraw" in map(str.lower, attributes) else ()
        return {
            key: text.strip()
            for key, text in attributes.items()
            if text.strip()
            and key.lower() not in self._dialect.ignorable
            and key.lower() not in said_twice
        }

    def _note(self, sentence: str, thing: str) -> None:
        self._warnings.setdefault(sentence, {})[thing if thing.isprintable() else repr(thing)] = (
            None
        )


def _both_ways(one: Mapping[str, float], other: Mapping[str, float]) -> dict[str, float]:
    values = {key: (one.get(key, 0) + other.get(key, 0)) / 2 for key in {*one, *other}}
    if limits := [each["bandwidth_mbps"] for each in (one, other) if "bandwidth_mbps" in each]:
        values["bandwidth_mbps"] = min(limits)
    return values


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
    findings: Findings  # about its source
    format: str
    vertices: list[Vertex]
    edges: list[Edge]
    dialect: Dialect = GRAPH_FILES
    directed: bool = False


def as_text(attributes: Mapping[object, object]) -> dict[str, str]:
    return {str(key): str(value) for key, value in attributes.items() if value is not None}


def are_degrees(lon: float, lat: float) -> bool:
    return abs(lon) <= 180 and abs(lat) <= 90


def draft_of(graph: Graph) -> Draft:
    """Name the nodes, tell hosts from switches, and read each link's options."""
    findings = graph.findings
    findings.check_size(len(graph.vertices), len(graph.edges))
    names = _names(graph, findings)
    hosts: dict[str, list[str]] = {names[v.id]: [] for v in graph.vertices if v.is_host}
    switches = [name for name in names.values() if name not in hosts]
    if not switches:
        findings.stop(None, "there are no switches. Add at least one.")
    if graph.directed:
        findings.warn("the graph is directed, but each edge becomes a two-way link.")
    draft = Draft(findings, switches, format=graph.format, from_mininet=graph.dialect.is_mininet)
    reader, between_hosts = _LinkReader(graph.dialect, findings), []
    for edge in graph.edges:
        if not _ends_exist(edge, names, findings):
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
            f"links between two hosts are left out, as only switches forward: "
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
            findings.error(vertex.line, f"the coordinates of {name}: {error}")
    for name, (lon, lat) in found.items():
        if not are_degrees(lon, lat):
            findings.warn(
                f"the coordinates are not used, because they are not longitude "
                f"and latitude in degrees: {name} is at ({lon:g}, {lat:g})."
            )
            return {}
    return found
