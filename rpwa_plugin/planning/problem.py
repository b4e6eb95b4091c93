"""What a planning method is given, and what it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Problem:
    """A scenario with its path delays, and the limits of one solve."""

    scenario: Scenario
    delays_ms: Floats  # one way, [access point, site], in the order of scenario.access_points
    seed: int = 0
    budget: Budget = field(default_factory=Budget)

    @cached_property
    def index(self) -> Mapping[str, int]:
        """Each access point's row and column in `delays_ms`."""
        return {ap: i for i, ap in enumerate(self.scenario.access_points)}

    def delay_ms(self, ap: str, site: str) -> float:
        return float(self.delays_ms[self.index[ap], self.index[site]])

    def rates_rps(self, type_name: str) -> Floats:
        """The offered rate of one type at each access point."""
        demand = self.scenario.demand_rps
        return np.array([demand.get((ap, type_name), 0.0) for ap in self.index], dtype=float)

    def cpu_needed_ghz(self, type_name: str, site: str, admitted_rps: Mapping[str, float]) -> float:
        """The least CPU with which one app at `site` serves these rates, by access point, in time.

        It is at least the type's min_cpu. It may be above its max_cpu, or inf.
        """
        kind = self.scenario.types[type_name]
        farthest_ms = max((self.delay_ms(ap, site) for ap in admitted_rps), default=0.0)
        queue_ms = kind.deadline_ms - 2 * farthest_ms
        if queue_ms <= 0:
            return np.inf
        service_rps = sum(admitted_rps.values()) + 1e3 * kind.tail_factor / queue_ms
        return max(kind.min_cpu_ghz, service_rps / kind.service_rps(1))


@dataclass(frozen=True)
class Instance:
    """One app, and the rate that it admits from each of its access points."""

    type: str
    site: str
    cpu_ghz: float
    admitted_rps: Mapping[str, float]


@dataclass(frozen=True)
class Solution:
    """A method's decisions. Loads that no app lists are turned away."""

    servers: Mapping[str, str]  # site: model
    apps: Sequence[Instance]
    optimal: bool = False  # proved, for the method's own problem
    lower_bound: float | None = None  # proved, on the cost of any plan that admits all load
    notes: Sequence[str] = ()

    @property
    def admitted_rps(self) -> float:
        return sum(sum(app.admitted_rps.values()) for app in self.apps)

    def cost(self, scenario: Scenario) -> float:
        return sum(scenario.server_cost(site, model) for site, model in self.servers.items())
