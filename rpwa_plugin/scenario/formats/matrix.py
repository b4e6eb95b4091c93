"""A delay matrix: a row and a column for each node. Each cell is one direction of a link."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from rpwa_plugin.scenario.demand_table import Names
from rpwa_plugin.scenario.findings import MAX_LINKS, Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.formats.link_options import option_named, unit_spelt, words_of
from rpwa_plugin.scenario.spreadsheet import (
    DELIMITERS,
    SUMS,
    TITLE_ROWS,
    Numbers,
    Row,
    Sheet,
    first_rows,
    fits,
    is_sum,
    sheet_under,
)
from rpwa_plugin.scenario.units import has_unit, parse_length_km, parse_time_ms
from rpwa_plugin.wording import counted, listing

_QUANTITY = re.compile(r"([+-]?[.,]?\d[\d.,'’\s]*?(?:[eE][+-]?\d+)?) ?([^\W\d][^\d\s]*|%)?")
_NOTHING = ("", "-", "–", "—", "x", "na", "n/a", "nan", "none", "null", "inf", "∞")
_MOST_ROWS = 1500  # more would be past the limit on values
_SLACK = 1.01  # a path is shorter than a link only by more than rounding


def is_quantity(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit."""
    return bool(_QUANTITY.fullmatch(cell))


class Quantities:
    """Rewrites cells such as `2,5` and `2,5 ms` with a decimal point, by the table's own mark."""

    def __init__(self, cells: Iterable[str], delimiter: str) -> None:
        matches = map(_QUANTITY.fullmatch, set(cells))
        self._numbers = Numbers((match[1] for match in matches if match), delimiter)

    def plain(self, cell: str) -> str:
        """Empty for a cell that says that there is no value. Raises ValueError."""
        if cell.lower() in _NOTHING:
            return ""
        match = _QUANTITY.fullmatch(cell)
        number, unit = match.groups("") if match else (cell, "")
        return f"{self._numbers.parse(number)!r}{unit}"


def read_matrix(text: str, findings: Findings, *, needs_names: bool) -> Graph | None:
    """The graph, or None if the text holds no square table (with names, if it `needs_names`)."""
    for delimiter in f"{DELIMITERS} ":
        rows = first_rows(text, delimiter, _MOST_ROWS)
        plain = [row for row in rows if not row.is_comment]
        for number, row in enumerate(rows[: TITLE_ROWS + 1]):
            above, below = rows[:number], [other for other in plain if other.line > row.line]
            sheet = _named(text, delimiter, row, below, findings)
            if sheet := sheet or (None if needs_names else _bare(delimiter, above, [row, *below])):
                titles = (title for title in above if title.line < sheet.header.line)
                return _graph(sheet, " ".join(c for title in titles for c in title.cells), findings)
    return None


def _named(
    text: str, delimiter: str, header: Row, below: list[Row], findings: Findings
) -> Sheet | None:
    """The table under this row, if most of its headings name the rows."""
    if len(below) < 2 or len(header.cells) < 2:
        return None
    margin = next(i for i, cell in enumerate(below[0].cells) if cell)
    names = {row.at(margin).casefold() for row in below}
    if header.at(margin).casefold() in names and len(header.cells) < len(below[0].cells):
        header = Row([*header.cells[:margin], "", *header.cells[margin:]], header.line)  # as R's
    headings = [cell.casefold() for cell in header.cells[margin + 1 :] if cell]
    shared = len(names.intersection(headings))
    if shared <= max(len(headings), len(names)) / 2 or shared < 2 or is_quantity(header.at(margin)):
        return None
    sheet = sheet_under(text, delimiter, header, findings)
    rows = [row for row in sheet.rows if not (row.is_comment or is_sum(row, findings))]
    rows = [row for row in rows if fits(row, header, delimiter, findings)]
    header, *rows = (Row(row.cells[margin:], row.line) for row in (header, *rows))
    return Sheet(delimiter, header, rows)


def _bare(delimiter: str, above: list[Row], rows: list[Row]) -> Sheet | None:
    """A square of numbers with 0 on its diagonal. The row above names the nodes, or they count."""
    if len(rows) < 2 or not all(
        re.fullmatch(r"0([.,]0*)?([eE]\+?0+)?", row.at(n))
        and len(row.cells) >= len(rows)
        and not any(row.cells[len(rows) :])
        for n, row in enumerate(rows)
    ):
        return None
    header = Row([str(n + 1) for n in range(len(rows))], rows[0].line)
    if as_wide := [row for row in above if len(list(filter(None, row.cells))) == len(rows)]:
        header = as_wide[-1]
        if as_wide != above[-1:] and any(map(is_quantity, header.cells)):  # the end of a list
            return None
    names = list(filter(None, header.cells))
    rows = [Row([name, *row.cells], row.line) for name, row in zip(names, rows, strict=True)]
    return Sheet(delimiter, Row(["", *names], header.line), rows)


def _graph(sheet: Sheet, title: str, findings: Findings) -> Graph:
    header = sheet.header
    columns = _columns(sheet, findings)
    cells, names = _cells(sheet, columns, findings), list(columns.values())
    key = _meaning(header.at(0), title, all(map(has_unit, cells.values())), findings)
    lines = {row.at(0): row.line for row in sheet.rows}
    edges = [
        Edge(a, b, {key: forward or backward}, lines.get(a), {key: backward or forward})
        for n, a in enumerate(names)
        for b in names[n + 1 :]
        for forward, backward in [(cells.get((a, b), ""), cells.get((b, a), ""))]
        if forward or backward
    ]
    if not edges:
        findings.stop(header.line, "the matrix holds no delays. Fill it in.")
    vertices = [Vertex(name, line=header.line) for name in names]
    graph = Graph(findings, "delay matrix", vertices, edges, is_table=True)
    if beaten := _beaten(names, edges, key):
        findings.warn(
            f"for {counted(len(beaten), 'pair')}, a path through other nodes is shorter than the "
            f"matrix says, and requests take it: {listing([' - '.join(p) for p in beaten])}."
        )
    if len(edges) > MAX_LINKS:  # do without the links that no request takes
        return replace(graph, edges=[edge for edge in edges if (edge.a, edge.b) not in beaten])
    return graph


def _columns(sheet: Sheet, findings: Findings) -> dict[int, str]:
    """Each column's node, as its row spells it. Sums and remarks are no nodes."""
    rows, columns, ignored = Names([row.at(0) for row in sheet.rows]), {}, []
    for i in filter(None, sheet.used_columns()):
        heading = sheet.header.at(i)
        has_numbers = any(is_quantity(row.at(i)) for row in sheet.rows)
        if rows.has(heading) or (has_numbers and heading.lower() not in SUMS):
            columns[i] = rows.find(heading) or heading
        else:
            ignored.append(heading or f"column {i + 1}")
    if ignored:
        findings.warn(f"these columns are ignored: {listing(ignored, most=8)}.")
    return columns


def _cells(sheet: Sheet, columns: dict[int, str], findings: Findings) -> dict[tuple[str, str], str]:
    """The values by row and column, where there is a link."""
    known, cells = Names(list(columns.values())), {}
    every = (row.at(i) for row in sheet.rows for i in columns)
    quantities, seen, zeros, loops = Quantities(every, sheet.delimiter), set(), set(), []
    for row in sheet.rows:
        name = known.find(row.at(0))
        if not name or name in seen:
            repeated = f"the row of {name} is repeated. Keep one."
            findings.error(row.line, repeated if name else known.complaint(row.at(0), "a column"))
            continue
        seen.add(name)
        for i, other in columns.items():
            try:
                value = (
                    "" if re.fullmatch(r"-1([.,]0+)?", row.at(i)) else quantities.plain(row.at(i))
                )
            except ValueError as error:
                findings.error(row.line, f"from {name} to {other}: {error}")
                continue
            if re.fullmatch(r"0\.0\D*", value):
                zeros.add((name, other))
            elif value and name == other:
                loops.append(name)
            elif value:
                cells[name, other] = value
    if lacking := [name or "a column" for name in columns.values() if name not in seen]:
        findings.warn(f"these have a column, but no row: {listing(lacking)}.", sheet.header.line)
    if loops:
        findings.warn(f"the delays from a node to itself are ignored: {listing(loops)}.")
    if unlinked := sorted(
        {tuple(sorted(p)) for p in zeros if p[0] != p[1] and p[::-1] not in cells}
    ):
        shown = listing([" - ".join(pair) for pair in unlinked])
        findings.warn(f"0 is read as no link: {shown}. For nodes at one place, write 0.001.")
    return cells


def _meaning(corner: str, title: str, cells_have_units: bool, findings: Findings) -> str:
    """The attribute that the cells are, such as `rtt_ms`, by the corner cell or else the title."""

    def stated(text: str) -> tuple[str | None, str | None]:
        words = words_of(re.sub(r"['’]s\b", "", text))
        units = [
            unit
            for word in words.split()
            if (unit := unit_spelt("delay_ms", word) or unit_spelt("length_km", word))
            and (len(word) > 1 or re.search(rf"(?i)(^|[(\[_ ]){word}([)\]]|$)", text))
        ]
        kinds = {"delay": "one ?way", "rtt": r"\b(rtts?|roundtrips?|pings?)\b"}
        kind = next((kind for kind, signs in kinds.items() if re.search(signs, words)), None)
        return kind, units[-1] if units else None

    (kind, unit), (title_kind, title_unit) = stated(corner), stated(re.sub(r"\bUS\b", "", title))
    chosen = unit or title_unit or "ms"
    if unit_spelt("length_km", chosen):
        key, sure, read_as = "distance", bool(unit), f"distances in {chosen}"
    else:
        key, sure = kind or title_kind or "delay", bool(kind and (unit or cells_have_units))
        read_as = "round trips" if key == "rtt" else "one-way delays"
        read_as += "" if cells_have_units else f" in {chosen}"
    if not sure:
        findings.warn(
            f"the cells are read as {read_as}. To say what they are, write 'one-way ms', "
            "'RTT ms' or the like in the top left cell."
        )
    return f"{key}_{chosen}"


def _beaten(names: list[str], edges: list[Edge], key: str) -> dict[tuple[str, str], None]:
    """The links that are longer than some path between their ends."""
    import numpy as np
    from scipy.sparse.csgraph import floyd_warshall

    option, index = option_named(key), {name: n for n, name in enumerate(names)}
    assert option
    parse = parse_length_km if option.field == "length_km" else parse_time_ms
    direct: Any = np.zeros((len(names), len(names)))
    for edge in edges:
        texts = edge.attributes[key], (edge.backward or {})[key]
        try:
            length = sum(parse(text if has_unit(text) else text + option.unit) for text in texts)
        except ValueError:  # reported when the link is read
            continue
        direct[index[edge.a], index[edge.b]] = length
    longer = np.argwhere(direct > _SLACK * floyd_warshall(direct, directed=False))
    return dict.fromkeys((names[a], names[b]) for a, b in longer.tolist())
