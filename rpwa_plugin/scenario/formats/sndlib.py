"""SNDlib's networks, in XML and in its native text. Capacities have no unit there."""

import re
from collections.abc import Iterator

from rpwa_plugin.scenario.draft import check_size
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.formats.xml_tree import Element

_SECTION = re.compile(r"([A-Za-z_]+)\s*\(")
_NODE = re.compile(r"([^()]+)(?:\(\s*([^\s()]+)\s+([^\s()]+)\s*\)[^()]*)?")
_LINK = re.compile(r"[^()]+\(\s*([^\s()]+)\s+([^\s()]+)\s*\)([^()]*)(?:\(([^()]*)\))?")
_COLUMNS = ("preInstalledCapacity", "preInstalledCapacityCost", "routingCost", "setupCost")


def read_sndlib_xml(root: Element, source: str, findings: Findings) -> Graph:
    vertices = []
    for nodes in root.all("networkStructure", "nodes"):
        drawn = nodes.get("coordinatesType") == "pixel"
        if drawn:
            findings.warn(f"{source}: the coordinates are not used, because they are in pixels.")
        for node in nodes.all("node"):
            lon, lat = (node.text_at("coordinates", axis) for axis in "xy")
            place = {} if drawn else {"lon": lon, "lat": lat}
            vertices.append(Vertex(node.get("id"), place, node.line))
    edges = [
        Edge(link.text_at("source"), link.text_at("target"), _xml_options(link), link.line)
        for link in root.all("networkStructure", "links", "link")
    ]
    return Graph(source, "SNDlib XML", vertices, edges)


def _xml_options(link: Element) -> dict[str, str]:
    return {
        child.tag: "..." if child.children else child.text
        for child in link.children
        if child.tag not in ("source", "target")
    }


def read_sndlib_native(text: str, source: str, findings: Findings) -> Graph:
    vertices: list[Vertex] = []
    edges: list[Edge] = []
    for section, row, line in _rows(text, source, findings):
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
            findings.error(source, line, "expected a node, as 'name ( longitude latitude )'.")
        elif section == "LINKS":
            findings.error(source, line, "expected a link, as 'name ( source target ) ...'.")
        check_size(source, len(vertices), len(edges), findings)
    return Graph(source, "SNDlib native", vertices, edges)


def _rows(text: str, source: str, findings: Findings) -> Iterator[tuple[str, str, int]]:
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
        findings.stop(source, opened, f"the ( of {section} is never closed. Is the file cut short?")
