"""Which servers the search tries next, and at which sites."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.arrays import NONE, TINY, ProblemArrays
from rpwa_plugin.planning.joint.bounds import TypeBound
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.problem import Budget

_WEIGHT = 1.5  # an app keeps spare for its farthest load, so nearer ones cost more than their own
_CANDIDATES = 200
_PASSES = 4
_DRAWS = 8
_FRESH_DRAWS = 3
_KEEP_TIED = 0.7  # the chance that a new fleet keeps the site of a server that is tied to sites
_MAX_MODELS = 10  # that one change chooses among


class FacilityLocation:
    """Judging a choice of sites without planning on it, by the GHz that distance would waste.

    Each load is taken to go to the nearest site, and to share a full app there.
    """

    def __init__(self, arrays: ProblemArrays) -> None:
        self._arrays = arrays
        self._waste = np.zeros((arrays.sites, arrays.aps), dtype=np.float32)  # [site, ap]
        for loads, top in zip(arrays.loads, arrays.max_ghz, strict=True):
            sizes, spare = arrays.size[loads, None], arrays.spare[loads]
            waste = sizes * spare / np.maximum(top - spare, TINY)
            waste = np.where(arrays.reach(loads), waste, top)
            self._waste[:, arrays.ap[loads]] += _WEIGHT * waste.T
        self._worst = self._waste.max(axis=0)

    def _by_ap(self, sites: Ints) -> Floats:
        return self._waste[sites].min(axis=0) if len(sites) else self._worst

    def waste_ghz(self, sites: Ints) -> float:
        return float(self._by_ap(sites).sum())

    def best_addition(self, sites: Ints, candidates: Ints, per_ghz: float) -> int:
        """The candidate that adds least in its own cost and in waste at this price."""
        waste = np.minimum(self._waste[candidates], self._by_ap(sites)).sum(axis=1)
        return int(candidates[(self._arrays.site_cost[candidates] + per_ghz * waste).argmin()])

    def choose_sites(
        self, count: int, kept: Ints, per_ghz: float, rng: np.random.Generator, budget: Budget
    ) -> Ints:
        """These sites, and `count` more, of which none is better swapped for one near it."""
        arrays, free = self._arrays, np.ones(self._arrays.sites, dtype=bool)
        free[kept] = False
        sites = np.append(rng.choice(np.flatnonzero(free), count, replace=False), kept)
        free[sites] = False
        for _ in range(_PASSES):
            before = sites.copy()
            for i in rng.permutation(count):
                if budget.spent:
                    return sites
                budget.spend(0.3 + arrays.sites / 500)
                free[sites[i]] = True
                near = np.flatnonzero(free)
                if len(near) > _CANDIDATES:
                    order = arrays.from_site_ms(sites[i])[near].argsort(kind="stable")
                    near = near[order[:_CANDIDATES]]
                sites[i] = self.best_addition(np.delete(sites, i), near, per_ghz)
                free[sites[i]] = False
            if (sites == before).all():
                break
        return sites

    def place_models(self, models: Ints, sites: Ints) -> Ints:
        """The model at each site: the largest where most load is nearest."""
        arrays, model = self._arrays, np.full(self._arrays.sites, NONE)
        nearest = arrays.delays_ms[:, sites].argmin(axis=1)[arrays.ap]
        near_ghz = np.bincount(nearest, arrays.size, minlength=len(sites))
        sites, models = sites[np.argsort(near_ghz, kind="stable")], np.sort(models)
        if not arrays.allowed[sites, models].all():  # each moves to the nearest that may have it
            moves_ms = np.minimum(arrays.from_site_ms(sites), 1e4)
            moves_ms += 1e7 * ~np.isin(np.arange(arrays.sites), sites)
            sites = linear_sum_assignment(np.where(arrays.allowed.T[models], moves_ms, 1e12))[1]
        model[sites] = np.where(arrays.allowed[sites, models], models, NONE)
        return model


@cache
def _choices(models: int, servers: int) -> Ints:
    """Every way to choose this many servers, the largest first."""
    ways = list(combinations_with_replacement(range(models - 1, -1, -1), servers))
    return np.array(ways, dtype=np.intp).reshape(len(ways), servers)


class FleetMoves:
    """Fleets to try next: a few servers replaced by others that cost no more, or all of them."""

    def __init__(
        self, arrays: ProblemArrays, bounds: Sequence[TypeBound], rng: np.random.Generator
    ) -> None:
        self._arrays, self._bounds, self._rng = arrays, bounds, rng
        self.location = FacilityLocation(arrays)

    def _least(self, layout: Layout) -> tuple[float, float]:
        """About the fewest GHz and apps that could carry what a layout admits."""
        arrays, ghz, apps = self._arrays, 0.0, 0
        for loads, bound in zip(arrays.loads, self._bounds, strict=True):
            fraction = layout.admitted_ghz[loads].sum() / arrays.size[loads].sum()
            ghz, apps = ghz + fraction * bound.cpu_ghz, apps + int(fraction * bound.apps + 1e-9)
        return ghz, apps

    def fresh(self, best: Layout, max_cost: float, budget: Budget) -> Ints | None:
        """The model at each site, for the roomiest of a few new fleets within this cost."""
        arrays, rng = self._arrays, self._rng
        least_ghz, least_apps = self._least(best)
        largest_first = np.repeat(np.arange(len(arrays.stock)), arrays.stock)[::-1]
        fewest = 1 + max(
            np.searchsorted(arrays.usable_ghz[largest_first].cumsum(), least_ghz - TINY),
            np.searchsorted(arrays.most_apps[largest_first].cumsum(), least_apps),
        )
        most = min(len(best.servers) + 1, len(largest_first), arrays.sites)
        rare = best.servers[~arrays.allowed[:, best.model[best.servers]].all(axis=0)]
        if arrays.tied:  # the largest servers may be of no use where they can stand
            fewest = np.maximum(fewest, most - 3)
        options = []
        for _ in range(_FRESH_DRAWS):
            count = int(rng.integers(min(int(fewest), most), most + 1))
            per_ghz = best.cost / best.capacity.sum() * rng.lognormal(-0.2, 0.7)
            kept = rare[rng.random(len(rare)) < _KEEP_TIED][:count]
            sites = self.location.choose_sites(count - len(kept), kept, per_ghz, rng, budget)
            stock = np.minimum(arrays.stock, arrays.allowed[sites].sum(axis=0))
            models = self._bought(count, stock, max_cost - arrays.site_cost[sites].sum())
            ghz = arrays.usable_ghz[models].sum()
            enough = ghz >= least_ghz - TINY and arrays.most_apps[models].sum() >= least_apps
            if enough and len(models) == count:
                options.append((ghz - self.location.waste_ghz(sites), models, sites))
        if not options:
            return None
        return self.location.place_models(*max(options, key=lambda option: option[0])[1:])

    def _bought(self, count: int, stock: Ints, money: float) -> Ints:
        """The largest servers, traded for smaller until the money is enough. None if never."""
        arrays, largest = self._arrays, np.repeat(np.arange(len(stock)), stock)[::-1][:count]
        counts = np.bincount(largest, minlength=len(arrays.stock))
        weight = self._rng.random() * arrays.max_ghz.mean()
        worth, price = (arrays.usable_ghz + weight * arrays.most_apps)[:-1], arrays.price[:-1]
        saved, lost = price[:, None] - price, worth[:, None] - worth  # [from, to]
        while (excess := counts @ price - money) > 1e-9:
            allowed = (counts > 0)[:, None] & (counts < stock) & (saved > 0)
            if not allowed.any():
                return largest[:0]
            loss = lost / np.clip(saved, 1e-9, excess) * self._rng.uniform(1, 1.15, saved.shape)
            old, new = np.unravel_index(np.where(allowed, loss, np.inf).argmin(), loss.shape)
            counts[old], counts[new] = counts[old] - 1, counts[new] + 1
        return np.repeat(np.arange(len(counts)), counts)

    def nearby(self, layout: Layout, allowance: float) -> Ints | None:
        """The model at each site, for the most promising of a few random changes.

        A change may cost up to `allowance` more.
        """
        arrays = self._arrays
        least_ghz, least_apps = self._least(layout)
        ghz, places = arrays.usable_ghz[layout.model].sum(), arrays.most_apps[layout.model].sum()
        per_ghz = layout.cost / ghz
        slack = ghz - least_ghz, places - least_apps
        changes = [new for _ in range(_DRAWS) if (new := self._draw(layout, *slack, allowance))]

        def promise(change: tuple[Ints, float, float]) -> float:
            model, more_cost, more_ghz = change
            waste_ghz = self.location.waste_ghz(np.flatnonzero(model != NONE))
            return more_cost - 0.7 * per_ghz * (more_ghz - waste_ghz)

        changes.sort(key=promise)
        return next((model for model, _, _ in changes if self._covers(layout, model)), None)

    def _draw(
        self, layout: Layout, slack_ghz: float, slack_apps: float, allowance: float
    ) -> tuple[Ints, float, float] | None:
        """A fleet, with what it adds in cost and in GHz."""
        arrays, rng, servers = self._arrays, self._rng, layout.servers
        count = min(len(servers), (1, 1, 2, 2, 3)[rng.integers(5)])
        prices = arrays.site_cost[servers] + arrays.price[layout.model[servers]]
        dearness = prices / (layout.used[servers] + TINY) * rng.random(len(servers))
        first = servers[dearness.argmax()]
        others = servers[arrays.near(first, servers, rng)]
        old = np.append(first, others[others != first][: count - 1])
        sites = list(old)
        if rng.random() < 0.4 and len(servers) > 1:
            sites.pop(0)
        elif rng.random() < 0.15:
            sites.append(first)
        for i, site in enumerate(sites):
            if site in sites[:i] or rng.random() < 0.5:
                sites[i] = self._other_site(layout, site, old, sites[:i] + sites[i + 1 :])
        if len(set(sites)) < len(sites):
            return None
        model = layout.model.copy()
        model[old] = NONE
        left = arrays.stock - np.bincount(model[model != NONE], minlength=len(arrays.stock))
        left = np.minimum(left, arrays.allowed[sites].sum(axis=0))
        kinds = np.flatnonzero(left > 0)
        if len(kinds) > _MAX_MODELS:
            kinds = np.sort(rng.choice(kinds, _MAX_MODELS, replace=False))
        ways = kinds[_choices(len(kinds), len(sites))]

        def added(by_model: Floats) -> Floats:
            return by_model[ways].sum(axis=1) - by_model[layout.model[old]].sum()

        cost = added(arrays.price) + arrays.site_cost[sites].sum() - arrays.site_cost[old].sum()
        ghz = added(arrays.usable_ghz)
        fits = (cost <= allowance + 1e-9) & (ghz >= -slack_ghz - TINY)
        fits &= added(arrays.most_apps) >= -slack_apps
        fits &= ((ways[:, :, None] == ways[:, None, :]).sum(axis=2) <= left[ways]).all(axis=1)
        if not fits.any():
            return None
        worth = (0.3 + 1.5 * rng.random()) * layout.cost / arrays.usable_ghz[layout.model].sum()
        best = np.where(fits, cost - worth * ghz, np.inf).argmin()
        by_use = np.argsort(np.argsort(-layout.used[sites]))
        wanted = rng.permutation(ways[best]) if rng.random() < 0.3 else ways[best][by_use]
        for order in permutations(wanted):
            if arrays.allowed[sites, order].all():
                model[sites] = order
                return None if (model == layout.model).all() else (model, cost[best], ghz[best])
        return None

    def _other_site(self, layout: Layout, site: int, closed: Ints, taken: list[int]) -> int:
        """The best of some free sites near this one, once `closed` give way to `taken`."""
        free = layout.model == NONE
        free[taken] = False
        sites = np.flatnonzero(free)
        if not len(sites):
            return site
        order = self._arrays.near(site, sites, self._rng)
        sites = sites[order[: int(2 * 30 ** self._rng.random())]]
        is_open = layout.model != NONE
        is_open[closed], is_open[taken] = False, True
        per_ghz = 2 * self._rng.random() * layout.cost / layout.capacity.sum()
        return self.location.best_addition(np.flatnonzero(is_open), sites, per_ghz)

    def _covers(self, layout: Layout, model: Ints) -> bool:
        arrays = self._arrays
        closed = (model[layout.site] == NONE) & (layout.kind != NONE)
        loads = np.flatnonzero(closed[layout.app_of] & (layout.app_of != NONE))
        spare = arrays.spare[loads[:, None], np.flatnonzero(model != NONE)].min(axis=1)
        return bool((spare + layout.size[loads] <= arrays.max_ghz[arrays.kind[loads]] + TINY).all())
