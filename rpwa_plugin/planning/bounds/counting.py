"""Bounds from counting: the apps and GHz that a type needs, and the load that fits."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.catalogue import common_step
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.packing import evenest_fills

_MAX_SORTED = 4_000_000  # pairs of load and site, of all types, up to which distance is counted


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


def _room(arrays: ProblemArrays, t: int, spare: Floats, *, whole: bool = True) -> Floats:
    """The most load in an app that keeps this spare. Whole loads add up to a multiple of a step."""
    room, rate = arrays.max_ghz[t] - spare + TINY, arrays.rps_per_ghz[t]
    step = common_step(arrays.size[arrays.loads[t]] * rate) / rate
    whole &= not arrays.problem.split
    return np.floor(room / step + 1e-6) * step if step and whole else room


def _by_radius(arrays: ProblemArrays, t: int, *, whole: bool = True) -> tuple[Ints, Floats, Floats]:
    """[site, rank]: the loads, nearest first; their spare GHz; and the most load out to there."""
    spare = np.ascontiguousarray(arrays.spare(arrays.loads[t]).T)
    order = spare.argsort(axis=1)
    spare = np.take_along_axis(spare, order, 1)
    within = arrays.size[arrays.loads[t]][order].cumsum(axis=1)
    return order, spare, np.clip(_room(arrays, t, spare, whole=whole), 1e-100, within)


def least_shares(arrays: ProblemArrays, t: int) -> tuple[Floats, Floats]:
    """[load, site]: the least part of an app, and the least GHz, that a load takes there.

    An app that reaches as far as the load carries no more than the loads within that radius, nor
    than max_cpu less the spare for that radius. The load is charged its part of the best such app.
    """
    order, spare, fill = _by_radius(arrays, t)
    per_ghz = np.maximum(fill + spare, arrays.min_ghz[t]) / fill
    results = []
    for at_radius in (1 / fill, per_ghz):
        by_load = np.empty_like(spare)
        np.put_along_axis(by_load, order, np.minimum.accumulate(at_radius[:, ::-1], 1)[:, ::-1], 1)
        results.append(by_load.T * arrays.size[arrays.loads[t], None])
    return results[0], results[1]


def counting_bound(arrays: ProblemArrays, t: int) -> TypeBound:
    """A type's bound from its loads' least shares, from bin packing, and from distance.

    On a large network each load is taken to fill an app at its nearest site.
    """
    if not len(loads := arrays.loads[t]):
        return TypeBound(0, 0, 0, arrays.min_ghz[t], 0)
    sizes, spare = arrays.size[loads], arrays.least_spare[loads]
    if len(arrays.size) * arrays.sites <= _MAX_SORTED:
        part, cpu_ghz = (share.min(axis=1).sum() for share in least_shares(arrays, t))
        apps = max(ceil(part - 1e-6), _far_apart(arrays.reach(loads)))
    else:
        apps = ceil((sizes / _room(arrays, t, spare)).sum() - 1e-6)
        cpu_ghz = sizes @ (arrays.max_ghz[t] / (arrays.max_ghz[t] - spare))

    def could_fit(apps: int) -> bool:
        return bool(evenest_fills(sizes, apps).max() <= arrays.max_ghz[t] - spare.min() + 2 * TINY)

    if not arrays.problem.split and not could_fit(apps := max(apps, 1)):
        apps = bisect_left(range(len(loads)), True, lo=apps, key=could_fit)
    bound = TypeBound(0, float(cpu_ghz) - 1e-7, sizes.sum(), arrays.min_ghz[t], float(spare.min()))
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
        self._arrays, catalogue, failures = arrays, arrays.catalogue, arrays.problem.survive
        self._spare_ghz = np.array([arrays.least_spare[k].min(initial=1e9) for k in arrays.loads])
        self._app_ghz = np.maximum(arrays.max_ghz - self._spare_ghz, TINY)  # the most load in one
        apps = arrays.max_instances.copy()
        for t, loads in enumerate(arrays.loads):
            on_a_server = arrays.most_on_a_server(np.arange(len(apps)) == t)
            apps[t] = min(apps[t], catalogue.most_of(on_a_server, failures))
            if apps[t] < len(loads) and len(loads) * arrays.sites <= _MAX_SORTED / len(apps):
                self._app_ghz[t] = _by_radius(arrays, t, whole=False)[2].max()
        load_ghz = np.bincount(arrays.type, arrays.size, len(apps)).clip(0, apps * self._app_ghz)
        self._type_rps = load_ghz * arrays.rps_per_ghz
        self.most_rps = 0.0  # the GHz on offer go to the types that admit most with them
        ghz = catalogue.most_of(arrays.usable_ghz, failures)
        yields = arrays.rps_per_ghz * np.maximum(1 - self._spare_ghz / arrays.max_ghz, 1e-300)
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
