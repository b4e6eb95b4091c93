"""CSV in which users' text stays text: a spreadsheet must not take a name for a formula."""

import csv
import io
from collections.abc import Iterable, Sequence

_GUARDED = ("=", "+", "-", "@", "\t", "\r", "'")


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """None becomes an empty cell. Text that could start a formula gets a leading apostrophe."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_GUARDED) else value
    return f"{value:.12g}" if isinstance(value, float) else value


def cell_text(cell: str) -> str:
    """The text that was written to this cell."""
    return cell.removeprefix("'")
