"""Judging a choice of sites without planning on it, by the GHz that distance would waste."""

import numpy as np

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.tables import NONE, TINY, Tables

_WEIGHT = 1.5  # an app keeps spare for its farthest load, so nearer ones cost more than their own
_CANDIDATES = 200
_PASSES = 4


class Siting:
    """Each load is taken to go to the nearest site, and to share a full app there."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._waste = np.zeros((tables.sites, tables.sites), dtype=np.float32)  # [site, ap]
        for loads, top in zip(tables.loads, tables.max_ghz, strict=True):
            sizes, spare = tables.size[loads, None], tables.spare[loads]
            waste = np.where(
                tables.reach(loads), sizes * spare / np.maximum(top - spare, TINY), top
            )
            self._waste[:, tables.ap[loads]] += _WEIGHT * waste.T
        self._worst = self._waste.max(axis=0)

    def _by_ap(self, sites: Ints) -> Floats:
        return self._waste[sites].min(axis=0) if len(sites) else self._worst

    def waste_ghz(self, sites: Ints) -> float:
        return float(self._by_ap(sites).sum())

    def best_addition(self, sites: Ints, candidates: Ints, per_ghz: float) -> int:
        """The candidate that adds least in its own cost and in waste at this price."""
        waste = np.minimum(self._waste[candidates], self._by_ap(sites)).sum(axis=1)
        return int(candidates[(self._tables.site_cost[candidates] + per_ghz * waste).argmin()])

    def spread(self, count: int, per_ghz: float, rng: np.random.Generator, budget: Budget) -> Ints:
        """This many sites, of which none is better swapped for one near it."""
        tables, free = self._tables, np.ones(self._tables.sites, dtype=bool)
        sites = rng.choice(tables.sites, count, replace=False)
        free[sites] = False
        for _ in range(_PASSES):
            before = sites.copy()
            for i in rng.permutation(count):
                if budget.spent:
                    return sites
                budget.spend(0.3 + tables.sites / 500)
                free[sites[i]] = True
                near = np.flatnonzero(free)
                if len(near) > _CANDIDATES:
                    near = near[
                        tables.delays_ms[sites[i], near].argsort(kind="stable")[:_CANDIDATES]
                    ]
                sites[i] = self.best_addition(np.delete(sites, i), near, per_ghz)
                free[sites[i]] = False
            if (sites == before).all():
                break
        return sites

    def deal(self, models: Ints, sites: Ints) -> Ints:
        """The model at each site: the largest where most load is nearest."""
        tables, model = self._tables, np.full(self._tables.sites, NONE)
        nearest = tables.delays_ms[:, sites].argmin(axis=1)[tables.ap]
        near_ghz = np.bincount(nearest, tables.size, minlength=len(sites))
        model[sites[np.argsort(near_ghz, kind="stable")]] = np.sort(models)
        return model
