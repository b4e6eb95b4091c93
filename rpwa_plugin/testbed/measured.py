"""The network as it was measured, in model time."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

import numpy as np
from numpy.typing import NDArray

from rpwa_plugin.planning.plan import Plan
from rpwa_plugin.scenario.model import Link


@dataclass(frozen=True)
class Delays:
    links: tuple[Link, ...]  # as declared
    measured_ms: tuple[float | None, ...]  # one way, for each link; None if it didn't answer
    access_points: tuple[str, ...]
    paths: Mapping[tuple[str, str], tuple[int, ...]]  # the links of each route, by index

    def path_ms(self, source: str, target: str) -> float:
        """The measured one-way delay of the route between two access points; inf if none."""
        if (source, target) not in self.paths:
            return inf
        return sum((self.measured_ms[index] or 0.0 for index in self.paths[source, target]), 0.0)

    def matrix(self) -> NDArray[np.float64]:
        """`path_ms` for every pair, as the planner takes it."""
        aps = self.access_points
        return np.array([[self.path_ms(a, b) for b in aps] for a in aps])

    def paths_of(self, plan: Plan) -> dict[tuple[str, str], tuple[int, ...]]:
        """The links that each load crosses, if it has an app and a route to it."""
        sites = {app.name: app.site for app in plan.apps}
        ends = {(x.ap, x.type): (x.ap, sites[x.app]) for x in plan.assignments if x.app}
        return {load: self.paths[pair] for load, pair in ends.items() if pair in self.paths}

    def dead_links(self) -> list[Link]:
        return [link for link, ms in zip(self.links, self.measured_ms, strict=True) if ms is None]
