"""Tighter needs for one type, by column generation.

Give each load a price. If no app, at any site, holds more than V in prices for each unit that it
takes, then serving all loads takes at least Σ prices / V units. The unit is an app, or a GHz.
This holds for any prices. Good ones are the duals of an LP that covers the loads with the apps
seen so far.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import ceil

import numpy as np

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import CoveringLp
from rpwa_plugin.planning.joint.needs import Need, by_radius, shares
from rpwa_plugin.planning.joint.tables import TINY, Tables

_ROUNDS = 80
_LEVELS = 20  # of price per GHz, at which the knapsacks are bounded
_SMOOTHING = 0.6  # the weight of the best prices so far, against the LP's, which swing
_NEAR_ENOUGH = 0.003
_PAIRS_PER_STEP = 250


def tightened(tables: Tables, kind: int, need: Need, budget: Budget) -> Need:
    """A need that is no smaller."""
    groups = list(_groups(tables.reach(tables.loads[kind])))
    parts, ghzs = (share.min(axis=1) for share in shares(tables, kind))

    def least(per_ghz: bool, prices: Floats, to_beat: float, budget: Budget) -> float:
        total = 0.0
        for i, (rows, sites) in enumerate(groups):
            apps = _Apps(tables, kind, tables.loads[kind][rows], sites, per_ghz)
            own = budget.portion(1 / (len(groups) - i))
            total += _least(apps, prices[rows], to_beat if len(groups) == 1 else 0, own)
        return total

    need = need.with_apps(round(least(False, parts, need.apps, budget.portion(0.6))))
    cpu_ghz = least(True, ghzs, need.cpu_ghz, budget) - 1e-7
    return replace(need, cpu_ghz=max(need.cpu_ghz, cpu_ghz))


def _groups(reach: np.ndarray) -> Iterator[tuple[Ints, Ints]]:
    """Loads and the sites that reach them, in groups that have no site in common."""
    left = np.ones(len(reach), dtype=bool)
    while left.any():
        sites, rows = reach[left.argmax()], np.zeros(0, dtype=np.intp)
        while len(reached := np.flatnonzero(reach[:, sites].any(axis=1))) > len(rows):
            rows, sites = reached, reach[reached].any(axis=0)
        left[rows] = False
        yield rows, np.flatnonzero(sites)


class _Apps:
    """All apps that some loads could form. Each is a site, a radius, and a knapsack within it."""

    def __init__(self, tables: Tables, kind: int, loads: Ints, sites: Ints, per_ghz: bool) -> None:
        self.per_ghz, self._min_ghz, self._sizes = per_ghz, tables.min_ghz[kind], tables.size[loads]
        order, spare, fill = by_radius(tables, kind, loads, sites)
        whole = spare + self._sizes[order] <= tables.max_ghz[kind] + TINY
        width = np.flatnonzero(whole.any(axis=0))[-1] + 1
        self._order, self._spare = order[:, :width], spare[:, :width]  # [site, radius]
        self._fill = np.where(whole, fill, 0)[:, :width]
        self._within = np.where(whole, self._sizes[order], 0)[:, :width]
        self.pairs = self._order.size
        self.alone = self._units(self._sizes, tables.spare[loads[:, None], sites].min(axis=1))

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


def _least(apps: _Apps, prices: Floats, to_beat: float, budget: Budget) -> float:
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
