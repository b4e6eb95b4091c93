"""A list of sites. Its rows may also be the sectors of masts, or the sessions of users."""

import re
from collections.abc import Iterable

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.formats.graph import Graph, Vertex
from rpwa_plugin.scenario.globe import Position, distance_km
from rpwa_plugin.scenario.names import plain_id
from rpwa_plugin.scenario.position_table import Layout, located_rows
from rpwa_plugin.scenario.spreadsheet import Row, letters_of
from rpwa_plugin.wording import counted, listing

_NAME_HEADINGS = (
    *("siteid", "id", "nodeid", "bsid", "stationid", "apid", "cellid"),
    *("site", "node", "ap", "accesspoint", "switch", "station", "basestation"),
    *("name", "sitename", "label"),
)
_OF_THE_ROW = {"sector": ("id", "cellid", "name", "label"), "session": ("id", "cellid")}
_PARTS = {  # what a row is, by the headings that show it
    "sector": re.compile(r"(cell|sector|antenna)(id|name|no)?|azimuth(deg|°)?|e?ci|cid|pci"),
    "session": re.compile(r"(user|session)(id)?|(start|end)(time)?|time(stamp)?"),
}
_A_TIME = re.compile(r"\d:\d\d|^\d{4}-\d\d-\d\d$")
_ONE_MAST_KM = 1.0  # OpenCelliD estimates each sector's position by itself

_Located = list[tuple[Row, Position]]


def read_sites(rows: Iterable[Row], layout: Layout, findings: Findings, kind: str) -> Graph:
    """`kind` is the name of the format."""
    located = list(located_rows(rows, layout, findings))
    if not located:
        findings.stop(layout.header.line, "there are no sites under the header. Add some.")
    layout.warn_of_columns(findings, "A list of sites gives only names and positions.")
    headings = list(map(letters_of, layout.header.cells))
    part = next((name for name, signs in _PARTS.items() if any(map(signs.fullmatch, headings))), "")
    column = identity = _name_column(located, layout)  # the latter tells sites at one place apart
    if part:
        identity = layout.column(h for h in _NAME_HEADINGS if h not in _OF_THE_ROW[part])
        if identity is not None and len({row.at(identity) for row, _ in located}) < len(located):
            column = identity
    masts: dict[tuple[str, ...], Position] = {}
    sites: dict[tuple[str, Position], Vertex] = {}
    for number, (row, at) in enumerate(located, 1):
        if part == "sector" and (mast := _mast(row, headings, identity)):
            first = masts.setdefault(mast, at)
            at = first if distance_km(first, at) < _ONE_MAST_KM else at
        key = "" if identity is None else plain_id(row.at(identity)), at
        if key not in sites:
            label = "" if column is None else plain_id(row.at(column))
            attributes = {"label": label, "lon": repr(at[0]), "lat": repr(at[1])}
            sites[key] = Vertex(str(number), attributes, row.line)
    if part and len(sites) < len(located):
        findings.warn(
            f"the {len(located)} rows are {part}s, and those at one place are one site: "
            f"{counted(len(sites), 'site')}. To keep them apart, name each in a column 'site'."
        )
    elif repeats := len(located) - len(sites):
        findings.warn(f"left out as repeats of an earlier site: {counted(repeats, 'row')}.")
    first_at: dict[Position, str] = {}
    if twins := [f"{a} and {b}" for b, at in sites if (a := first_at.setdefault(at, b)) != b]:
        findings.warn(
            "these share a position, but each is a site and may get a server: "
            f"{listing(twins, '; ')}. If they are one mast, give them one name."
        )
    return Graph(findings, kind, list(sites.values()), [], is_table=True)


def _name_column(located: _Located, layout: Layout) -> int | None:
    """By its heading, else the first that tells the rows apart and holds no times."""
    if (column := layout.column(_NAME_HEADINGS)) is not None:
        return column
    for i in range(min(layout.lat, layout.lon)):
        cells = {row.at(i) for row, _ in located}
        of_a_session = _PARTS["session"].fullmatch(letters_of(layout.header.at(i)))
        are_times = all(map(_A_TIME.search, cells))
        if len(cells) == len(located) and any(cells) and not (of_a_session or are_times):
            return i
    return None


def _mast(row: Row, headings: list[str], identity: int | None) -> tuple[str, ...]:
    """What a mast's sectors share: its name, or all but the last byte of LTE's cell number."""
    if identity is not None:
        return (row.at(identity),) if row.at(identity) else ()
    cells = dict(zip(headings, row.cells, strict=False))
    if cells.get("radio", "").upper() == "LTE" and re.fullmatch(r"\d{4,9}", cells.get("cell", "")):
        return cells.get("mcc", ""), cells.get("net", ""), str(int(cells["cell"]) // 256)
    return ()
