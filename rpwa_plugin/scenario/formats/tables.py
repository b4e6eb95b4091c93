"""Topologies in tables: a list of links, or a list of sites. Delay matrices are in `matrix.py`."""

import re

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.formats.link_options import GRAPH_FILES
from rpwa_plugin.scenario.formats.matrix import Quantities, is_quantity, read_matrix
from rpwa_plugin.scenario.globe import Position
from rpwa_plugin.scenario.names import name_from_label, plain_id
from rpwa_plugin.scenario.position_table import Layout, find_layout, header_of, located_rows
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
)
from rpwa_plugin.wording import counted, listing

_NODE = "(?:node|switch|site|city|router|end|endpoint|vertex)"
_ENDS = [  # the headings of a link's two ends, by their letters alone
    re.compile(f"{_NODE}?(?:{words}){_NODE}?(?:id|name)?|{_NODE}(?:{marks})|{alone}")
    for words, marks, alone in (
        ("source|src|from|start|origin", "1|a", "u|s"),
        ("target|destination|dest|dst|to|end", "2|b", "v|d|t"),
    )
]
_NAME_HEADINGS = (
    *("siteid", "id", "nodeid", "bsid", "stationid", "apid", "cellid"),
    *("site", "node", "ap", "accesspoint", "switch", "station", "basestation"),
    *("name", "sitename", "label"),
)


def read_table(text: str, findings: Findings) -> Graph | None:
    """The graph, or None if the text is none of these tables."""
    found = header_of(text, lambda cells: len(_ends(cells)) and len(_understood(cells)))
    if matrix := read_matrix(text, findings, needs_names=bool(found)):
        return matrix
    if layout := find_layout(text, findings):
        return _sites(text, layout, findings)
    sheet = sheet_under(text, *found, findings) if found else _bare_links(text, findings)
    return _links(sheet, findings) if sheet else None


def _ends(cells: list[str]) -> list[int]:
    """The columns of a link's two ends: by their headings, or the two before its first option."""
    if any(map(is_quantity, cells)):  # a link, such as node1,node2,5
        return []
    letters = list(map(letters_of, cells))
    found = [next((i for i, w in enumerate(letters) if end.fullmatch(w)), -1) for end in _ENDS]
    if min(found) >= 0:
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
        names = [cell for cell in row.cells[:2] if not re.fullmatch(r"|[-+]?\d*[.,]\d+", cell)]
        return len(names) == 2 and is_quantity(row.at(2)) and not any(row.cells[3:])

    for delimiter in f"{DELIMITERS} ":
        rows = [row for row in first_rows(text, delimiter, 2 * TITLE_ROWS) if not row.is_comment]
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
            return sheet_under(text, delimiter, header, findings)
    return None


def _links(sheet: Sheet, findings: Findings) -> Graph:
    """A row from b to a is the other direction of the row from a to b."""
    header, ends = sheet.header, _ends(sheet.header.cells)
    headings = {i: header.at(i) or f"column {i + 1}" for i in sheet.used_columns() if i not in ends}
    if len(set(headings.values())) < len(headings):
        findings.stop(header.line, "two columns have the same heading. Keep one.")
    numeric = [i for i, heading in headings.items() if GRAPH_FILES.option(heading)]
    rows = [row for row in sheet.rows if _is_link(row, sheet, ends, findings)]
    if not rows:
        findings.stop(header.line, "there are no links under the header. Add some.")
    findings.check_size(0, len(rows))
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
                findings.error(row.line, f"link {a} - {b}: {headings[i]}: {error}")
        edges.append(Edge(a, b, options, row.line, directed=True))
    if also_nodes := [header.at(end) for end in ends if header.at(end) in names.values()]:
        message = f"{also_nodes[0]!r} is both a heading and a node, so this may be a link."
        findings.error(header.line, f"{message} Start with the header 'source,target'.")
    if respelt:
        findings.warn(f"names that differ only in letter case are one node: {listing(respelt)}.")
    vertices = [Vertex(name) for name in names.values() if name]
    return Graph(findings, "list of links", vertices, edges, is_table=True)


def _is_link(row: Row, sheet: Sheet, ends: list[int], findings: Findings) -> bool:
    if row.is_comment or (not row.at(max(ends)) and is_sum(row, findings)):
        return False
    return fits(row, sheet.header, sheet.delimiter, findings)


def _sites(text: str, layout: Layout, findings: Findings) -> Graph:
    sheet = sheet_under(text, layout.delimiter, layout.header, findings)
    rows = list(located_rows(sheet.rows, layout, findings))
    if not rows:
        findings.stop(layout.header.line, "there are no sites under the header. Add some.")
    findings.check_size(len(rows), 0)
    layout.warn_of_columns(findings, "A list of sites gives only names and positions.")
    column = layout.column(_NAME_HEADINGS)
    if column is None:  # the first that tells the rows apart
        others = (i for i in sheet.used_columns() if i < min(layout.lat, layout.lon))
        column = next((i for i in others if len({r.at(i) for r, _ in rows}) == len(rows)), None)
    vertices: dict[tuple[str, Position], Vertex] = {}
    for number, (row, (lon, lat)) in enumerate(rows, 1):
        label = "" if column is None else plain_id(row.at(column))
        attributes = {"label": label, "lon": repr(lon), "lat": repr(lat)}
        vertices.setdefault((label, (lon, lat)), Vertex(str(number), attributes, row.line))
    if repeats := len(rows) - len(vertices):
        findings.warn(f"left out as repeats of an earlier site: {counted(repeats, 'row')}.")
    return Graph(findings, "list of sites", list(vertices.values()), [], is_table=True)
