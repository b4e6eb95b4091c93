"""Bounds that hold for any plan: the apps and GHz that a type needs, and the load that fits."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import CoveringLp
from rpwa_plugin.planning.joint.arrays import TINY, ProblemArrays, common_step
from rpwa_plugin.planning.packing import evenest_fills
from rpwa_plugin.planning.problem import Budget

_ROUNDS = 80
_LEVELS = 20  # of price per GHz, at which the knapsacks are bounded
_SMOOTHING = 0.6  # the weight of the best prices so far, against the LP's, which swing
_NEAR_ENOUGH = 0.003
_PAIRS_PER_STEP = 250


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


def priced_bound(arrays: ProblemArrays, kind: int, bound: TypeBound, budget: Budget) -> TypeBound:
    """A bound that is no smaller, by column generation.

    Give each load a price. If no app, at any site, holds more than V in prices for each unit that
    it takes, then serving all loads takes at least Σ prices / V units. The unit is an app, or a
    GHz. This holds for any prices. Good ones are the duals of an LP that covers the loads with the
    apps seen so far.
    """
    groups = list(_groups(arrays.reach(arrays.loads[kind])))
    parts, ghzs = (share.min(axis=1) for share in least_shares(arrays, kind))

    def least(per_ghz: bool, prices: Floats, to_beat: float, budget: Budget) -> float:
        total = 0.0
        for i, (rows, sites) in enumerate(groups):
            apps = _Pricing(arrays, kind, arrays.loads[kind][rows], sites, per_ghz)
            own = budget.portion(1 / (len(groups) - i))
            total += _least(apps, prices[rows], to_beat if len(groups) == 1 else 0, own)
        return total

    bound = bound.with_apps(round(least(False, parts, bound.apps, budget.portion(0.6))))
    cpu_ghz = least(True, ghzs, bound.cpu_ghz, budget) - 1e-7
    return replace(bound, cpu_ghz=max(bound.cpu_ghz, cpu_ghz))


def _groups(reach: np.ndarray) -> Iterator[tuple[Ints, Ints]]:
    """Loads and the sites that reach them, in groups that have no site in common."""
    left = np.ones(len(reach), dtype=bool)
    while left.any():
        sites, rows = reach[left.argmax()], np.zeros(0, dtype=np.intp)
        while len(reached := np.flatnonzero(reach[:, sites].any(axis=1))) > len(rows):
            rows, sites = reached, reach[reached].any(axis=0)
        left[rows] = False
        yield rows, np.flatnonzero(sites)


class _Pricing:
    """The pricing problem: an app is a site, a radius, and a knapsack of the loads within it."""

    def __init__(
        self, arrays: ProblemArrays, kind: int, loads: Ints, sites: Ints, per_ghz: bool
    ) -> None:
        self.per_ghz, self._min_ghz, self._sizes = per_ghz, arrays.min_ghz[kind], arrays.size[loads]
        order, spare, fill = by_radius(arrays, kind, loads, sites)
        whole = spare + self._sizes[order] <= arrays.max_ghz[kind] + TINY
        width = np.flatnonzero(whole.any(axis=0))[-1] + 1
        self._order, self._spare = order[:, :width], spare[:, :width]  # [site, radius]
        self._fill = np.where(whole, fill, 0)[:, :width]
        self._within = np.where(whole, self._sizes[order], 0)[:, :width]
        self.pairs = self._order.size
        self.alone = self._units(self._sizes, arrays.spare[loads[:, None], sites].min(axis=1))

    def _units(self, fill: Floats, spare: Floats) -> Floats:
        return np.maximum(fill + spare, self._min_ghz) if self.per_ghz else np.ones_like(fill)

    def best(self, prices: Floats) -> tuple[float, Floats, Floats]:
        """V; and a good app for each site, as its part of each load and its units."""
        density = prices / self._sizes
        worth = self._worth_bounds(density)
        radius, sites = worth.argmax(axis=1)[:, None], np.arange(len(worth))[:, None]
        inside = np.arange(worth.shape[1]) <= radius
        dearest = np.argsort(np.where(inside, -density[self._order], 1), axis=1, kind="stable")
        loads = self._order[sites, dearest]
        fills = (self._within * inside)[sites, dearest].cumsum(axis=1)
        fills = np.minimum(fills, self._fill[sites, radius])
        taken = np.diff(fills, axis=1, prepend=0)
        units = self._units(fills, self._spare[sites, radius])
        last = ((taken * density[loads]).cumsum(axis=1) / units).argmax(axis=1)[:, None]
        parts = np.zeros((len(sites), len(prices)))
        parts[sites, loads] = taken / self._sizes[loads] * (np.arange(worth.shape[1]) <= last)
        return float(worth.max()), parts, units[sites, last].ravel()

    def _worth_bounds(self, density: Floats) -> Floats:
        """[site, radius]: a bound on an app's prices per unit, if its farthest load is that one.

        For any level θ, the prices of loads of size f in all are at most θ f plus what the loads
        in the radius have above θ. Per unit, that is largest when the app is full, or just at
        min_cpu.
        """
        fills = [self._fill]
        if self.per_ghz:
            fills.append(np.clip(self._min_ghz - self._spare, 0, self._fill))
        ends = [(fill, 1 / self._units(fill, self._spare)) for fill in fills]
        levels = np.quantile(density, np.linspace(0, 1, _LEVELS) ** 0.7)
        densities, least = density[self._order], np.full(self._fill.shape, np.inf)
        for level in np.unique(np.append(levels, 0)):
            above = (self._within * np.maximum(densities - level, 0)).cumsum(axis=1)
            most = np.max([(level * fill + above) * per_unit for fill, per_unit in ends], axis=0)
            np.minimum(least, most, out=least)
        return np.where(self._fill > 0, least, 0)


def _least(apps: _Pricing, prices: Floats, to_beat: float, budget: Budget) -> float:
    """A bound on the units. `prices` must have V ≤ 1."""

    def rounded(units: float) -> float:
        return units if apps.per_ghz else ceil(units - 1e-6)

    lp, best = CoveringLp(len(prices)), prices
    lp.add(np.eye(len(prices)), apps.alone)
    duals = 2 * apps.alone  # at which any app is worth adding
    for _ in range(_ROUNDS):
        if budget.spent:
            break
        budget.spend(3 + apps.pairs / _PAIRS_PER_STEP)
        most, parts, units = apps.best(prices)
        if prices.sum() > most * best.sum():
            best = prices / most
        useful = parts @ duals > units * (1 + 1e-6)
        if useful.any():
            lp.add(parts[useful], units[useful])
            if not (solved := lp.solve(budget)):
                break
            enough, duals = solved
            slack = 1 + _NEAR_ENOUGH * apps.per_ghz
            if rounded(enough) <= slack * max(to_beat, rounded(best.sum())):
                break
            prices = _SMOOTHING * best + (1 - _SMOOTHING) * duals
        elif prices is duals:
            break
        else:
            prices = duals
    return rounded(float(best.sum()))
