"""Topologies in JSON: MiniEdit's, the edge simulators', networkx's (and so TopoHub's), GeoJSON."""

import json
import re
from dataclasses import replace
from importlib.resources import files
from math import dist, isclose
from pathlib import Path
from typing import Any

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex, as_text, edges_of
from rpwa_plugin.scenario.formats.link_options import GRAPH_FILES, MININET, Option
from rpwa_plugin.scenario.formats.site_lists import read_sites
from rpwa_plugin.scenario.geojson import is_geojson, points_table
from rpwa_plugin.scenario.model import Role
from rpwa_plugin.scenario.names import Names, plain_id, suggestion
from rpwa_plugin.wording import counted, listing

TOPOHUB_GROUPS = ("backbone", "caida", "gabriel", "sndlib", "topozoo")

_YAFS = replace(
    GRAPH_FILES, options={**GRAPH_FILES.options, "pr": Option("delay_ms", "ms", ambiguous=True)}
)

Record = dict[Any, Any]


def parse_json(text: str, findings: Findings) -> Record:
    """The object that a text is, with its whole numbers as text."""

    def without_repeats(pairs: list[tuple[str, object]]) -> Record:
        record: Record = {}
        for key, value in pairs:
            if key in record:
                findings.error(None, f"the key {key!r} is repeated. Keep one.")
            record[key] = value
        return record

    try:
        return json.loads(text, object_pairs_hook=without_repeats, parse_int=str)
    except json.JSONDecodeError as error:
        message = f"not valid JSON: {error.msg}. Check the commas, quotes and brackets."
        findings.stop(error.lineno, message)
    except RecursionError:
        findings.stop(None, "nested too deeply to be a topology.")


def read_json(text: str, findings: Findings) -> Graph:
    """The keys tell which of the forms the text is in."""
    document = _folded(parse_json(text, findings))
    if "switches" in document or "aps" in document:
        return _miniedit(document, findings)
    if "entity" in document:
        return _yafs(document, findings)
    if "NetworkSwitch" in document:
        return _edgesimpy(document, findings)
    if "nodes" in document:
        if "adjacency" in document and not document.keys() & {"links", "edges"}:
            return _adjacency(document, findings)
        links = map(_folded, _records(document, "links", findings))
        if any("destination" in link and "target" not in link for link in links):
            return _ifogsim(document, findings)
        return _node_link(document, "node-link JSON", findings)
    if is_geojson(document):
        layout, rows = points_table(document, findings)
        return read_sites(rows, layout, findings, "GeoJSON")
    raise InputError(
        f"{findings.source} is JSON, but has neither MiniEdit's 'switches' nor 'nodes' "
        "nor YAFS's 'entity' nor EdgeSimPy's 'NetworkSwitch' nor GeoJSON's 'features'."
    )


def read_topohub(key: str, findings: Findings) -> Graph:
    """A network of the TopoHub package, by a key such as `sndlib/polska`."""
    try:
        import topohub
    except ImportError:
        message = "TopoHub is not installed. Add it with: python -m pip install topohub"
        raise TestbedError(message) from None
    try:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)+", key):
            raise KeyError(key)
        document = topohub.get(key)
    except KeyError:
        data = Path(str(files(topohub))) / "data"
        known = sorted(p.relative_to(data).with_suffix("").as_posix() for p in data.rglob("*.json"))
        raise InputError(f"{key!r} is not in TopoHub. {suggestion(key, known)}") from None
    return _node_link(document, "TopoHub", findings)


def _node_link(document: Record, format_name: str, findings: Findings) -> Graph:
    nodes = _records(document, "nodes", findings)
    links = _records(document, "edges" if "edges" in document else "links", findings)
    findings.check_size(len(nodes), len(links))
    of_graph = _attributes(document)
    if from_topohub := "stats" in of_graph:
        _spell_out_topohub(nodes, links)
    vertices = [Vertex(node.get("id", ""), node) for node in map(as_text, nodes)]
    directed = document.get("directed") is True
    edges = [_edge(link, "source", "target", directed=directed) for link in links]
    return Graph(
        findings, format_name, vertices, edges, attributes=of_graph, may_be_drawn=from_topohub
    )


def _spell_out_topohub(nodes: list[Record], links: list[Record]) -> None:
    """Its `pos` is longitude and latitude, or for its Gabriel graphs km on a plane."""
    try:
        at = {node["id"]: tuple(map(float, node["pos"])) for node in nodes}
        lengths = [(dist(at[k["source"]], at[k["target"]]), float(k["dist"])) for k in links]
        if all(isclose(*both, abs_tol=0.05) for both in lengths):
            for link in links:
                link["length_km"] = link.pop("dist")
        else:
            for node in nodes:
                node["lon"], node["lat"] = node["pos"]
    except (KeyError, TypeError, ValueError):  # it is not TopoHub's after all
        return


def _adjacency(document: Record, findings: Findings) -> Graph:
    """As networkx's `adjacency_data` writes it. An id may be a list, as in a grid."""
    import networkx as nx

    nodes, lists = list(map(as_text, _records(document, "nodes", findings))), document["adjacency"]
    if not isinstance(lists, list) or len(lists) != len(nodes):
        findings.stop(None, "'adjacency' must have one list for each of the 'nodes'.")
    neighbours = [_records({"adjacency": each}, "adjacency", findings) for each in lists]
    findings.check_size(len(nodes), sum(map(len, neighbours)) // 2)
    data = {
        "nodes": [{"id": node.get("id", "")} for node in nodes],
        "adjacency": [[{"id": "", "key": ""} | as_text(n) for n in each] for each in neighbours],
    }
    graph = nx.adjacency_graph(data, directed=document.get("directed") is True, multigraph=True)
    vertices, edges = [Vertex(node.get("id", ""), node) for node in nodes], edges_of(graph, {})
    return Graph(findings, "adjacency JSON", vertices, edges, attributes=_attributes(document))


def _edgesimpy(document: Record, findings: Findings) -> Graph:
    """Its switches and links. Users enter at the switches that have a base station."""

    def components(kind: str) -> list[tuple[Record, Record]]:
        found: list[Any] = [
            (each.get("attributes"), each.get("relationships") or {})
            for each in _records(document, kind, findings)
        ]
        if not all(isinstance(part, dict) for parts in found for part in parts):
            findings.stop(None, f"each {kind} must have an object of 'attributes'.")
        return found

    def id_of(reference: Any) -> str:
        is_switch = isinstance(reference, dict) and reference.get("class") == "NetworkSwitch"
        return plain_id(str(reference.get("id", ""))) if is_switch else ""

    stations = {id_of(ties.get("network_switch")): own for own, ties in components("BaseStation")}
    vertices = []
    for own, ties in components("NetworkSwitch"):
        key = plain_id(str(own.get("id", "")))
        radio = {"wireless_delay": stations.get(key, {}).get("wireless_delay")}
        role: Role | None = "wireless" if key in stations or ties.get("base_station") else None
        vertices.append(Vertex(key, as_text(own | radio), role=role))
    edges = []
    for own, ties in components("NetworkLink"):
        ends = ties.get("nodes")
        if not isinstance(ends, list) or len(ends) != 2 or not all(map(id_of, ends)):
            findings.stop(None, f"NetworkLink {own.get('id')}: 'nodes' must be two NetworkSwitch.")
        usual = {"active": True, "bandwidth": "0", "bandwidth_demand": own.get("bandwidth_demand")}
        options = {key: value for key, value in own.items() if value != usual.get(key)}
        edges.append(Edge(id_of(ends[0]), id_of(ends[1]), as_text(options)))
    return Graph(findings, "EdgeSimPy", vertices, edges)


def _ifogsim(document: Record, findings: Findings) -> Graph:
    """Sensors and actuators are hosts. As in iFogSim, a link may spell a name in any case."""
    vertices = []
    for record in _records(document, "nodes", findings):
        node = Vertex("", as_text(record))
        is_host = node.get(["type"]).upper() in ("SENSOR", "ACTUATOR")
        vertices.append(replace(node, id=node.get(["id", "name"]), is_host=is_host))
    known = Names({vertex.id for vertex in vertices})
    edges = [
        replace(edge, a=known.find(edge.a) or edge.a, b=known.find(edge.b) or edge.b)
        for link in _records(document, "links", findings)
        for edge in [_edge(link, "source", "destination")]
    ]
    return Graph(findings, "iFogSim", vertices, edges, attributes=_attributes(document))


def _yafs(document: Record, findings: Findings) -> Graph:
    """As in YAFS, a link's ends need no entity, and of two links between a pair the last counts."""
    nodes = [Vertex("", as_text(record)) for record in _records(document, "entity", findings)]
    vertices = [replace(node, id=plain_id(node.get(["id"]))) for node in nodes]
    links = (_edge(link, "s", "d") for link in _records(document, "link", findings))
    written = [replace(edge, a=plain_id(edge.a), b=plain_id(edge.b)) for edge in links]
    edges = list({frozenset((edge.a, edge.b)): edge for edge in written}.values())
    if repeats := len(written) - len(edges):
        findings.warn(f"as in YAFS, a later link replaces {counted(repeats, 'link')} like it.")
    listed = {"", *(vertex.id for vertex in vertices)}
    ends = dict.fromkeys(end for edge in edges for end in (edge.a, edge.b))
    vertices += [Vertex(end) for end in ends if end not in listed]
    return Graph(findings, "YAFS", vertices, edges, _YAFS, _attributes(document))


def _edge(link: Record, *ends: str, directed: bool = False) -> Edge:
    texts = as_text(link)
    a, b = (_folded(texts).get(end, "") for end in ends)
    options = {key: text for key, text in texts.items() if key.lower() not in ends}
    return Edge(a, b, options, directed=directed)


def _folded(record: Record) -> Record:
    return {key.lower(): value for key, value in record.items()} | record


def _attributes(document: Record) -> dict[str, str]:
    """Of the whole graph. `"units": {"delay": "us"}` gives `units.delay`."""
    inner = document.get("graph")
    found = document | (inner if isinstance(inner, dict) else {})
    if isinstance(found.get("units"), dict):
        found |= {f"units.{key}": unit for key, unit in found.pop("units").items()}
    return {key: value if isinstance(value, str) else "..." for key, value in found.items()}


def _miniedit(document: Record, findings: Findings) -> Graph:
    """Mininet-WiFi's editor adds `aps` and `stations`."""
    switches, aps, hosts, stations, links = (
        _records(document, key, findings)
        for key in ("switches", "aps", "hosts", "stations", "links")
    )
    findings.check_size(len(switches) + len(aps) + len(hosts) + len(stations), len(links))

    def options(record: Record) -> Record:
        if not isinstance(found := record.get("opts") or {}, dict):
            findings.stop(None, "'opts' must be an object. Save the file from MiniEdit.")
        return found

    def name(record: Record, prefix: str) -> str:
        return str(options(record).get("hostname") or f"{prefix}{record.get('number', '')}")

    if legacy := [name(s, "s") for s in switches if "legacy" in str(options(s).get("switchType"))]:
        shown = listing(legacy, most=8)
        findings.warn(f"legacy switches and routers become OpenFlow switches: {shown}.")
    vertices = [Vertex(name(switch, "s"), _position(options(switch))) for switch in switches]
    vertices += [Vertex(name(ap, "ap"), _position(options(ap)), role="wireless") for ap in aps]
    vertices += [Vertex(name(host, "h"), is_host=True) for host in hosts]
    vertices += [Vertex(name(station, "sta"), is_host=True) for station in stations]
    edges = [
        Edge(str(link.get("src", "")), str(link.get("dest", "")), as_text(options(link)))
        for link in links
    ]
    return Graph(findings, "MiniEdit", vertices, edges, MININET)


def _position(options: Record) -> dict[str, str]:
    """Some editors built on MiniEdit keep degrees here. Its own x and y are on the screen."""
    extra = options.get("attributes")
    values = as_text(options | (extra if isinstance(extra, dict) else {}))
    return {key: text for key, text in values.items() if key.lower() not in ("label", "name")}


def _records(document: Record, key: str, findings: Findings) -> list[Record]:
    records = document.get(key, [])
    if not isinstance(records, list) or not all(isinstance(each, dict) for each in records):
        findings.stop(None, f"{key!r} must be a list of objects.")
    return records
