"""Topologies in XML: GraphML (of the Topology Zoo, networkx and yEd), GEXF and SNDlib's."""

import io
import re
from collections import Counter
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex, as_text, edges_of
from rpwa_plugin.scenario.spreadsheet import Row


@dataclass(slots=True)
class _Element:
    """An XML element with its line, and without its namespace."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["_Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def get(self, attribute: str) -> str:
        return self.attributes.get(attribute, "").strip()

    def all(self, *tags: str) -> list["_Element"]:
        """The elements at the end of a path of tags."""
        found = [self]
        for tag in tags:
            found = [child for each in found for child in each.children if child.tag == tag]
        return found

    def text_at(self, *tags: str) -> str:
        return next((each.text for each in self.all(*tags)), "")

    def descendants(self, tag: str) -> list["_Element"]:
        """In the order of the file."""
        found = []
        for child in self.children:
            if child.tag == tag:
                found.append(child)
            found += child.descendants(tag)
        return found


def read_xml(text: str, findings: Findings) -> Graph | None:
    """The graph, or None if the XML is of some other kind."""
    root = _parse(text, findings)
    if root.tag == "gexf":
        return _gexf(root, text, findings)
    read = {"graphml": _graphml, "network": _sndlib}.get(root.tag)
    return read(root, findings) if read else None


def _parse(text: str, findings: Findings) -> _Element:
    """The root element. Entities are refused before they are expanded."""
    body = text.lstrip()  # nothing may stand before the declaration
    skipped_lines = text.count("\n", 0, len(text) - len(body))
    parser = expat.ParserCreate("utf-8")  # the text is decoded, whatever it declares
    stack, count = [_Element("", {}, 0)], 0
    tags: Counter[str] = Counter()

    def line() -> int:
        return parser.CurrentLineNumber + skipped_lines

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        findings.check_limits(line(), values=count, depth=len(stack))
        element = _Element(tag.rpartition(":")[2], attributes, line())
        tags[element.tag] += 1
        findings.check_size(tags["node"], tags["edge"] + tags["link"])
        stack[-1].children.append(element)
        stack.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        findings.stop(line(), f"the entity {name!r} is not read. Write its text in place.")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(body.encode(), True)
    except expat.ExpatError as error:
        message = f"not valid XML: {expat.ErrorString(error.code)}. Check the tags, and any & or <."
        findings.stop(error.lineno + skipped_lines, message)
    return stack[0].children[0]


def _graphml(root: _Element, findings: Findings) -> Graph:
    graphs = root.all("graph")
    if len(graphs) != 1:
        findings.stop(root.line, f"there are {len(graphs)} graphs. Give exactly one.")
    for hyperedge in graphs[0].descendants("hyperedge"):
        findings.error(hyperedge.line, "a hyperedge is no link. Put a node in its place.")
    node_keys, edge_keys, graph_keys = (_Keys(root, owner) for owner in ("node", "edge", "graph"))
    by_default = graphs[0].get("edgedefault")
    nodes, edges = graphs[0].descendants("node"), graphs[0].descendants("edge")
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    return Graph(
        findings,
        "GraphML",
        [
            Vertex(node.get("id"), node_keys.attributes(node), node.line)
            for node in nodes
            if not node.all("graph") or node.get("id") in ends  # else a frame around other nodes
        ],
        [
            Edge(
                *(edge.get("source"), edge.get("target"), edge_keys.attributes(edge), edge.line),
                directed=(edge.get("directed") or by_default) in ("true", "1", "directed"),
            )
            for edge in edges
        ],
        attributes=_Keys(root, "graphml").attributes(root) | graph_keys.attributes(graphs[0]),
    )


class _Keys:
    """The attributes that a file declares for its nodes, its edges or its graph."""

    def __init__(self, root: _Element, owner: str) -> None:
        keys = [key for key in root.all("key") if key.get("for") in (owner, "all", "")]
        self._names = {key.get("id"): key.get("attr.name") or key.get("id") for key in keys}
        self._defaults = {
            self._names[key.get("id")]: text for key in keys if (text := key.text_at("default"))
        }

    def attributes(self, element: _Element) -> dict[str, str]:
        values = dict(self._defaults)
        for data in element.all("data"):
            for box in data.descendants("Geometry"):  # yEd's, like the labels
                values = {axis: box.get(axis) for axis in "xy"} | values
            if drawn := data.descendants("NodeLabel") + data.descendants("EdgeLabel"):
                values.setdefault("label", drawn[0].text)
            elif data.text:
                values[self._names.get(data.get("key"), data.get("key"))] = data.text
        return values


def _gexf(root: _Element, text: str, findings: Findings) -> Graph:
    """networkx reads it, once it has one version's namespace and one kind of edge."""
    import networkx as nx

    try:
        tree = ElementTree.fromstring(text.lstrip())
        kinds = set()
        for element in tree.iter():
            tag = re.sub(r"\{.*\}", "", element.tag)
            space = "/viz" if "/viz}" in element.tag else ""
            element.tag = f"{{http://www.gexf.net/1.2draft{space}}}{tag}"
            if tag == "edge":
                kinds.add(element.attrib.pop("type", ""))
        for element in tree.iterfind("{*}graph") if "directed" in kinds else ():
            element.set("defaultedgetype", "directed")
        graph = nx.read_gexf(io.BytesIO(ElementTree.tostring(tree)))
    except Exception as error:  # networkx checks nothing, so anything may be raised
        reason = str(error).rstrip(".")
        findings.stop(None, f"not valid GEXF: {reason}. Check the attributes and their types.")
    vertices = []
    for node in root.descendants("node"):
        key = node.attributes.get("id", "")
        values = graph.graph.get("node_default", {}) | graph.nodes.get(key, {})
        drawn = values.get("viz", {}).get("position", {})
        vertices.append(Vertex(key, as_text(drawn | values), node.line))
    return Graph(findings, "GEXF", vertices, edges_of(graph, graph.graph["edge_default"]))


def sndlib_xml_demands(text: str, findings: Findings) -> list[Row]:
    """Each demand's source, target and value."""
    return [
        Row(list(map(demand.text_at, ("source", "target", "demandValue"))), demand.line, True)
        for demand in _parse(text, findings).all("demands", "demand")
    ]


def _sndlib(root: _Element, findings: Findings) -> Graph:
    vertices = []
    for nodes in root.all("networkStructure", "nodes"):
        drawn = nodes.get("coordinatesType") == "pixel"
        if drawn:
            findings.warn("the coordinates are not used, because they are in pixels.")
        for node in nodes.all("node"):
            lon, lat = (node.text_at("coordinates", axis) for axis in "xy")
            place = {} if drawn else {"lon": lon, "lat": lat}
            vertices.append(Vertex(node.get("id"), place, node.line))
    edges = [
        Edge(link.text_at("source"), link.text_at("target"), _sndlib_options(link), link.line)
        for link in root.all("networkStructure", "links", "link")
    ]
    return Graph(findings, "SNDlib XML", vertices, edges)


def _sndlib_options(link: _Element) -> dict[str, str]:
    return {
        child.tag: "..." if child.children else child.text
        for child in link.children
        if child.tag not in ("source", "target")
    }
