"""A delay matrix: a row and a column for each node. Each cell is one direction of a link."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from difflib import get_close_matches
from itertools import combinations
from statistics import median
from typing import Any

from rpwa_plugin.scenario.findings import MAX_LINKS, Findings
from rpwa_plugin.scenario.formats.graph import Edge, Graph, Vertex
from rpwa_plugin.scenario.formats.link_options import (
    looks_like_a_delay,
    option_named,
    stated_delay,
    unit_spelt,
)
from rpwa_plugin.scenario.names import Names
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
    uncommented,
)
from rpwa_plugin.scenario.units import has_unit
from rpwa_plugin.wording import counted, listing

_QUANTITY = re.compile(r"([+-]?[.,]?\d[\d.,'’\s]*?(?:[eE][+-]?\d+)?) ?([^\W\d][^\d\s]*|%)?")
_NOTHING = ("", "-", "–", "—", "x", "na", "n/a", "nan", "none", "null", "inf", "∞")
_SUMMARIES = (*SUMS, "avg", "mean", "median", "min", "max")
_ZERO = re.compile(r"0([.,]0*)?([eE]\+?0+)? ?[^\W\d]*")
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
        named = {cell for row in rows[: TITLE_ROWS + 1] for cell in row.cells[1:]}
        plain = [row for row in rows if not row.is_comment or row.at(0) in named]
        for number, row in enumerate(rows[: TITLE_ROWS + 1]):
            above, below = rows[:number], [other for other in plain if other.line > row.line]
            sheet = _named(text, delimiter, row, below, findings)
            if sheet := sheet or (None if needs_names else _bare(delimiter, above, [row, *below])):
                return _graph(sheet, above, findings)
    return None


def read_oblong(text: str, findings: Findings) -> Graph | None:
    """Delays from some places to others, as from clients to regions. The table must say so."""
    for delimiter in DELIMITERS:
        rows = first_rows(text, delimiter)
        start = next((n for n, row in enumerate(rows) if any(map(is_quantity, row.cells[2:]))), 0)
        if not start:
            continue
        header, margin = (
            rows[start - 1],
            next(i for i, cell in enumerate(rows[start].cells) if cell),
        )
        said = " ".join([*(row.text for row in rows[: start - 1]), header.at(margin)])
        places = [cell for cell in header.cells[margin + 1 :] if cell]
        cells = rows[start].cells[margin + 1 :]
        words = [cell for cell in cells if not (is_quantity(cell) or cell.lower() in _NOTHING)]
        if (
            (looks_like_a_delay(said) or stated_delay(said)[0] or header.at(margin) == "ms")
            and len(set(places)) == len(places) > 1
            and not any(is_quantity(cell) or option_named(cell) for cell in places)
            and len(words) < len(places) / 2
        ):
            return _graph(_under(text, delimiter, header, margin, findings), rows, findings)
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
    return _under(text, delimiter, header, margin, findings)


def _under(text: str, delimiter: str, header: Row, margin: int, findings: Findings) -> Sheet:
    """The rows of places, less the empty columns on their left."""
    rows = sheet_under(text, delimiter, header, findings).rows
    rows = [replace(row, is_data=True) if row.at(0) in header.cells[1:] else row for row in rows]
    rows = uncommented(rows, lambda row: any(map(is_quantity, row.cells[1:])), findings)
    rows = [row for row in rows if not is_sum(row, findings)]
    rows = [row for row in rows if fits(row, header, delimiter, findings)]
    header, *rows = (Row(row.cells[margin:], row.line) for row in (header, *rows))
    return Sheet(delimiter, header, rows)


def _bare(delimiter: str, above: list[Row], rows: list[Row]) -> Sheet | None:
    """A square of numbers with next to 0 on its diagonal. The row above may name the nodes."""
    size = len(rows)
    if size < 2 or not all(len(row.cells) >= size and not any(row.cells[size:]) for row in rows):
        return None
    if not all(_ZERO.fullmatch(r.at(n)) for n, r in enumerate(rows)) and not _mirrored(rows):
        return None
    header = Row([str(n + 1) for n in range(len(rows))], rows[0].line)
    if as_wide := [row for row in above if len(list(filter(None, row.cells))) == len(rows)]:
        header = as_wide[-1]
        if as_wide != above[-1:] and any(map(is_quantity, header.cells)):  # the end of a list
            return None
    names = list(filter(None, header.cells))
    rows = [Row([name, *row.cells], row.line) for name, row in zip(names, rows, strict=True)]
    return Sheet(delimiter, Row(["", *names], header.line), rows)


def _mirrored(rows: list[Row]) -> bool:
    """Whether a square is much alike both ways, and small on its diagonal, as no list is."""

    def number(a: int, b: int) -> float:
        cell = rows[a].at(b)
        return 0.0 if cell.lower() in _NOTHING else max(0.0, float(cell.replace(",", ".")))

    sample = range(min(len(rows), 30))
    try:
        pairs = [sorted((number(a, b), number(b, a))) for a, b in combinations(sample, 2)]
        own = [number(a, a) for a in sample]
    except ValueError:
        return False
    alike = [high for low, high in pairs if 0 < high <= 1.5 * low]
    return len(alike) > 0.7 * sum(any(pair) for pair in pairs) and max(own) < median(alike) / 2


def _graph(sheet: Sheet, above: list[Row], findings: Findings) -> Graph:
    header = sheet.header
    title = " ".join(cell for row in above if row.line < header.line for cell in row.cells)
    columns = _columns(sheet, findings)
    rows = _rows(sheet, columns, findings)
    names = list(dict.fromkeys([*columns.values(), *rows]))
    findings.check_size(len(names), 0)
    cells = _cells(rows, columns, sheet.delimiter, findings)
    key = _meaning(header.at(0), title, all(map(has_unit, cells.values())), findings)
    lines = {name: row.line for name, row in rows.items()}
    edges = [
        Edge(
            a,
            b,
            {key: forward or backward},
            lines.get(a) or lines.get(b),
            {key: backward or forward},
        )
        for n, a in enumerate(columns.values())
        for b in names[n + 1 :]
        for forward, backward in [(cells.get((a, b), ""), cells.get((b, a), ""))]
        if forward or backward
    ]
    if not edges:
        findings.stop(header.line, "the matrix holds no delays. Fill it in.")
    vertices = [Vertex(name, line=header.line) for name in names]
    graph = Graph(findings, "delay matrix", vertices, edges, is_table=True)
    if beaten := _beaten(names, len(columns), edges, key):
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
        if rows.has(heading) or (has_numbers and heading.lower() not in _SUMMARIES):
            columns[i] = rows.find(heading) or heading
        else:
            ignored.append(heading or f"column {i + 1}")
    for name, count in Counter(columns.values()).items():
        if count > 1:
            have = f"are named {name}" if name else "have no name"
            findings.stop(sheet.header.line, f"{count} columns {have}. Give each its own place.")
    if ignored:
        findings.warn(f"these columns are ignored: {listing(ignored, most=8)}.")
    return columns


def _rows(sheet: Sheet, columns: dict[int, str], findings: Findings) -> dict[str, Row]:
    """Each row by its node. One with no column is a place of its own, unless it is misspelt."""
    known, rows = Names(list(columns.values())), {}
    have_rows = {known.find(row.at(0)) for row in sheet.rows}
    spare = {i: name for i, name in columns.items() if name not in have_rows}
    for row in sheet.rows:
        name = known.find(row.at(0))
        if not name and row.at(0).lower() in _SUMMARIES:
            findings.warn(f"{row.at(0)!r} is ignored.", row.line)
        elif not name and not _is_another_place(row, columns, spare):
            findings.error(row.line, known.complaint(row.at(0), "a column"))
        elif (name := name or row.at(0)) in rows:
            findings.error(row.line, f"the row of {name} is repeated. Keep one.")
        else:
            rows[name] = row
    for names, has, lacks in (
        ([name or "a column" for name in spare.values()], "column", "row"),
        ([name for name in rows if not known.has(name)], "row", "column"),
    ):
        if names:
            message = f"these have a {has}, but no {lacks}: {listing(names)}."
            findings.warn(message, sheet.header.line)
    return rows


def _is_another_place(row: Row, columns: dict[int, str], spare: dict[int, str]) -> bool:
    """A misspelt name has no delay to the column that it means."""
    blank = [name for i, name in spare.items() if row.at(i).lower() in _NOTHING]
    is_misspelt = 2 * len(spare) < len(columns) and (
        any(_ZERO.fullmatch(row.at(i)) for i in spare)
        or get_close_matches(row.at(0), blank, cutoff=0.8)
    )
    return bool(row.at(0)) and not is_misspelt and any(is_quantity(row.at(i)) for i in columns)


def _cells(
    rows: dict[str, Row], columns: dict[int, str], delimiter: str, findings: Findings
) -> dict[tuple[str, str], str]:
    """The values by row and column, where there is a link."""
    quantities = Quantities((row.at(i) for row in rows.values() for i in columns), delimiter)
    cells, zeros, loops = {}, set(), []
    for name, row in rows.items():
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
    (kind, unit), (title_kind, title_unit) = (
        stated_delay(corner),
        stated_delay(re.sub(r"\bUS\b", "", title)),
    )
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


def _beaten(
    names: list[str], columns: int, edges: list[Edge], key: str
) -> dict[tuple[str, str], None]:
    """The links that are longer than some path between their ends. Each starts at a column."""
    import numpy as np
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import shortest_path

    option, index = option_named(key), {name: n for n, name in enumerate(names)}
    assert option
    direct: Any = np.zeros((columns, len(names)))
    for edge in edges:
        texts = edge.attributes[key], (edge.backward or {})[key]
        try:
            length = sum(map(option.number, texts))
        except ValueError:  # reported when the link is read
            continue
        direct[index[edge.a], index[edge.b]] = length
    graph = csr_matrix(direct)
    graph.resize(len(names), len(names))
    starts = None if columns == len(names) else range(columns)
    longer = np.argwhere(direct > _SLACK * shortest_path(graph, directed=False, indices=starts))
    return dict.fromkeys((names[a], names[b]) for a, b in longer.tolist())
