"""YAML as a tree of text with line numbers.

No scalar is converted, so `NO`, `on` and `007` stay what was typed. The tree is built from the
parser's events, so that deep nesting and aliases are refused before they cost anything.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import yaml

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.limits import MAX_NESTING, MAX_VALUES

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"nested deeper than {MAX_NESTING} levels."


@dataclass(frozen=True, slots=True)
class Node:
    value: "str | list[Node] | dict[str, Node]"
    line: int  # of its key, for a value in a mapping


def parse_yaml(text: str, source: str, findings: Findings) -> Node:
    try:
        return _Builder(yaml.parse(text, _LOADER), source, findings).document()
    except yaml.MarkedYAMLError as error:
        findings.stop(source, *_syntax_error(error, text))
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        findings.stop(source, line, f"remove the control character U+{error.character:04X}.")


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    line = error.problem_mark.line if error.problem_mark else 0
    if "nesting depth" in str(error.problem):  # the scanner reads ahead, and has a limit too
        return line + 1, _TOO_DEEP
    message = f"not valid YAML: {error.problem}"
    if error.context and error.context_mark and error.context_mark.line != line:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    lines = text.split("\n")
    for near in (line, max(line - 1, 0)):  # a key that doesn't end is noticed on the next line
        if "\xa0" in "".join(lines[near : near + 1]):
            return near + 1, f"{message}. Replace the no-break space with a plain one."
    if "\t" in "".join(lines[line : line + 1]):
        return line + 1, f"{message}. Use spaces, not tabs."
    return line + 1, f"{message}. Check the indentation, brackets and quotes."


class _Builder:
    def __init__(self, events: Iterator[yaml.Event], source: str, findings: Findings) -> None:
        self._events = events
        self._source = source
        self._findings = findings
        self._anchors: dict[str | None, tuple[Node, int]] = {}  # with the values that each holds
        self._values = 0

    def document(self) -> Node:
        roots = [
            self._node(next(self._events), depth=0)
            for event in self._events
            if isinstance(event, yaml.DocumentStartEvent)
        ]
        roots = [root for root in roots if root.value != ""]
        if not roots:
            self._findings.stop(self._source, None, "the file is empty. 'rpwa init' writes one.")
        if len(roots) > 1:
            self._findings.stop(self._source, roots[1].line, "a second document. Keep only one.")
        return roots[0]

    def _node(self, event: yaml.Event, depth: int) -> Node:
        assert isinstance(event, yaml.NodeEvent)
        assert event.start_mark
        line = event.start_mark.line + 1
        if depth > MAX_NESTING:
            self._findings.stop(self._source, line, _TOO_DEEP)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event.anchor, line)
        before = self._values
        self._count(1, line)
        if isinstance(event, yaml.ScalarEvent):
            node = Node(event.value, line)
        elif isinstance(event, yaml.SequenceStartEvent):
            node = Node([self._node(item, depth + 1) for item in self._until_end()], line)
        else:
            node = Node(self._mapping(depth + 1), line)
        if event.anchor:
            self._anchors[event.anchor] = node, self._values - before
        return node

    def _until_end(self) -> Iterator[yaml.Event]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, depth: int) -> dict[str, Node]:
        own: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for event in self._until_end():
            key, value = self._node(event, depth), self._node(next(self._events), depth)
            if not isinstance(key.value, str):
                self._findings.error(self._source, key.line, "a key must be text. Quote it.")
            elif key.value == "<<" and not getattr(event, "style", None):
                merged = self._merged(value) | merged
            elif key.value in own:
                message = f"{key.value!r} is repeated from line {own[key.value].line}. Keep one."
                self._findings.error(self._source, key.line, message)
            else:
                own[key.value] = Node(value.value, key.line)
        return merged | own

    def _merged(self, node: Node) -> dict[str, Node]:
        merged: dict[str, Node] = {}
        for part in node.value if isinstance(node.value, list) else [node]:
            if isinstance(part.value, dict):
                merged = part.value | merged
            else:
                self._findings.error(self._source, node.line, "'<<' takes an alias of a mapping.")
        return merged

    def _alias(self, anchor: str | None, line: int) -> Node:
        if anchor not in self._anchors:
            message = f"*{anchor} needs a complete &{anchor} before it. If it is a name, quote it."
            self._findings.stop(self._source, line, message)
        node, values = self._anchors[anchor]
        self._count(values, line)
        return Node(node.value, line)

    def _count(self, values: int, line: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            message = f"more than the limit of {MAX_VALUES:,} values, with aliases expanded."
            self._findings.stop(self._source, line, message)
