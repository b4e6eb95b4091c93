"""Topologies in tables: which kind a table is, and lists of links."""

import re
from dataclasses import replace

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats import samples
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.formats.link_options import GRAPH_FILES, looks_like_a_delay, stated_delay
from rpwa_plugin.scenario.formats.matrix import Quantities, is_quantity, read_matrix, read_oblong
from rpwa_plugin.scenario.formats.site_lists import read_sites
from rpwa_plugin.scenario.names import look_alikes, name_from_label, plain_id
from rpwa_plugin.scenario.position_table import find_layout, header_of, is_degrees
from rpwa_plugin.scenario.spreadsheet import (
    DELIMITERS,
    TITLE_ROWS,
    Row,
    Sheet,
    first_rows,
    fits,
    is_sum,
    letters_of,
    sheet_under,
    uncommented,
    with_hash_names,
)
from rpwa_plugin.wording import listing

_FAR_ABOVE_A_DELAY = 500
_NODE = "(?:node|switch|site|city|router|end|endpoint|vertex)"
_ENDS = [  # the headings of a link's two ends, by their letters alone
    re.compile(f"{_NODE}?(?:{words}){_NODE}?(?:id|name)?|{_NODE}(?:{marks})|{alone}")
    for words, marks, alone in (
        ("source|src|from|start|origin", "1|a", "u|s"),
        ("target|destination|dest|dst|to|end", "2|b", "v|d|t"),
    )
]


def read_table(text: str, findings: Findings) -> Graph | None:
    """The graph, or None if the text is none of these tables."""
    found = header_of(text, lambda cells: len(_ends(cells)) and len(_understood(cells)))
    if matrix := read_matrix(text, findings, needs_names=bool(found)):
        return matrix
    if layout := find_layout(text, findings):
        rows = sheet_under(text, layout.delimiter, layout.header, findings).rows
        rows = with_hash_names(rows, lambda row: is_degrees(row.at(layout.lat)))
        return read_sites(rows, layout, findings, "list of sites")
    sheet = sheet_under(text, *found, findings) if found else _bare_links(text, findings)
    return _links(sheet, findings) if sheet else read_oblong(text, findings)


def end_columns(cells: list[str]) -> list[int]:
    """The columns that are headed like `source` and `target`, if there are both."""
    letters = list(map(letters_of, cells))
    found = [next((i for i, w in enumerate(letters) if end.fullmatch(w)), -1) for end in _ENDS]
    return found if min(found) >= 0 else []


def _ends(cells: list[str]) -> list[int]:
    """The columns of a link's two ends: by their headings, or the two before its first option."""
    if any(map(is_quantity, cells)):  # a link, such as node1,node2,5
        return []
    if found := end_columns(cells):
        return found
    named = [i for i, cell in enumerate(cells) if cell]
    is_option = [bool(GRAPH_FILES.option(cells[i])) for i in named[:3]]
    are_words = all(re.fullmatch(r"[\w #.-]+", cells[i]) for i in named[:2])
    return named[:2] if are_words and is_option == [False, False, True] else []


def _understood(cells: list[str]) -> list[str]:
    """The headings of ends and of options."""
    return [
        cell
        for cell in cells
        if GRAPH_FILES.option(cell) or any(end.fullmatch(letters_of(cell)) for end in _ENDS)
    ]


def _bare_links(text: str, findings: Findings) -> Sheet | None:
    """Rows of two names and a number with no header, as networkx and Rocketfuel write them."""

    def is_link(row: Row) -> bool:
        names = [
            cell for cell in row.cells[:2] if not re.fullmatch(r"|[-+]?\d*[.,]\d+|.*[,;]", cell)
        ]
        return len(names) == 2 and is_quantity(row.at(2)) and not any(row.cells[3:])

    for delimiter in f"{DELIMITERS} ":
        rows = first_rows(text, delimiter, 2 * TITLE_ROWS)
        rows = [r for r in rows if not r.is_comment or (is_link(r) and " " not in r.at(0))]
        first = next((n for n, row in enumerate(rows) if is_link(row)), len(rows))
        links = sum(map(is_link, rows[first:]))
        if links > (len(rows) - first) * 0.8 and links > first:
            above = (row for row in rows[:first] if all(row.cells[:2]))
            if any(len(row.cells) == 3 or is_quantity(row.at(2)) for row in above):
                return None  # not a title, but a damaged link or another table's header
            findings.warn(
                "with no header, the columns are read as source, target and delay. "
                "To be sure, add the header 'source,target,delay_ms'."
            )
            header = Row(["source", "target", "delay"], rows[first].line - 1)
            return _one_section(sheet_under(text, delimiter, header, findings), findings)
    return None


def _one_section(sheet: Sheet, findings: Findings) -> Sheet:
    """Refuse a file that starts with rows of `id x y`, and drop OR-Library's `nodes links p`."""
    rows = [row for row in sheet.rows if not row.is_comment]
    if not rows:
        return sheet
    ids = {cell for row in rows[1:] for cell in row.cells[:2]}
    if rows[0].cells[:2] == [str(len(ids)), str(len(rows) - 1)] and rows[0].at(1) not in ids:
        findings.warn("this line is read as the counts of nodes and links.", rows[0].line)
        return replace(sheet, rows=[row for row in sheet.rows if row is not rows[0]])
    start = int(rows[0].at(0) == "1")
    run = next((n for n, row in enumerate(rows) if row.at(0) != str(start + n)), len(rows))
    counts = [int(n) for row in sheet.titles for n in re.findall(r"\b\d{1,6}\b", row.text)]
    for count in (n for n in (*counts, run) if 1 < n <= run):
        nodes, links = rows[:count], [row for row in rows[count:] if row.at(2)]
        ids = {row.at(0) for row in nodes}
        strangers = [row for row in nodes if row.at(1) not in ids]
        if count in counts:
            are_places = len(strangers) > 1 or len(links) in counts
        else:
            are_places = len(strangers) == count and any(
                row.at(2).isdecimal() and int(row.at(2)) > _FAR_ABOVE_A_DELAY for row in nodes
            )
        if are_places and links and all(ids.issuperset(row.cells[:2]) for row in links):
            findings.stop(
                rows[0].line,
                f"there are two sections: {count} nodes with their coordinates, and from line "
                f"{links[0].line} the links. Keep the links, under 'source,target,delay_ms'.",
            )
    return sheet


def _links(sheet: Sheet, findings: Findings) -> Graph:
    """A row from b to a is the other direction of the row from a to b."""
    header, ends = sheet.header, _ends(sheet.header.cells)
    headings = {i: header.at(i) or f"column {i + 1}" for i in sheet.used_columns() if i not in ends}
    if len(set(headings.values())) < len(headings):
        findings.stop(header.line, "two columns have the same heading. Keep one.")
    headings = samples.with_ping_summary(headings, findings)
    numeric = [i for i, heading in headings.items() if GRAPH_FILES.option(heading)]

    def has_ends(row: Row) -> bool:
        return all(map(row.at, ends))

    rows = uncommented(with_hash_names(sheet.rows, has_ends), has_ends, findings)
    rows = [row for row in rows if _is_link(row, sheet, ends, findings)]
    if not rows:
        findings.stop(header.line, "there are no links under the header. Add some.")
    delay = samples.delay_heading(headings.values())
    unanswered = []  # rows of lost pings, which are errors unless they are among samples
    quantities = Quantities((row.at(i) for row in rows for i in numeric), sheet.delimiter)
    names: dict[str, str] = {}  # as first spelt, by the same in lower case
    respelt: dict[str, None] = {}
    edges = []
    for row in rows:
        written = [plain_id(name_from_label(row.at(end))) for end in ends]
        a, b = (names.setdefault(name.casefold(), name) for name in written)
        respelt |= {f"{w} as {n}": None for w, n in zip(written, (a, b), strict=True) if w != n}
        options = {heading: row.at(i) for i, heading in headings.items() if i not in numeric}
        for i in numeric:
            try:
                options[headings[i]] = quantities.plain(row.at(i))
            except ValueError as error:
                message = f"link {a} - {b}: {headings[i]}: {error}"
                if headings[i] == delay and samples.LOST.fullmatch(row.at(i)):
                    unanswered.append((row.line, message))
                else:
                    findings.error(row.line, message)
        edges.append(Edge(a, b, options, row.line, directed=True))
    if samples.are_samples(edges, headings.values(), findings):
        edges = samples.merged(edges, headings.values(), findings)
    else:
        for line, message in unanswered:
            findings.error(line, message)
    if also_nodes := [header.at(end) for end in ends if header.at(end) in names.values()]:
        message = f"{also_nodes[0]!r} is both a heading and a node, so this may be a link."
        findings.error(header.line, f"{message} Start with the header 'source,target'.")
    if respelt:
        findings.warn(f"names that differ only in letter case are one node: {listing(respelt)}.")
    if alike := look_alikes(names.values()):
        findings.warn(f"these are read as two nodes: {listing(alike, '; ')}. Check the spelling.")
    vertices = [Vertex(name) for name in names.values() if name]
    stated = _by_the_title(sheet, delay, findings) if delay else {}
    return Graph(findings, "list of links", vertices, edges, attributes=stated, is_table=True)


def _by_the_title(sheet: Sheet, heading: str, findings: Findings) -> dict[str, str]:
    """The unit that a title gives to a column of delays that states none."""
    option, stated = GRAPH_FILES.option(heading), {}
    assert option
    for row in sheet.notes:
        kind, unit = stated_delay(re.sub(r"\bUS\b", "", row.text))
        if kind == "rtt" and option.share == 1:
            findings.warn(
                f"{row.text[:80]!r} speaks of round trips, but {heading!r} is read as one way. "
                "To have it halved, rename it to 'rtt'.",
                row.line,
            )
        if unit in ("ns", "us", "s") and not option.unit_in_name and looks_like_a_delay(row.text):
            findings.warn(f"{heading!r} is read in {unit}, as {row.text[:80]!r} says.", row.line)
            stated["delay_unit"] = unit
    return stated


def _is_link(row: Row, sheet: Sheet, ends: list[int], findings: Findings) -> bool:
    if not row.at(max(ends)) and is_sum(row, findings):
        return False
    return fits(row, sheet.header, sheet.delimiter, findings)
