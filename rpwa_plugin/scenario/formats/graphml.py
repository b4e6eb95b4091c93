"""GraphML, as the Topology Zoo, networkx, Gephi and yEd write it."""

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.formats.xml_tree import Element


def read_graphml(root: Element, source: str, findings: Findings) -> Graph:
    graphs = root.all("graph")
    if len(graphs) != 1:
        findings.stop(source, root.line, f"there are {len(graphs)} graphs. Give exactly one.")
    for hyperedge in graphs[0].descendants("hyperedge"):
        findings.error(source, hyperedge.line, "a hyperedge is no link. Put a node in its place.")
    node_keys, edge_keys = _Keys(root, "node"), _Keys(root, "edge")
    nodes, edges = graphs[0].descendants("node"), graphs[0].descendants("edge")
    ends = {edge.get(end) for edge in edges for end in ("source", "target")}
    return Graph(
        source,
        "GraphML",
        [
            Vertex(node.get("id"), node_keys.attributes(node), node.line)
            for node in nodes
            if not node.all("graph") or node.get("id") in ends  # else a frame around other nodes
        ],
        [Edge(e.get("source"), e.get("target"), edge_keys.attributes(e), e.line) for e in edges],
        directed=graphs[0].get("edgedefault") == "directed"
        or any(edge.get("directed") == "true" for edge in edges),
    )


class _Keys:
    """The attributes that a file declares for its nodes, or for its edges."""

    def __init__(self, root: Element, owner: str) -> None:
        keys = [key for key in root.all("key") if key.get("for") in (owner, "all", "")]
        self._names = {key.get("id"): key.get("attr.name") or key.get("id") for key in keys}
        self._defaults = {
            self._names[key.get("id")]: text for key in keys if (text := key.text_at("default"))
        }

    def attributes(self, element: Element) -> dict[str, str]:
        values = dict(self._defaults)
        for data in element.all("data"):
            if drawn := data.descendants("NodeLabel"):  # yEd's
                values.setdefault("label", drawn[0].text)
            elif data.text:
                values[self._names.get(data.get("key"), data.get("key"))] = data.text
        return values
