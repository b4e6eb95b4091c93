"""A scenario as every later stage sees it: resolved, valid and immutable.

All times are model time.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import log
from pathlib import Path
from typing import Literal

from rpwa_plugin.scenario.events import Event

Load = tuple[str, str]  # the requests of one type from one access point: (access point, type)


@dataclass(frozen=True)
class Link:
    """A link between two switches, alike in both directions. Links may be parallel."""

    a: str
    b: str
    delay_ms: float  # one way
    bandwidth_mbps: float | None = None
    loss_percent: float = 0.0
    jitter_ms: float = 0.0  # the delay is uniform within plus or minus this


@dataclass(frozen=True)
class Topology:
    """Switches under the user's own names, and the links between them."""

    switches: tuple[str, ...]
    links: tuple[Link, ...]
    hosts: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # host: its switches
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # (lon, lat)


@dataclass(frozen=True)
class Service:
    """A user's own program, run in place of the built-in app."""

    command: tuple[str, ...]
    port: int
    protocol: Literal["tcp", "udp", "http"]  # http is tcp that the load generator can measure
    directory: Path  # where the command starts
    path: str = "/"  # what the load generator asks an http service for


@dataclass(frozen=True)
class AppType:
    name: str
    deadline_ms: float
    cycles_per_request: float
    min_cpu_ghz: float
    max_cpu_ghz: float
    percentile: float | None = None  # None: the deadline is on the mean
    max_instances: int | None = None  # None: no limit
    service: Service | None = None  # None: the built-in app

    @property
    def tail_factor(self) -> float:
        """The M/M/1 response time that the deadline is on, as a multiple of the mean."""
        return 1.0 if self.percentile is None else -log(1 - self.percentile / 100)

    def service_rps(self, cpu_ghz: float) -> float:
        """Requests a second that an app with this much CPU finishes while it is busy."""
        return cpu_ghz * 1e9 / self.cycles_per_request


@dataclass(frozen=True)
class ServerModel:
    name: str
    cpu_ghz: float
    count: int | None = None  # None: no limit


@dataclass(frozen=True)
class Scenario:
    topology: Topology
    access_points: tuple[str, ...]
    types: Mapping[str, AppType]
    demand_rps: Mapping[Load, float]  # positive rates only
    servers: Mapping[str, ServerModel]
    cost_per_ghz: float
    site_cost: Mapping[str, float]  # for every access point
    source: str = field(default="scenario", compare=False)  # what messages call it
    warnings: tuple[str, ...] = field(default=(), compare=False)
    events: tuple[Event, ...] = ()  # by time; planning ignores them

    def server_cost(self, site: str, model: str) -> float:
        return self.site_cost[site] + self.cost_per_ghz * self.servers[model].cpu_ghz
