"""Demand as a CSV file: long (ap, type, rate), or wide (a row an access point, a column a type)."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.names import suggestion
from rpwa_plugin.scenario.spreadsheet import SUMS, Numbers, Row, fits, letters_of, read_sheet
from rpwa_plugin.scenario.text import read_text
from rpwa_plugin.wording import listing

Loads = dict[tuple[str, str], float]  # requests/s by (access point, type)

AP_HEADINGS = ("ap", "aps", "accesspoint", "accesspoints", "switch", "node", "site")
_HEADINGS = {  # by their letters alone
    "ap": AP_HEADINGS,
    "type": ("type", "apptype", "requesttype"),
    "rate": ("rate", "rps", "raterps", "ratereqs", "raterequestss", "rates", "demand"),
}


@dataclass(frozen=True, slots=True)
class _Cell:
    access_point: str
    type: str
    rate: str
    line: int


class Names:
    """Known names, found in any letter case that fits only one. Unknown where errors hide them."""

    def __init__(self, names: Collection[str] | None) -> None:
        self.names = names
        self._by_folded: dict[str, list[str]] = {}
        for name in names or ():
            self._by_folded.setdefault(_folded(name), []).append(name)

    def find(self, text: str) -> str | None:
        if self.names is None or text in self.names:
            return text
        alike = self._by_folded.get(_folded(text), [])
        return alike[0] if len(alike) == 1 else None

    def has(self, text: str) -> bool:
        return self.names is not None and self.find(text) is not None

    def complaint(self, text: str, what: str) -> str:
        if not text:
            return f"the cell for {what} is empty. Fill it in."
        if alike := self._by_folded.get(_folded(text)):
            return f"{text!r} could be any of {listing(alike, most=8)}. Match the letter case."
        return f"{text!r} is not {what}. {suggestion(text, self.names or ())}"


def read_demand_table(
    path: Path,
    access_points: Collection[str] | None,
    types: Collection[str] | None,
    findings: Findings,
) -> Loads:
    """The rates in a CSV file. The names are None where an earlier error hides them."""
    text = read_text(path, findings, [*(access_points or ()), *(types or ())])
    return _Table(text, Names(access_points), Names(types), findings.about(path)).loads()


class _Table:
    def __init__(self, text: str, access_points: Names, types: Names, findings: Findings) -> None:
        self._access_points = access_points
        self._types = types
        self._findings = findings
        sheet = read_sheet(text, self._header_score, findings)
        if sheet is None:
            message = "there is no header. Start with 'ap,type,rate', or 'ap' and the types' names."
            findings.stop(None, message)
        self._sheet = sheet

    def loads(self) -> Loads:
        columns = _columns(self._sheet.header.cells)
        cells = list(self._long(columns) if len(columns) == 3 else self._wide(columns))
        if not self._sheet.rows:
            message = "there are no rows under the header. Add some."
            self._findings.error(self._sheet.header.line, message)
        numbers = Numbers((cell.rate for cell in cells), self._sheet.delimiter)
        loads: Loads = {}
        lines: dict[tuple[str, str], int] = {}
        for cell in cells:
            load, about = (cell.access_point, cell.type), f"{cell.type} at {cell.access_point}"
            if load in lines:
                message = f"{about} is repeated from line {lines[load]}. Keep one."
                self._findings.error(cell.line, message)
                continue
            lines[load] = cell.line
            try:
                loads[load] = numbers.parse(cell.rate)
            except ValueError as error:
                self._findings.error(cell.line, f"{about}: {error}")
        return loads

    def _header_score(self, cells: list[str]) -> int:
        """How many cells a header would have. A title may name a type, but has only one cell."""
        columns = _columns(cells)
        if len(cells) < 2 or (not columns and self._access_points.has(cells[0])):
            return 0
        types = sum(map(self._types.has, cells[1:]))
        return len(columns) + types if types or "ap" in columns or len(columns) > 1 else 0

    def _long(self, columns: dict[str, int]) -> Iterator[_Cell]:
        self._warn_of_columns([i for i in self._sheet.used_columns() if i not in columns.values()])
        for access_point, row in self._rows(columns["ap"]):
            name = self._name(self._types, row.at(columns["type"]), "a type", row.line)
            if access_point and name:
                yield _Cell(access_point, name, row.at(columns["rate"]), row.line)

    def _wide(self, columns: dict[str, int]) -> Iterator[_Cell]:
        header, used = self._sheet.header, self._sheet.used_columns()
        if columns.keys() - {"ap"} and not any(map(self._types.has, header.cells)):
            missing = " and ".join(repr(key) for key in _HEADINGS if key not in columns)
            message = f"the header lacks {missing}. Name the columns 'ap', 'type' and 'rate'."
            self._findings.stop(header.line, message)
        first = columns.get("ap", used[0])
        row_numbers = [i for i in used if i < first and not header.at(i)]
        remarks = [i for i in used if i != first and (i in row_numbers or self._is_remark(i))]
        types = {
            index: name
            for index in used
            if index != first and index not in remarks
            if (name := self._name(self._types, header.at(index), "a type", header.line))
        }
        self._warn_of_columns(remarks)
        for access_point, row in self._rows(first):
            for index, name in types.items():
                if access_point and row.at(index):
                    yield _Cell(access_point, name, row.at(index), row.line)

    def _is_remark(self, column: int) -> bool:
        """Whether a column holds sums or words. One of numbers is more likely a misspelt type."""
        heading = self._sheet.header.at(column)
        if self._types.has(heading):
            return False
        cells = [row.at(column) for row in self._sheet.rows if row.at(column)]
        return _folded(heading) in SUMS or not any(re.match(r"[-+.]?\d", cell) for cell in cells)

    def _rows(self, column: int) -> Iterator[tuple[str | None, Row]]:
        for row in self._sheet.rows:
            text = row.at(column)
            if not self._access_points.has(text):
                if row.is_comment:
                    continue
                if _folded(text) in SUMS:
                    self._findings.warn(f"{text!r} is ignored.", row.line)
                    continue
            if fits(row, self._sheet.header, self._sheet.delimiter, self._findings):
                yield self._name(self._access_points, text, "an access point", row.line), row

    def _name(self, names: Names, text: str, what: str, line: int) -> str | None:
        if not (name := names.find(text)):
            self._findings.error(line, names.complaint(text, what))
        return name

    def _warn_of_columns(self, columns: list[int]) -> None:
        if headings := [self._sheet.header.at(i) or f"column {i + 1}" for i in columns]:
            self._findings.warn(f"these columns are ignored: {listing(headings, most=8)}.")


def _columns(cells: list[str]) -> dict[str, int]:
    """Where `ap`, `type` and `rate` stand, as far as they do."""
    letters = list(map(letters_of, cells))
    found = {
        key: [letters.index(w) for w in words if w in letters] for key, words in _HEADINGS.items()
    }
    return {key: indices[0] for key, indices in found.items() if indices}


def _folded(name: str) -> str:
    return " ".join(name.casefold().split())
