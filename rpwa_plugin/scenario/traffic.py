"""A type's `arrivals` and `sizes`: a word, or a table of the user's."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

from rpwa_plugin.csv_text import cell_text, csv_text
from rpwa_plugin.scenario.demand_table import AP_HEADINGS
from rpwa_plugin.scenario.findings import Findings
from rpwa_plugin.scenario.model import Trace
from rpwa_plugin.scenario.names import Names, suggestion
from rpwa_plugin.scenario.section import Section
from rpwa_plugin.scenario.spreadsheet import (
    Numbers,
    Row,
    Sheet,
    find_header,
    fits,
    letters_of,
    read_sheet,
    uncommented,
)
from rpwa_plugin.scenario.text import locate
from rpwa_plugin.scenario.titles import warn_of_scale
from rpwa_plugin.scenario.units import has_unit, parse_time_ms
from rpwa_plugin.scenario.workbook import table_text
from rpwa_plugin.wording import choices, listing

_TIME = re.compile(r"(?:time|timestamp|t|at|sent|arrival|arrivaltime)(s|sec|seconds|ms|[uµμ]s|ns)?")
_SIZE_HEADINGS = ("cycles", "cyclesperrequest", "size")


def read_arrivals(section: Section, access_points: Collection[str] | None, folder: Path) -> Any:
    """A word, or a Trace. After an error, the default."""
    found = _word_or_table(section, ("poisson", "periodic"), folder, access_points or ())
    if isinstance(found, str):
        return found
    with section.findings.catching(section.error):
        return _trace(*found, Names(access_points)) or "poisson"
    return "poisson"


def read_sizes(section: Section, folder: Path) -> Any:
    """A word, or the cycles to draw from. After an error, the default."""
    found = _word_or_table(section, ("exponential", "constant"), folder, ())
    if isinstance(found, str):
        return found
    with section.findings.catching(section.error):
        return _sizes(*found) or "exponential"
    return "exponential"


def _word_or_table(
    section: Section, words: tuple[str, str], folder: Path, names: Collection[str]
) -> str | tuple[str, Findings]:
    value, findings = section.node.value, section.findings
    if isinstance(value, dict) and list(value) == ["table"]:  # as a run's folder keeps it
        inside = findings.about(f"{findings.source}, {section.path}")
        return section["table"].value(str) or "", inside
    if not section or (text := section.value(str)) is None:
        return words[0]
    if (word := text.strip().lower()) in words:
        return word
    path = locate(folder, text)
    if not path.suffix and not path.exists():
        hint = suggestion(word, words)
        section.error(f"{text!r} is not {choices([*words, 'a CSV file'])}. {hint}")
        return words[0]
    with findings.catching(section.error):
        key = section.path.rpartition(".")[2]
        return table_text(path, findings, key, _has_header, names)
    return words[0]


def _has_header(text: str) -> bool:
    return bool(find_header(text, lambda cells: len(_columns(cells))))


def _columns(cells: list[str]) -> dict[str, int]:
    found: dict[str, int] = {}
    for index, letters in reversed(list(enumerate(map(letters_of, cells)))):
        if _TIME.fullmatch(letters):
            found["time"] = index
        elif letters in AP_HEADINGS:
            found["ap"] = index
        elif letters in _SIZE_HEADINGS[:2]:
            found["cycles"] = index
    return found


def _rows(
    sheet: Sheet, findings: Findings, used: Collection[int], names: Names | None = None
) -> Iterator[Row]:
    """Less the comments. A row that starts with one of the `names` is none."""
    header = sheet.header
    if others := [header.at(i) or f"column {i + 1}" for i in sheet.used_columns() if i not in used]:
        findings.warn(f"these columns are ignored: {listing(others, most=8)}.")

    def is_whole(row: Row) -> bool:
        return all(map(row.at, used)) and any(re.match(r"#?\d", row.at(i)) for i in used)

    rows = [replace(r, is_data=True) if names and names.has(r.at(0)) else r for r in sheet.rows]
    rows = uncommented(rows, is_whole, findings)
    yield from (row for row in rows if fits(row, header, sheet.delimiter, findings))


def _trace(text: str, findings: Findings, names: Names) -> Trace | None:
    sheet = read_sheet(text, lambda cells: len(_columns(cells)), findings)
    columns = _columns(sheet.header.cells) if sheet else {}
    if sheet is None or not {"time", "ap"} <= columns.keys():
        line = sheet.header.line if sheet else 1
        findings.stop(line, "a trace starts with the header 'time,ap' or 'time,ap,cycles'. Add it.")
    rows = list(_rows(sheet, findings, columns.values(), names if columns["ap"] == 0 else None))
    numeric = [index for key, index in columns.items() if key != "ap"]
    numbers = Numbers((row.at(index) for row in rows for index in numeric), sheet.delimiter)
    heading = _TIME.fullmatch(letters_of(sheet.header.at(columns["time"])))
    unit_ms = parse_time_ms(f"1{((heading and heading[1]) or 's').replace('seconds', 's')}")
    requests = []
    for row in rows:
        try:
            cell = row.at(columns["ap"])
            if not (ap := names.find(cell_text(cell)) or names.find(cell)):
                raise ValueError(names.complaint(cell, "an access point"))
            size = _cycles(row.at(columns["cycles"]), numbers) if "cycles" in columns else 0.0
            requests.append((_time_ms(row.at(columns["time"]), unit_ms, numbers), ap, size))
        except ValueError as error:
            findings.error(row.line, str(error))
    if len(requests) < len(rows):
        return None
    if len({time_ms for time_ms, _, _ in requests}) < 2:
        message = "a trace needs requests at two different times or more, to have a rate. Add some."
        findings.stop(rows[-1].line if rows else sheet.header.line, message)
    times_ms, aps, cycles = zip(*sorted(requests, key=lambda request: request[0]), strict=True)
    if times_ms[0] > times_ms[-1] - times_ms[0]:  # the times of a clock, not of the run
        times_ms = tuple(time_ms - times_ms[0] for time_ms in times_ms)
    return Trace(times_ms, aps, cycles if "cycles" in columns else ())


def _time_ms(text: str, unit_ms: float, numbers: Numbers) -> float:
    if re.match(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
            return 1e3 * moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    try:
        if has_unit(text) and text[-1:].isalpha():
            return parse_time_ms(text.replace(",", "."))
        number = numbers.parse(text)
        return number if unit_ms == 1 else float(f"{unit_ms * number:.16g}")
    except ValueError as error:
        raise ValueError(f"time: {error}") from None


def _cycles(text: str, numbers: Numbers) -> float:
    try:
        if (cycles := numbers.parse(text)) < 1:
            raise ValueError(f"{text!r} is too small. Give 1 or more.")
    except ValueError as error:
        raise ValueError(f"cycles: {error}") from None
    return cycles


def _sizes(text: str, findings: Findings) -> tuple[float, ...]:
    def places(cells: list[str]) -> list[int]:
        letters = list(map(letters_of, cells))
        return [letters.index(heading) for heading in _SIZE_HEADINGS if heading in letters]

    def score(cells: list[str]) -> int:
        return len(places(cells))

    sheet = read_sheet(text, score, findings)
    if sheet is None and (bare := read_sheet(f"cycles\n{text}", score, findings)):
        rows = [Row(row.cells, row.line - 1) for row in bare.rows]
        sheet = Sheet(bare.delimiter, bare.header, rows)
    if sheet is None or not sheet.rows:
        findings.stop(1, "expected the header 'cycles', and under it a size on each line.")
    column = places(sheet.header.cells)[0]
    warn_of_scale(sheet.notes, findings)
    rows, sizes = list(_rows(sheet, findings, [column])), []
    numbers = Numbers((row.at(column) for row in rows), sheet.delimiter)
    for row in rows:
        try:
            sizes.append(_cycles(row.at(column), numbers))
        except ValueError as error:
            findings.error(row.line, str(error))
    if not rows:
        findings.error(sheet.header.line, "there are no sizes under the header. Add some.")
    return tuple(sizes)


def as_key(value: str | Trace | tuple[float, ...]) -> str | dict[str, str]:
    """What a scenario's file needs, to hold this with no other file."""
    if isinstance(value, str):
        return value
    if isinstance(value, Trace):
        columns = [value.times_ms, value.aps, *([value.cycles] if value.cycles else [])]
        header = ("time_ms", "ap", "cycles")[: len(columns)]
    else:
        columns, header = [value], ("cycles",)
    # With an exponent, no number can be taken for one with a thousands separator.
    exact = ([c if isinstance(c, str) else f"{c:.16e}" for c in column] for column in columns)
    return {"table": csv_text(header, zip(*exact, strict=True)).replace("\r\n", "\n")}
