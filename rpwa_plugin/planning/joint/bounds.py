"""Bounds that hold for any plan: the apps and GHz that a type needs, and the load that fits."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.arrays import TINY, ProblemArrays, common_step
from rpwa_plugin.planning.packing import evenest_fills


@dataclass(frozen=True)
class TypeBound:
    """The fewest apps and the least CPU with which one type can carry `load_ghz`."""

    apps: int
    cpu_ghz: float
    load_ghz: float
    min_ghz: float  # of any app
    spare_ghz: float  # the least that any app keeps spare

    def with_apps(self, apps: int) -> "TypeBound":
        """The bound once it is known to take this many apps or more."""
        cpu_ghz = max(apps * self.min_ghz, self.load_ghz + apps * self.spare_ghz) - 1e-7
        return replace(self, apps=max(self.apps, apps), cpu_ghz=max(self.cpu_ghz, cpu_ghz))


def by_radius(
    arrays: ProblemArrays, kind: int, loads: Ints, sites: Ints, *, whole: bool = True
) -> tuple[Ints, Floats, Floats]:
    """[site, rank]: the loads, nearest first; their spare GHz; and the most load out to there."""
    sizes, spare = arrays.size[loads], np.ascontiguousarray(arrays.spare[loads].T[sites])
    order = spare.argsort(axis=1, kind="stable")
    spare = np.take_along_axis(spare, order, 1)
    room = arrays.max_ghz[kind] - spare + TINY
    whole &= not arrays.problem.split
    if whole and (step := common_step(sizes * arrays.rps_per_ghz[kind]) / arrays.rps_per_ghz[kind]):
        room = np.floor(room / step + 1e-6) * step  # whole loads add up to a multiple of it
    return order, spare, np.maximum(np.minimum(sizes[order].cumsum(axis=1), room), TINY / 1e6)


def least_shares(arrays: ProblemArrays, kind: int) -> tuple[Floats, Floats]:
    """[load, site]: the least part of an app, and the least GHz, that a load takes there.

    An app that reaches as far as the load carries no more than the loads within that radius, nor
    than max_cpu less the spare for that radius. The load is charged its part of the best such app.
    """
    loads = arrays.loads[kind]
    order, spare, fill = by_radius(arrays, kind, loads, np.arange(arrays.sites))
    per_ghz = np.maximum(fill + spare, arrays.min_ghz[kind]) / fill
    results = []
    for at_radius in (1 / fill, per_ghz):
        by_load = np.empty_like(spare)
        np.put_along_axis(by_load, order, np.minimum.accumulate(at_radius[:, ::-1], 1)[:, ::-1], 1)
        results.append(by_load.T * arrays.size[loads, None])
    return results[0], results[1]


def counting_bound(arrays: ProblemArrays, kind: int) -> TypeBound:
    """A type's bound from its loads' least shares, from bin packing, and from distance."""
    loads = arrays.loads[kind]
    sizes, spare_ghz = arrays.size[loads], float(arrays.spare[loads].min())
    part, cpu_ghz = (share.min(axis=1).sum() for share in least_shares(arrays, kind))
    room = arrays.max_ghz[kind] - spare_ghz + 2 * TINY

    def could_fit(apps: int) -> bool:
        return bool(evenest_fills(sizes, apps).max() <= room)

    apps = max(ceil(part - 1e-6), _far_apart(arrays.reach(loads)))
    if not arrays.problem.split and not could_fit(apps):
        apps = bisect_left(range(len(loads)), True, lo=apps, key=could_fit)
    bound = TypeBound(0, float(cpu_ghz) - 1e-7, sizes.sum(), arrays.min_ghz[kind], spare_ghz)
    return bound.with_apps(apps)


def _far_apart(reach: np.ndarray) -> int:
    """How many loads were found of which no two have a site in common."""
    taken, count = np.zeros(reach.shape[1], dtype=bool), 0
    for sites in reach[np.argsort(reach.sum(axis=1), kind="stable")]:
        if not (taken & sites).any():
            taken |= sites
            count += 1
    return count


class AdmissionBound:
    """Where not all load fits: no plan admits more than `most_rps`."""

    def __init__(self, arrays: ProblemArrays) -> None:
        self._arrays, sites = arrays, np.arange(arrays.sites)
        self._spare_ghz = np.array([arrays.spare[loads].min() for loads in arrays.loads])
        self._app_ghz = arrays.max_ghz - self._spare_ghz  # by type: the most load in one app
        for t, loads in enumerate(arrays.loads):
            if arrays.limit[t] < len(loads):
                self._app_ghz[t] = by_radius(arrays, t, loads, sites, whole=False)[2].max()
        load_ghz = np.minimum(np.bincount(arrays.kind, arrays.size), arrays.limit * self._app_ghz)
        self._type_rps = load_ghz * arrays.rps_per_ghz
        self.most_rps = 0.0  # the GHz on offer go to the types that admit most with them
        ghz = np.repeat(arrays.usable_ghz[:-1], arrays.stock)[::-1][: arrays.max_servers].sum()
        yields = arrays.rps_per_ghz * (1 - self._spare_ghz / arrays.max_ghz)
        for t in np.argsort(-yields):
            rps = min(self._type_rps[t], ghz * yields[t])
            ghz, self.most_rps = ghz - rps / yields[t], self.most_rps + float(rps)

    def type_bounds(self, admitted_rps: float) -> list[TypeBound]:
        """For any plan that admits this much: each type carries what the others cannot."""
        arrays, bounds = self._arrays, []
        own_rps = np.maximum(admitted_rps - (self._type_rps.sum() - self._type_rps), 0)
        for t, load_ghz in enumerate(own_rps / arrays.rps_per_ghz):
            bound = TypeBound(0, 0, load_ghz, arrays.min_ghz[t], self._spare_ghz[t])
            bounds.append(bound.with_apps(ceil(load_ghz / self._app_ghz[t] - 1e-6)))
        return bounds
