"""A plan: which servers to buy, which apps they run, and which app serves which load."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Server:
    site: str
    model: str
    cpu_ghz: float


@dataclass(frozen=True)
class App:
    name: str
    type: str
    site: str
    cpu_ghz: float


@dataclass(frozen=True)
class Assignment:
    """One load. If it is turned away whole, `app` and `predicted_ms` are None."""

    ap: str
    type: str
    app: str | None
    offered_rps: float
    admitted_rps: float
    predicted_ms: float | None  # what the deadline is on: the mean, or the type's percentile


@dataclass(frozen=True)
class Plan:
    method: str
    status: Literal["optimal", "feasible"]
    cost: float
    lower_bound: float | None
    admitted_fraction: float
    solve_seconds: float
    servers: tuple[Server, ...]
    apps: tuple[App, ...]
    assignments: tuple[Assignment, ...]  # one for every load of the scenario
    notes: tuple[str, ...] = ()  # why load is turned away, and what would help
    headroom_percent: float = 0.0  # status and lower_bound are for this much more load
