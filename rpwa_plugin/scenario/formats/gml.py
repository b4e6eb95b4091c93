"""GML. networkx's reader refuses the repeated labels and parallel links of many real files."""

import html
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from rpwa_plugin.scenario.draft import check_size
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.limits import MAX_NESTING, MAX_VALUES

_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')
_KEY = re.compile(r"[^\W\d][\w.-]*")
_ENTITY = re.compile(r"&#?\w{1,10};")


@dataclass(frozen=True, slots=True)
class _Entry:
    key: str
    value: "str | list[_Entry]"
    line: int

    def blocks(self, key: str) -> list["_Entry"]:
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


def read_gml(text: str, source: str, findings: Findings) -> Graph:
    graphs = _parse(text, source, findings).blocks("graph")
    if len(graphs) != 1:
        findings.stop(source, None, f"there are {len(graphs)} graphs. Give exactly one.")
    vertices, edges = [], []
    for node in graphs[0].blocks("node"):
        (key,), attributes = node.split("id")
        vertices.append(Vertex(key, attributes, node.line))
    for edge in graphs[0].blocks("edge"):
        (a, b), attributes = edge.split("source", "target")
        edges.append(Edge(a, b, attributes, edge.line))
    return Graph(source, "GML", vertices, edges, directed=graphs[0].split("directed")[0] == ["1"])


def _parse(text: str, source: str, findings: Findings) -> _Entry:
    top: list[_Entry] = []
    stack = [(top, 0)]  # the open blocks, each with its line
    opened: Counter[str] = Counter()
    tokens = _tokens(text)
    for count, (key, line) in enumerate(tokens):
        if count > MAX_VALUES:
            findings.stop(source, line, f"more than the limit of {MAX_VALUES:,} values.")
        if key == "]" and len(stack) > 1:
            stack.pop()
            continue
        value, _ = next(tokens, ("]", line))
        if not _KEY.fullmatch(key) or value in ("]", '"'):
            message = f"not valid GML at {key[:40]!r}: expected a key and its value."
            findings.stop(source, line, f"{message} Check the quotes and brackets.")
        if value != "[":
            plain = _ENTITY.sub(lambda entity: html.unescape(entity[0]), value.strip('"'))
            stack[-1][0].append(_Entry(key, plain, line))
        elif len(stack) > MAX_NESTING:
            findings.stop(source, line, f"nested deeper than {MAX_NESTING} levels.")
        else:
            opened[key.lower()] += 1
            check_size(source, opened["node"], opened["edge"], findings)
            block: list[_Entry] = []
            stack[-1][0].append(_Entry(key, block, line))
            stack.append((block, line))
    if len(stack) > 1:
        findings.stop(source, stack[-1][1], "this [ is never closed. Is the file cut short?")
    return _Entry("", top, 0)


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, position = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        if not match[0].startswith("#"):
            yield match[0], line
