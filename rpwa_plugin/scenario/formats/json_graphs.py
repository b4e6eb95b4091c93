"""Topologies in JSON: MiniEdit's files, and networkx's node-link form, which TopoHub uses."""

import json
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

from rpwa_plugin.errors import InputError, TestbedError
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import MININET, Edge, Graph, Vertex, are_degrees, as_text
from rpwa_plugin.scenario.names import suggestion
from rpwa_plugin.wording import listing

TOPOHUB_GROUPS = ("backbone", "caida", "gabriel", "sndlib", "topozoo")

Record = dict[Any, Any]


def read_json(text: str, findings: Findings) -> Graph:
    """A MiniEdit file or a node-link graph, whichever the text is."""

    def without_repeats(pairs: list[tuple[str, object]]) -> Record:
        record: Record = {}
        for key, value in pairs:
            if key in record:
                findings.error(None, f"the key {key!r} is repeated. Keep one.")
            record[key] = value
        return record

    try:
        document = json.loads(text, object_pairs_hook=without_repeats, parse_int=str)
        if "switches" in document:
            return _miniedit(document, findings)
        if "nodes" in document:
            return _node_link(document, "node-link JSON", findings)
    except json.JSONDecodeError as error:
        message = f"not valid JSON: {error.msg}. Check the commas, quotes and brackets."
        findings.stop(error.lineno, message)
    except RecursionError:
        findings.stop(None, "nested too deeply to be a topology.")
    raise InputError(
        f"{findings.source} is JSON, but has neither MiniEdit's 'switches' nor 'nodes'."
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
    if not key.startswith("gabriel/"):  # those lie on a plane
        for node in document["nodes"]:
            node["lon"], node["lat"] = node["pos"]
        if not all(are_degrees(*node["pos"]) for node in document["nodes"]):
            for edge in document["edges"]:
                edge.pop("dist", None)  # TopoHub took the positions of a drawing as degrees
    return _node_link(document, "TopoHub", findings)


def _node_link(document: Record, format_name: str, findings: Findings) -> Graph:
    nodes = _records(document, "nodes", findings)
    links = _records(document, "edges" if "edges" in document else "links", findings)
    findings.check_size(len(nodes), len(links))
    vertices = [Vertex(node.get("id", ""), node) for node in map(as_text, nodes)]
    edges = [
        Edge(link.pop("source", ""), link.pop("target", ""), link) for link in map(as_text, links)
    ]
    return Graph(findings, format_name, vertices, edges, directed=document.get("directed") is True)


def _miniedit(document: Record, findings: Findings) -> Graph:
    switches, hosts, links = (
        _records(document, key, findings) for key in ("switches", "hosts", "links")
    )
    findings.check_size(len(switches) + len(hosts), len(links))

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
    vertices += [Vertex(name(host, "h"), is_host=True) for host in hosts]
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
