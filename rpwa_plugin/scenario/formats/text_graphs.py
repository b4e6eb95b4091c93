"""Topologies in plain text: GML, BRITE's, and SNDlib's native format."""

import html
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.spreadsheet import Row

_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")

_SECTION = re.compile(r"([A-Za-z_]+)\s*\(")
_NODE = re.compile(r"([^()]+)(?:\(\s*([^\s()]+)\s+([^\s()]+)\s*\)[^()]*)?")
_LINK = re.compile(r"[^()]+\(\s*([^\s()]+)\s+([^\s()]+)\s*\)([^()]*)(?:\(([^()]*)\))?")
_DEMAND = re.compile(r"[^()]+\(\s*([^\s()]+)\s+([^\s()]+)\s*\)\s*\S+\s+(\S+).*")
_COLUMNS = ("preInstalledCapacity", "preInstalledCapacityCost", "routingCost", "setupCost")


@dataclass(frozen=True, slots=True)
class _GmlEntry:
    key: str
    value: "str | list[_GmlEntry]"
    line: int

    def blocks(self, key: str) -> list["_GmlEntry"]:
        entries = self.value if isinstance(self.value, list) else []
        return [e for e in entries if e.key.lower() == key and isinstance(e.value, list)]

    def split(self, *keys: str) -> tuple[list[str], dict[str, str]]:
        """The values of these keys, and the other attributes."""
        wanted, others = dict.fromkeys(keys, ""), {}
        for entry in self.value if isinstance(self.value, list) else []:
            text = entry.value if isinstance(entry.value, str) else "[...]"
            if entry.key.lower() in wanted:
                wanted[entry.key.lower()] = text.strip()
            else:
                others[entry.key] = text
        return list(wanted.values()), others


def read_gml(text: str, findings: Findings) -> Graph:
    """networkx's own reader refuses the repeated labels and parallel links of many real files."""
    graphs = _parse_gml(text, findings).blocks("graph")
    if len(graphs) != 1:
        findings.stop(None, f"there are {len(graphs)} graphs. Give exactly one.")
    vertices, edges = [], []
    for node in graphs[0].blocks("node"):
        (key,), attributes = node.split("id")
        for drawn in node.blocks("graphics"):
            attributes = dict(zip("xy", drawn.split("x", "y")[0], strict=True)) | attributes
        vertices.append(Vertex(key, attributes, node.line))
    (directed, *_), of_graph = graphs[0].split("directed", "node", "edge")
    for edge in graphs[0].blocks("edge"):
        (a, b), attributes = edge.split("source", "target")
        edges.append(Edge(a, b, attributes, edge.line, directed=directed == "1"))
    return Graph(findings, "GML", vertices, edges, attributes=of_graph)


def _parse_gml(text: str, findings: Findings) -> _GmlEntry:
    top: list[_GmlEntry] = []
    stack = [(top, 0)]  # the open blocks, each with its line
    opened: Counter[str] = Counter()
    tokens = _gml_tokens(text)
    for count, (key, line) in enumerate(tokens):
        findings.check_limits(line, values=count)
        if key == "]" and len(stack) > 1:
            stack.pop()
            continue
        value, _ = next(tokens, ("]", line))
        if not _KEY.fullmatch(key) or value in ("]", '"'):
            message = f"not valid GML at {key[:40]!r}: expected a key and its value."
            findings.stop(line, f"{message} Check the quotes and brackets.")
        if value != "[":
            plain = _ENTITY.sub(lambda entity: html.unescape(entity[0]), value.strip('"'))
            stack[-1][0].append(_GmlEntry(key, plain, line))
        else:
            findings.check_limits(line, depth=len(stack))
            opened[key.lower()] += 1
            findings.check_size(opened["node"], opened["edge"])
            block: list[_GmlEntry] = []
            stack[-1][0].append(_GmlEntry(key, block, line))
            stack.append((block, line))
    if len(stack) > 1:
        findings.stop(stack[-1][1], "this [ is never closed. Is the file cut short?")
    return _GmlEntry("", top, 0)


def _gml_tokens(text: str) -> Iterator[tuple[str, int]]:
    line, position = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        if not match[0].startswith("#"):
            yield match[0], line


def read_brite(text: str, findings: Findings) -> Graph:
    """Lengths are in km, delays in ms and bandwidths in Mbps. A link between ASes may have -1."""
    sections: dict[str, list[Row]] = {"nodes": [], "edges": []}
    stated, rows = {}, []  # what stands before the first section is of no use
    for line, written in enumerate(text.split("\n"), 1):
        if heading := re.match(r"(?i)\s*(nodes|edges): *\( *(\d{1,9}) *\)", written):
            rows = sections[heading[1].lower()]
            stated[heading[1].lower()] = int(heading[2]), line
        elif cells := written.partition("#")[0].split():
            rows.append(Row(cells, line))
            findings.check_size(len(sections["nodes"]), len(sections["edges"]))
    if "edges" not in stated:
        findings.stop(None, "there is no section 'Edges'. Is the file cut short?")
    for name, (count, line) in stated.items():
        if count != (found := len(sections[name])):
            findings.warn(f"{count} {name} are announced, but {found} follow.", line)
    edges = []
    for row in sections["edges"]:
        if len(row.cells) < 6:
            findings.stop(row.line, "expected an edge, as 'id from to length delay bandwidth'.")
        options = zip(("length_km", "delay_ms", "bandwidth_mbps"), row.cells[3:], strict=False)
        known = {key: cell for key, cell in options if not re.fullmatch(r"-1(\.0*)?", cell)}
        edges.append(Edge(row.at(1), row.at(2), known, row.line, directed=row.cells[-1] == "D"))
    vertices = [Vertex(row.at(0), line=row.line) for row in sections["nodes"]]
    return Graph(findings, "BRITE", vertices, edges)


def is_sndlib_native(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*NODES[ \t]*\(", text))


def sndlib_native_demands(text: str, findings: Findings) -> Iterator[Row]:
    """Each demand's source, target and value."""
    for section, row, line in _sndlib_rows(text, findings):
        if section == "DEMANDS" and (demand := _DEMAND.fullmatch(row)):
            yield Row(list(demand.groups()), line, is_data=True)
        elif section == "DEMANDS":
            findings.error(line, "expected a demand, as 'name ( source target ) unit value ...'.")


def read_sndlib_native(text: str, findings: Findings) -> Graph:
    """Capacities have no unit in SNDlib, so they are passed on only to be warned of."""
    vertices: list[Vertex] = []
    edges: list[Edge] = []
    for section, row, line in _sndlib_rows(text, findings):
        if section == "NODES" and (node := _NODE.fullmatch(row)):
            place = {"lon": node[2] or "", "lat": node[3] or ""}
            vertices.append(Vertex(node[1].strip(), place, line))
        elif section == "LINKS" and (link := _LINK.fullmatch(row)):
            columns = zip(_COLUMNS, link[3].split(), strict=False)
            options = {name: value for name, value in columns if value.strip("0.")}
            edges.append(
                Edge(link[1], link[2], options | {"additionalModules": link[4] or ""}, line)
            )
        elif section == "NODES":
            findings.error(line, "expected a node, as 'name ( longitude latitude )'.")
        elif section == "LINKS":
            findings.error(line, "expected a link, as 'name ( source target ) ...'.")
        findings.check_size(len(vertices), len(edges))
    return Graph(findings, "SNDlib native", vertices, edges, may_be_drawn=True)


def _sndlib_rows(text: str, findings: Findings) -> Iterator[tuple[str, str, int]]:
    """Each row inside a section, with the section's name and the line."""
    section, opened, depth = "", 0, 0
    for line, written in enumerate(text.split("\n"), 1):
        row = written.partition("#")[0].strip()
        if depth <= 0:
            if not (heading := _SECTION.match(row)):
                continue
            section, opened, depth, row = heading[1].upper(), line, 1, row[heading.end() :].strip()
        depth += row.count("(") - row.count(")")
        if row := row if depth > 0 else row.removesuffix(")").strip():
            yield section, row, line
    if depth > 0:
        findings.stop(opened, f"the ( of {section} is never closed. Is the file cut short?")
