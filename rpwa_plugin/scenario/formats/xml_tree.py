"""XML as a tree with line numbers and without namespaces. Entities are refused unexpanded."""

from collections import Counter
from dataclasses import dataclass, field
from xml.parsers import expat

from rpwa_plugin.scenario.draft import check_size
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.limits import MAX_NESTING, MAX_VALUES


@dataclass(slots=True)
class Element:
    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def get(self, attribute: str) -> str:
        return self.attributes.get(attribute, "").strip()

    def all(self, *tags: str) -> list["Element"]:
        """The elements at the end of a path of tags."""
        found = [self]
        for tag in tags:
            found = [child for each in found for child in each.children if child.tag == tag]
        return found

    def text_at(self, *tags: str) -> str:
        return next((each.text for each in self.all(*tags)), "")

    def descendants(self, tag: str) -> list["Element"]:
        """In the order of the file."""
        found = []
        for child in self.children:
            if child.tag == tag:
                found.append(child)
            found += child.descendants(tag)
        return found


def parse_xml(text: str, source: str, findings: Findings) -> Element:
    body = text.lstrip()  # nothing may stand before the declaration
    skipped_lines = text.count("\n", 0, len(text) - len(body))
    parser = expat.ParserCreate("utf-8")  # the text is decoded, whatever it declares
    stack, count = [Element("", {}, 0)], 0
    tags: Counter[str] = Counter()

    def line() -> int:
        return parser.CurrentLineNumber + skipped_lines

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal count
        count += 1
        if count > MAX_VALUES:
            findings.stop(source, line(), f"more than the limit of {MAX_VALUES:,} values.")
        if len(stack) > MAX_NESTING:
            findings.stop(source, line(), f"nested deeper than {MAX_NESTING} levels.")
        element = Element(tag.rpartition(":")[2], attributes, line())
        tags[element.tag] += 1
        check_size(source, tags["node"], tags["edge"] + tags["link"], findings)
        stack[-1].children.append(element)
        stack.append(element)

    def refuse_entity(name: str, *_: object) -> None:
        findings.stop(source, line(), f"the entity {name!r} is not read. Write its text in place.")

    parser.buffer_text = True
    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(body.encode(), True)
    except expat.ExpatError as error:
        message = f"not valid XML: {expat.ErrorString(error.code)}. Check the tags, and any & or <."
        findings.stop(source, error.lineno + skipped_lines, message)
    return stack[0].children[0]
