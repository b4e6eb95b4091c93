"""Every request of a run over time, with the events and what was done about them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rpwa_plugin.report.charts import DEADLINE, WIDTH_IN
from rpwa_plugin.report.figures import COLOURS, GREY, INK, legend, new_figure, shortened
from rpwa_plugin.report.run_folder import Request, Run, Summary

_MOST_VECTOR_MARKS = 1500  # more are drawn as an image, which keeps the files small
_MOST_WINDOWS, _FEWEST_IN_WINDOW = 60, 12
_UNANSWERED = (("lost", "x", COLOURS[1], 1.0), ("rejected", "|", GREY, 0.94))
_REACTIONS = {"detected": "v", "rerouted": ">", "replanned": "s", "fault": "X"}
_NUMBER = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": INK, "linewidth": 0.8}


def timeline_figure(run: Run) -> Figure | None:
    rows = [row for row in run.summary.types if run.requests[row.type]]
    if not rows:
        return None
    summary = run.summary
    end_ms = max(request.sent_ms for row in rows for request in run.requests[row.type])
    changes = _changes(summary)
    heights = [0.2 + 0.17 * len(changes)] * bool(changes) + [max(1.5, 2.6 / len(rows))] * len(rows)
    with new_figure(WIDTH_IN, 0.8 + sum(heights) + 0.25 * len(rows)) as figure:
        panels = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
        entries: dict[str, Artist] = {}
        for axes, row in zip(panels[-len(rows) :, 0], rows, strict=True):
            entries |= _requests(axes, run.requests[row.type], end_ms)
            entries["deadline"] = axes.axhline(row.deadline_ms, **DEADLINE)
            axes.set(ylim=(0, 1.12 * axes.get_ylim()[1]), ylabel="latency (ms)")
            axes.set_title(shortened(row.type))
            for event in summary.events:
                entries["event"] = axes.axvline(event.at_ms, color=INK, linewidth=0.8)
        if changes:
            _strip(panels[0, 0], changes)
        panels[-1, 0].set_xlim(left=0)
        panels[-1, 0].set_xlabel("time of sending (model ms)")
        legend(
            figure, [(artist, text) for text, artist in entries.items()], ncols=6, markerscale=1.5
        )
    return figure


def _changes(summary: Summary) -> dict[str, list[float]]:
    """The times of each kind of change."""
    times = {"event": [event.at_ms for event in summary.events]}
    times |= {kind: [m.at_ms for m in summary.timeline if m.kind == kind] for kind in _REACTIONS}
    return {kind: times_ms for kind, times_ms in times.items() if times_ms}


def _strip(axes: Axes, changes: dict[str, list[float]]) -> None:
    for line, (kind, times_ms) in enumerate(changes.items()):
        axes.plot(times_ms, [line] * len(times_ms), _REACTIONS.get(kind, "."), color=INK)
    for number, at_ms in enumerate(changes.get("event", ()), 1):
        axes.text(at_ms, 0, str(number), ha="center", va="center", size=7, bbox=_NUMBER)
    axes.set_yticks(range(len(changes)), list(changes))
    axes.set_ylim(len(changes) - 0.4, -0.7)


def _requests(axes: Axes, requests: Sequence[Request], end_ms: float) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    many = len(requests) > _MOST_VECTOR_MARKS
    marks: dict[str, Any] = {"linestyle": "", "rasterized": many}
    if answered := [(r.sent_ms, r.latency_ms) for r in requests if r.latency_ms]:
        sent_ms, latency_ms = np.array(answered).T
        dots: dict[str, Any] = {"marker": "o", "ms": 1.5 if many else 2.8, "mew": 0, **marks}
        (entries["answered"],) = axes.plot(sent_ms, latency_ms, color=COLOURS[5], **dots)
        if (windows := min(len(answered) // _FEWEST_IN_WINDOW, _MOST_WINDOWS)) > 1:
            counts, edges = np.histogram(sent_ms, windows, (0, end_ms))
            sums, _ = np.histogram(sent_ms, edges, weights=latency_ms)
            means = sums / np.where(counts, counts, np.nan)
            entries["mean"] = axes.stairs(means, edges, baseline=None, color=COLOURS[0], lw=1.6)
    for outcome, marker, colour, height in _UNANSWERED:
        if times_ms := [request.sent_ms for request in requests if request.outcome == outcome]:
            (entries[outcome],) = axes.plot(
                times_ms,
                [height - 0.04] * len(times_ms),
                transform=axes.get_xaxis_transform(),
                marker=marker,
                color=colour,
                **marks,
            )
    return entries
