"""Reading YAML so that each error can name its line and its key.

`parse_yaml` gives a tree of text. No scalar is converted, so `NO`, `on` and `007` stay as typed.
The tree is built from the parser's events, so that deep nesting and aliases are refused before
they cost anything. A `Section` is a place in that tree.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from rpwa_plugin.scenario.findings import MAX_VALUES, TOO_DEEP, Findings, place
from rpwa_plugin.scenario.names import nearest, parse_name, suggestion
from rpwa_plugin.scenario.units import parse_amount

T = TypeVar("T")
Entry = TypeVar("Entry", bound=BaseModel)

_NOTHING = ("", "~", "null", "Null", "NULL")
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(frozen=True, slots=True)
class Node:
    value: "str | list[Node] | dict[str, Node]"
    line: int  # of its key, for a value in a mapping
    quoted: bool = False


@dataclass(frozen=True, slots=True)
class Section:
    """Methods record errors and return what could be read, so that reading goes on."""

    node: Node
    path: str  # such as types.vision.deadline
    findings: Findings

    def __bool__(self) -> bool:
        """Whether the file gives a value here."""
        return self.node.value not in _NOTHING

    def __getitem__(self, key: str) -> "Section":
        children = self.node.value if isinstance(self.node.value, dict) else {}
        node = children.get(key) or Node("", self.node.line)
        return Section(node, f"{self.path}.{key}" if self.path else key, self.findings)

    def error(self, message: str) -> None:
        self.findings.error(self.node.line, self._about(message))

    def warn(self, message: str) -> None:
        self.findings.warn(self._about(message), self.node.line)

    def located(self, message: str) -> str:
        """The message, after this section's file, line and path."""
        return f"{place(self.findings.source, self.node.line)}: {self._about(message)}"

    def value(self, parse: Callable[[str], T]) -> T | None:
        """This single value after `parse`, or None if that raises ValueError."""
        try:
            return parse(single(self.node.value))
        except ValueError as error:
            self.error(str(error))
            return None

    def items(self) -> list["Section"]:
        """The entries of a list."""
        if isinstance(self.node.value, list):
            return [replace(self, node=node) for node in self.node.value]
        if self:
            self.error("expected a list, such as [a, b].")
        return []

    def names(self) -> dict[str, "Section"]:
        """A list of distinct names."""
        return _distinct([(item.value(parse_name), item) for item in self.items()])

    def named(self) -> dict[str, "Section"]:
        """A mapping whose keys are the user's names."""
        return _distinct([(self._key_as_name(key), self[key]) for key in self._mapping() or ()])

    def texts(self) -> dict[str, str]:
        """A mapping whose keys and values are any text."""
        values = {key: self[key].value(str) for key in self._mapping() or ()}
        return {key: text for key, text in values.items() if text is not None}

    def amounts(self, known: Collection[str] | None, what: str) -> dict[str, float]:
        """A mapping from known names to numbers of 0 or more."""
        amounts = {}
        for name, entry in self.named().items():
            amount = entry.value(parse_amount)
            if entry.is_among(name, known, what) and amount is not None:
                amounts[name] = amount
        return amounts

    def empty_keys(self, keys: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], "Section"]]:
        """Each key below this that is written with no value, and the keys that lead to it."""
        if isinstance(self.node.value, list):
            for item in self.items():
                yield from item.empty_keys(keys)
        elif isinstance(self.node.value, dict):
            for key, node in self.node.value.items():
                if node.value in _NOTHING:
                    yield (*keys, key), self[key]
                elif not isinstance(node.value, str):
                    yield from self[key].empty_keys((*keys, key))

    def is_among(self, name: str, known: Collection[str] | None, what: str) -> bool:
        """Check a reference. `known` is None where an earlier error hides the names."""
        if known is not None and name not in known:
            self.error(f"{name!r} is not {what}. {suggestion(name, known)}")
            return False
        return True

    def read(self, schema: type[Entry]) -> Entry | None:
        """A mapping whose keys are the schema's."""
        children = self._mapping()
        if children is None:
            return None
        known = schema.model_fields
        meant = {self._unknown_key(key, known) for key in children if key not in known}
        given = {
            key: node.value
            for key, node in children.items()
            if key in known and node.value not in _NOTHING
        }
        try:
            return schema.model_validate(given)
        except ValidationError as failure:
            for error in failure.errors():
                self._report(error, schema, meant)
            return None

    def peek(self, schema: type[Entry], key: str) -> Any:
        """One key's value, or None if it is absent or wrong. `read` reports its errors."""
        entry = schema.model_construct()
        with suppress(ValidationError):
            if self[key]:
                schema.__pydantic_validator__.validate_assignment(entry, key, self[key].node.value)
                return getattr(entry, key)
        return None

    def _report(
        self, error: Mapping[str, Any], schema: type[Entry], meant: set[str | None]
    ) -> None:
        key = str(error["loc"][0])
        if error["type"] != "missing":
            self[key].error(str(error.get("ctx", {}).get("error", error["msg"])))
        elif key not in meant:  # else it is there, but misspelt
            self.error(f"{key!r} is missing. Add {schema.model_fields[key].description}.")

    def _unknown_key(self, key: str, known: Collection[str]) -> str | None:
        """Report it, and give the key that it may have been meant for."""
        hint, meant = suggestion(key, known), nearest(key, known)
        if not self[key] and meant is None:
            hint += " Inside { }, a comma ends a value: use a decimal point, or quote the value."
        self.findings.error(self[key].node.line, self._about(f"unknown key {key!r}. {hint}"))
        return meant

    def _mapping(self) -> dict[str, Node] | None:
        if isinstance(self.node.value, dict):
            return self.node.value
        if self:
            self.error("expected keys with values, written as 'key: value'.")
            return None
        return {}

    def _key_as_name(self, key: str) -> str | None:
        return replace(self, node=Node(key, self[key].node.line)).value(parse_name)

    def _about(self, message: str) -> str:
        return f"{self.path}: {message}" if self.path else message


def single(value: object) -> str:
    """A node's value, which must be text."""
    if not isinstance(value, str):
        raise ValueError("expected one value, not a list or a mapping.")
    return value


def _distinct(pairs: list[tuple[str | None, Section]]) -> dict[str, Section]:
    found: dict[str, Section] = {}
    for name, section in pairs:
        if name in found:
            section.error(f"{name!r} is repeated from line {found[name].node.line}. Keep one.")
        elif name is not None:
            found[name] = section
    return found


def parse_yaml(text: str, findings: Findings) -> Section:
    """The top of a YAML text."""
    try:
        node = _Builder(yaml.parse(text, _LOADER), findings).document()
        return Section(node, "", findings)
    except yaml.MarkedYAMLError as error:
        findings.stop(*_syntax_error(error, text))
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        findings.stop(line, f"remove the control character U+{error.character:04X}.")


def _syntax_error(error: yaml.MarkedYAMLError, text: str) -> tuple[int, str]:
    line = error.problem_mark.line if error.problem_mark else 0
    if "nesting depth" in str(error.problem):  # the scanner reads ahead, and has a limit too
        return line + 1, TOO_DEEP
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
    def __init__(self, events: Iterator[yaml.Event], findings: Findings) -> None:
        self._events = events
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
            self._findings.stop(None, "the file is empty. 'rpwa init' writes one.")
        if len(roots) > 1:
            self._findings.stop(roots[1].line, "a second document. Keep only one.")
        return roots[0]

    def _node(self, event: yaml.Event, depth: int) -> Node:
        assert isinstance(event, yaml.NodeEvent)
        assert event.start_mark
        line = event.start_mark.line + 1
        self._findings.check_limits(line, depth=depth)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event.anchor, line)
        before = self._values
        self._count(1, line)
        if isinstance(event, yaml.ScalarEvent):
            node = Node(event.value, line, bool(event.style))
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
                self._findings.error(key.line, "a key must be text. Quote it.")
            elif key.value == "<<" and not getattr(event, "style", None):
                merged = self._merged(value) | merged
            elif key.value in own:
                message = f"{key.value!r} is repeated from line {own[key.value].line}. Keep one."
                self._findings.error(key.line, message)
            else:
                own[key.value] = Node(value.value, key.line, value.quoted)
        return merged | own

    def _merged(self, node: Node) -> dict[str, Node]:
        merged: dict[str, Node] = {}
        for part in node.value if isinstance(node.value, list) else [node]:
            if isinstance(part.value, dict):
                merged = part.value | merged
            else:
                self._findings.error(node.line, "'<<' takes an alias of a mapping.")
        return merged

    def _alias(self, anchor: str | None, line: int) -> Node:
        if anchor not in self._anchors:
            message = f"*{anchor} needs a complete &{anchor} before it. If it is a name, quote it."
            self._findings.stop(line, message)
        node, values = self._anchors[anchor]
        self._count(values, line)
        return Node(node.value, line, node.quoted)

    def _count(self, values: int, line: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            message = f"more than the limit of {MAX_VALUES:,} values, with aliases expanded."
            self._findings.stop(line, message)
