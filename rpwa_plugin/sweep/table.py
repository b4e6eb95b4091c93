"""A sweep's results as rows, and their means over seeds."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import floor, inf, log10, sqrt
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from rpwa_plugin.csv_text import csv_text
from rpwa_plugin.simulation.long_run import MISSED, TOO_CLOSE
from rpwa_plugin.sweep import model
from rpwa_plugin.sweep.folder import POINTS, outcome_of, read_index
from rpwa_plugin.sweep.model import LONG_RUN_MS, LONG_RUN_VERDICT, PENDING, Design

Row = Mapping[str, Any]

_WORD_HEADINGS = {LONG_RUN_VERDICT: "long-run verdict (simulated)"}


@dataclass(frozen=True)
class Table:
    design: Design
    rpwa_version: str
    points: Sequence[Row]
    rows: Sequence[Row]  # the points, but an emulated or simulated one has a row for each type

    def csv(self) -> str:
        results = model.MODE_COLUMNS[self.design.mode]
        header = ["point", *self.design.axes, *results, *model.LAST_COLUMNS]
        return csv_text(header, ([row.get(column) for column in header] for row in self.rows))

    @property
    def statuses(self) -> Counter[str]:
        return Counter(point["status"] for point in self.points)

    @property
    def untrusted(self) -> list[Row]:
        return [point for point in self.points if point.get("trusted") is False]

    @property
    def has_long_run(self) -> bool:
        return any(LONG_RUN_MS in row for row in self.rows)

    @property
    def missed_in_long_run(self) -> list[Row]:
        """The points at which some type misses its deadline in the long run."""
        missed = {row["point"] for row in self.rows if row.get(LONG_RUN_VERDICT) == MISSED}
        return [point for point in self.points if point["point"] in missed]

    def by_type(self) -> list[Row]:
        """The rows, where a point without results counts against every type."""
        types = dict.fromkeys(row[model.TYPE] for row in self.rows if model.TYPE in row)
        return [
            {**row, model.TYPE: name}
            for row in self.rows
            for name in ([row[model.TYPE]] if model.TYPE in row else types or ["all"])
        ]


def read_table(folder: Path) -> Table:
    """The results in a sweep's folder, finished or not."""
    index = read_index(folder)
    points, rows = [], []
    for number, entry in enumerate(index.points, 1):
        outcome = outcome_of(folder, entry)
        point = {"point": number, **entry.labels, **outcome.cells}
        if entry.key and point["status"] != PENDING:
            point["folder"] = f"{POINTS}/{entry.key}"
        points.append(point)
        rows += [{**point, **cells} for cells in outcome.types] or [point]
    return Table(index.design, index.rpwa_version, points, rows)


def grouped(rows: Iterable[Row], columns: Sequence[str]) -> dict[tuple[str, ...], list[Row]]:
    """The rows by their values in these columns."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[column] for column in columns)].append(row)
    return dict(groups)


@dataclass(frozen=True)
class Estimate:
    mean: float  # infinite if a seed's queue grows without end
    margin: float | None  # half the width of the 95% interval; None for a single value
    doubtful: bool  # a seed has no value, or a run is not to be trusted

    def __str__(self) -> str:
        margin = f" ± {_number(self.margin, 2)}" if self.margin else ""
        mean = "no limit" if self.mean == inf else _number(self.mean, 4)
        return f"{mean}{margin}{' †' if self.doubtful else ''}"


def estimate(rows: Sequence[Row], measure: str) -> Estimate | None:
    """The mean over rows that differ in their seed alone, with Student's t interval."""
    values = [value for row in rows if (value := _value(row, measure)) is not None]
    if not values:
        return None
    doubtful = len(values) < len(rows) or any(row.get("trusted") is False for row in rows)
    if len(values) == 1 or inf in values:
        return Estimate(max(values), None, doubtful)
    from scipy.special import stdtrit

    margin = float(stdtrit(len(values) - 1, 0.975)) * stdev(values) / sqrt(len(values))
    mean = fmean(values)
    return Estimate(mean, margin if margin > 1e-9 * abs(mean) else 0.0, doubtful)


def _value(row: Row, measure: str) -> float | None:
    """A long run that is judged but has no figure has no limit. A mean must not leave it out."""
    judged = measure == LONG_RUN_MS and row.get(LONG_RUN_VERDICT) in (MISSED, TOO_CLOSE)
    return inf if judged and row.get(measure) is None else row.get(measure)


def _number(value: float, digits: int) -> str:
    decimals = max(0, digits - 1 - floor(log10(abs(value)))) if value else 0
    text = f"{value:.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text


def summary(table: Table) -> tuple[list[str], list[list[str]], list[str]]:
    """A line for each combination but the seed: headings, lines, and the headings of words."""
    design = table.design
    measures = ["cost", "admitted_percent", *(plot.y for plot in design.plots)]
    factors, words, rows = design.factors, ["status"], table.points
    if design.mode != model.PLAN:
        factors, rows = [*factors, model.TYPE], table.by_type()
        words += ["verdict", LONG_RUN_VERDICT]
        measures += ["predicted_ms", "measured_ms", LONG_RUN_MS]
    shown = set(model.MODE_COLUMNS[design.mode])
    if not table.has_long_run:
        shown -= set(model.LONG_RUN_COLUMNS)
    words = [word for word in words if word in shown]
    measures = [measure for measure in dict.fromkeys(measures) if measure in shown]
    lines = [
        [
            *labels,
            *(_tally(group, column) for column in words),
            *(str(estimate(group, measure) or "–") for measure in measures),
        ]
        for labels, group in grouped(rows, factors).items()
    ]
    left = [*factors, *(_WORD_HEADINGS.get(word, word) for word in words)]
    return [*left, *(model.MEASURES[measure] for measure in measures)], lines, left


def _tally(rows: Sequence[Row], column: str) -> str:
    counts = Counter(row[column] for row in rows if column in row)
    return ", ".join(word if len(rows) == 1 else f"{n} {word}" for word, n in counts.items())
