"""A part of a YAML file that knows where it stands, and reports what is wrong with it."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from rpwa_plugin.scenario.findings import Findings, place
from rpwa_plugin.scenario.names import parse_name, suggestion
from rpwa_plugin.scenario.units import parse_amount
from rpwa_plugin.scenario.yaml_tree import Node

T = TypeVar("T")
Entry = TypeVar("Entry", bound=BaseModel)

_NOTHING = ("", "~", "null", "Null", "NULL")


@dataclass(frozen=True, slots=True)
class Section:
    """Methods record errors and return what could be read, so that reading goes on."""

    node: Node
    path: str  # such as types.vision.deadline
    source: str
    findings: Findings

    def __bool__(self) -> bool:
        """Whether the file gives a value here."""
        return self.node.value not in _NOTHING

    def __getitem__(self, key: str) -> "Section":
        children = self.node.value if isinstance(self.node.value, dict) else {}
        node = children.get(key) or Node("", self.node.line)
        return Section(node, f"{self.path}.{key}" if self.path else key, self.source, self.findings)

    def error(self, message: str) -> None:
        self.findings.error(self.source, self.node.line, self._about(message))

    def warn(self, message: str) -> None:
        self.findings.warn(f"{place(self.source, self.node.line)}: {self._about(message)}")

    def value(self, parse: Callable[[str], T]) -> T | None:
        try:
            return parse(single(self.node.value))
        except ValueError as error:
            self.error(str(error))
            return None

    def items(self) -> list["Section"]:
        if isinstance(self.node.value, list):
            return [
                Section(node, self.path, self.source, self.findings) for node in self.node.value
            ]
        if self:
            self.error("expected a list, such as [a, b].")
        return []

    def names(self) -> dict[str, "Section"]:
        """A list of distinct names."""
        return _distinct([(item.value(parse_name), item) for item in self.items()])

    def named(self) -> dict[str, "Section"]:
        """A mapping whose keys are the user's names."""
        return _distinct([(self._key_as_name(key), self[key]) for key in self._mapping() or ()])

    def amounts(self, known: Collection[str] | None, what: str) -> dict[str, float]:
        """A mapping from known names to numbers of 0 or more."""
        amounts = {}
        for name, entry in self.named().items():
            amount = entry.value(parse_amount)
            if entry.is_among(name, known, what) and amount is not None:
                amounts[name] = amount
        return amounts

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
        meant = [self._unknown_key(key, known) for key in children if key not in known]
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

    def _report(self, error: Mapping[str, Any], schema: type[Entry], meant: list[str]) -> None:
        key = str(error["loc"][0])
        if error["type"] != "missing":
            self[key].error(str(error.get("ctx", {}).get("error", error["msg"])))
        elif not any(f"{key!r}?" in hint for hint in meant):  # else it is there, but misspelt
            self.error(f"{key!r} is missing. Add {schema.model_fields[key].description}.")

    def _unknown_key(self, key: str, known: Collection[str]) -> str:
        hint = suggestion(key, known)
        if not self[key] and not hint.startswith("Did"):
            hint += " Inside { }, a comma ends a value: use a decimal point, or quote the value."
        line = self[key].node.line
        self.findings.error(self.source, line, self._about(f"unknown key {key!r}. {hint}"))
        return hint

    def _mapping(self) -> dict[str, Node] | None:
        if isinstance(self.node.value, dict):
            return self.node.value
        if self:
            self.error("expected keys with values, written as 'key: value'.")
            return None
        return {}

    def _key_as_name(self, key: str) -> str | None:
        node = Node(key, self[key].node.line)
        return Section(node, self.path, self.source, self.findings).value(parse_name)

    def _about(self, message: str) -> str:
        return f"{self.path}: {message}" if self.path else message


def single(value: object) -> str:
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
