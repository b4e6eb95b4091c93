"""What a sweep varies and what it plots: all that its table and report need to know of its file."""

from collections.abc import Mapping
from dataclasses import dataclass

SEED, METHOD, TYPE = "seed", "method", "type"

# The numbers that can be plotted, each with what figures call it.
PLAN_MEASURES = {
    "cost": "cost",
    "lower_bound": "lower bound on cost",
    "admitted_percent": "admitted load (%)",
    "admitted_rps": "admitted load (requests/s)",
    "offered_rps": "offered load (requests/s)",
    "server_count": "servers",
    "app_count": "apps",
    "utilization_percent": "servers' CPU given to apps (%)",
    "solve_seconds": "time to plan (s)",
}
RUN_MEASURES = {"emulation_error_percent": "emulation error (%)"}
TYPE_MEASURES = {
    "predicted_ms": "predicted latency (ms)",
    "measured_ms": "measured latency (ms)",
    "mean_ms": "mean latency (ms)",
    "p95_ms": "95th percentile of latency (ms)",
    "p99_ms": "99th percentile of latency (ms)",
    "sent": "requests sent",
    "rejected": "requests rejected",
    "lost": "requests lost",
}
MEASURES = PLAN_MEASURES | RUN_MEASURES | TYPE_MEASURES

PLAN_COLUMNS = ("status", *PLAN_MEASURES)
RUN_COLUMNS = ("trusted", *RUN_MEASURES, "dilation_used")
TYPE_COLUMNS = (TYPE, "verdict", "deadline_ms", "percentile", "low_ms", "high_ms", *TYPE_MEASURES)
LAST_COLUMNS = ("message", "machine", "folder")
COLUMNS = ("point", *PLAN_COLUMNS, *RUN_COLUMNS, *TYPE_COLUMNS, *LAST_COLUMNS)


@dataclass(frozen=True)
class Plot:
    """Seeds are averaged. Every other axis but `x` and `panels` makes lines."""

    y: str
    x: str | None
    panels: str | None = None
    x_label: str | None = None
    y_label: str | None = None


@dataclass(frozen=True)
class Design:
    title: str
    description: str
    emulated: bool
    axes: Mapping[str, tuple[str, ...]]  # the labels of each axis's values
    plots: tuple[Plot, ...]

    @property
    def factors(self) -> list[str]:
        """The axes that tell results apart: all but the seed."""
        return [name for name in self.axes if name != SEED]
