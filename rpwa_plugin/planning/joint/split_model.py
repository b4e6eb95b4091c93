"""The exact model in which a load may go to several apps."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import constraint
from rpwa_plugin.planning.joint.arrays import NONE, ProblemArrays
from rpwa_plugin.planning.joint.bounds import TypeBound, least_shares
from rpwa_plugin.planning.joint.models import SiteModel
from rpwa_plugin.planning.problem import Instance, Solution

_NEGLIGIBLE = 1e-7  # of a load: the solver's rounding


class _Rings(NamedTuple):
    """One type's pairs of site and load within reach. At each site, the farthest load is first.

    The other fields are columns, one for each pair.
    """

    site: Ints
    load: Ints
    flow: Ints  # the part of the load that goes to the site
    apps: Ints  # there, whose farthest load is this far
    carried: Ints  # by those apps, in GHz
    cpu: Ints  # of those apps
    left: Ints  # what they and the farther ones carry beyond the loads that are this far or more


class SplitModel(SiteModel):
    """Apps that reach equally far are alike, so only their number matters."""

    def __init__(self, arrays: ProblemArrays, bounds: Sequence[TypeBound]) -> None:
        super().__init__(arrays, bounds)
        self.rings: list[_Rings] = []
        for loads in arrays.loads:
            number, site = arrays.reach(loads).nonzero()
            order = np.lexsort((-arrays.spare[loads[number], site], site))
            flow = self.program.columns(len(site), upper=1)
            apps = self.program.columns(len(site), integer=True)
            rest = self.program.columns((3, len(site)))
            self.rings.append(_Rings(site[order], loads[number[order]], flow, apps, *rest))
        self.build()

    @staticmethod
    def size(arrays: ProblemArrays) -> int:
        """How many pairs of load and site it has."""
        return int(arrays.reach(np.arange(len(arrays.size))).sum())

    @constraint("types")
    def all_load_is_shared(self, t: int) -> None:
        """Σ flow = 1 for each load, and flow ≤ open."""
        rings = self.rings[t]
        for load in self.arrays.loads[t]:
            self.program.row((1, rings.flow[rings.load == load]), lower=1, upper=1)
        self.program.rows((1, rings.flow), (-1, self.open[rings.site]), upper=0)

    @constraint("types")
    def ring_capacity(self, t: int) -> None:
        """carried + spare × apps ≤ cpu, and min_cpu × apps ≤ cpu ≤ max_cpu × apps, by ring."""
        rings, arrays, rows = self.rings[t], self.arrays, self.program.rows
        spare = arrays.spare[rings.load, rings.site]
        rows((1, rings.carried), (spare, rings.apps), (-1, rings.cpu), upper=0)
        rows((1, rings.cpu), (-arrays.min_ghz[t], rings.apps), lower=0)
        rows((1, rings.cpu), (-arrays.max_ghz[t], rings.apps), upper=0)

    @constraint("types")
    def within_reach(self, t: int) -> None:
        """left = the ring before's left + carried − size × flow ≥ 0: a load goes no nearer app."""
        rings = self.rings[t]
        follows = np.append(False, rings.site[1:] == rings.site[:-1])
        flow = -self.arrays.size[rings.load], rings.flow
        terms = (follows, np.roll(rings.left, 1)), (1, rings.carried), flow, (-1, rings.left)
        self.program.rows(*terms, lower=0, upper=0)

    @constraint("types")
    def ring_totals(self, t: int) -> None:
        """Σ apps and Σ cpu over a site's rings are the site's, and at least its least shares."""
        rings, counts, row = self.rings[t], self.counts, self.program.row
        least = least_shares(self.arrays, t)
        for site in range(self.arrays.sites):
            here = rings.site == site
            loads = rings.load[here] - self.arrays.loads[t][0]
            pairs = (rings.apps, counts.apps), (rings.cpu, counts.cpu)
            for (own, total), share in zip(pairs, least, strict=True):
                row((1, own[here]), (-1, total[site, t]), lower=0, upper=0)
                row((share[loads, site], rings.flow[here]), (-1, total[site, t]), upper=0)

    def solution(self, values: Floats) -> Solution:
        arrays, model = self.arrays, self._empty_layout(values).model
        servers = {
            arrays.site_names[site]: arrays.models[model[site]].name
            for site in np.flatnonzero(model != NONE)
        }
        return Solution(servers, [app for t in self.types for app in self._apps(t, values)])

    def _apps(self, t: int, values: Floats) -> Iterator[Instance]:
        """At each site, the loads fill the apps in turn, both from the farthest inwards."""
        arrays, rings, problem = self.arrays, self.rings[t], self.arrays.problem
        flow = values[rings.flow] * (values[rings.flow] > _NEGLIGIBLE)
        flow /= np.bincount(rings.load, flow)[rings.load]
        counts, name = values[rings.apps].round().astype(int), arrays.kinds[t].name
        for site in np.unique(rings.site[flow > 0]):
            here, where = rings.site == site, arrays.site_names[site]
            rooms = np.repeat(
                values[rings.carried[here]] / np.maximum(counts[here], 1), counts[here]
            )
            ends = np.concatenate([[0], rooms.cumsum()[:-1], [np.inf]])
            apps: list[dict[str, float]] = [{} for _ in rooms]
            start = 0.0
            for load, part in zip(
                rings.load[here & (flow > 0)], flow[here & (flow > 0)], strict=True
            ):
                size = part * arrays.size[load]
                taken = np.diff(np.clip(ends, start, start + size)) / size
                taken *= (taken * part > _NEGLIGIBLE) | (taken == taken.max())
                for app in np.flatnonzero(taken):
                    rps = arrays.offered_rps[load] * part * taken[app] / taken.sum()
                    apps[app][problem.scenario.places[arrays.ap[load]]] = float(rps)
                start += size
            for own in filter(None, apps):
                yield Instance(name, where, problem.cpu_needed_ghz(name, where, own), own)
