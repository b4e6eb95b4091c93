"""A run's summary as text for a terminal."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from rpwa_plugin.results.rows import MISSED, TOO_FEW

_MOST_LOAD_ROWS, _FEWEST_IN_A_PHASE = 24, 20
_HEADINGS = (
    *("type", "AP", "deadline", "predicted", "measured", "95% interval", "p95", "p99"),
    *("admitted", "rejected", "lost", "verdict"),
)
_LEFT_ALIGNED = {"type", "AP", "verdict"}


def results_text(summary: Mapping[str, Any]) -> str:
    return "\n".join(_lines(summary))


def _lines(summary: Mapping[str, Any]) -> Iterator[str]:
    loads = summary["loads"]
    shown = loads
    if len(loads) > _MOST_LOAD_ROWS:
        shown = [row for row in loads if row["verdict"] == MISSED][:_MOST_LOAD_ROWS]
    rows = []
    for total in summary["types"]:
        rows += [total, *(row for row in shown if row["type"] == total["type"])]
    yield "Latency in ms: the mean, or the percentile that the deadline names."
    yield from aligned([_HEADINGS, *map(_cells, rows)], _LEFT_ALIGNED)
    if len(shown) < len(loads):
        verdicts = Counter(row["verdict"] for row in loads).most_common()
        counts = ", ".join(f"{count} {verdict}" for verdict, count in verdicts)
        yield f"The {len(loads)} loads, each in summary.json: {counts}."
    yield ""
    if summary["events"] or summary["phases"]:
        yield from _changes(summary)
    if apps := summary["apps"]:
        used, throttled = (_range(apps, key) for key in ("used_percent", "throttled_percent"))
        yield f"Apps used {used} of their CPU quotas and were throttled {throttled} of the time."
    yield from (f"Note: {note}" for note in summary["notes"])
    error = summary["emulation_error_percent"]
    stated = "unknown" if error is None else f"{error:.2f}%"
    ending = "The run can be trusted." if summary["trusted"] else "DO NOT TRUST THIS RUN:"
    if summary["trusted"] and any(row["verdict"] == TOO_FEW for row in summary["types"]):
        ending = "The emulation can be trusted, but not the latencies marked 'too few'."
    yield f"Emulation error {stated} at dilation {summary['dilation']:g}. {ending}"
    yield from (f"- {warning}" for warning in summary["warnings"])


def _changes(summary: Mapping[str, Any]) -> Iterator[str]:
    rows = [("from", *(heading for heading in _HEADINGS if heading != "AP"))]
    phases = [phase for phase in summary["phases"] if _is_worth_a_row(phase["types"])]
    for phase in phases:
        for number, (name, _, *cells) in enumerate(map(_cells, phase["types"])):
            rows.append(("" if number else f"{phase['from_ms']:.0f}", name, *cells))
    if phases:
        yield from (
            "Between the changes (summary.json also has the briefest phases):",
            *aligned(rows, _LEFT_ALIGNED),
            "",
        )
    rows = [("at", "event", "detected", "recovered", "lost", "outcome")]
    for event in summary["events"]:
        times = (milliseconds(event[key]) for key in ("detect_ms", "recover_ms"))
        at = f"{event['at_ms']:.0f}"
        rows.append((at, event["text"], *times, str(event["lost"]), event["outcome"]))
    if summary["events"]:
        yield "Events, with the ms until each was detected and recovered from:"
        yield from (*aligned(rows, {"event", "outcome"}), "")


def _is_worth_a_row(types: Sequence[Mapping[str, Any]]) -> bool:
    return any(row["sent"] >= _FEWEST_IN_A_PHASE or row["verdict"] == MISSED for row in types)


def _range(apps: Sequence[Mapping[str, Any]], key: str) -> str:
    low, high = (f"{pick(app[key] for app in apps):.0f}" for pick in (min, max))
    return f"{low}%" if low == high else f"{low} to {high}%"


def milliseconds(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.{3 if value < 1 else 2 if value < 100 else 0}f}"


def interval_text(low: float | None, high: float | None) -> str:
    if low is None:
        return "-"
    return f"{milliseconds(low)} to {milliseconds(high)}" if high else f"above {milliseconds(low)}"


def _cells(row: Mapping[str, Any]) -> tuple[str, ...]:
    on = f"p{row['percentile']:g} " if row["percentile"] else ""
    whole_type = row["ap"] is None
    return (
        row["type"] if whole_type else "",
        "all" if whole_type else row["ap"],
        f"{on}{row['deadline_ms']:g}",
        milliseconds(row["predicted_ms"]),
        milliseconds(row["measured_ms"]),
        interval_text(row["low_ms"], row["high_ms"]),
        milliseconds(row["p95_ms"]),
        milliseconds(row["p99_ms"]),
        *(str(row[key]) for key in ("admitted", "rejected", "lost", "verdict")),
    )


def aligned(rows: Sequence[Sequence[str]], left: set[str]) -> Iterator[str]:
    """Rows under their headings, in columns. No figure is cut short to fit a narrow terminal."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        cells = zip(rows[0], row, gaps, strict=True)
        yield "  ".join(c + gap if head in left else gap + c for head, c, gap in cells).rstrip()
