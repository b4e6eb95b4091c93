"""Which servers the search tries next, and at which sites."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement, permutations

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.bounds.counting import TypeBound
from rpwa_plugin.planning.catalogue import NONE
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.problem import Budget

_WEIGHT = 1.5  # an app keeps spare for its farthest load, so nearer ones cost more than their own
_CANDIDATES = 200
_PASSES = 4
_DRAWS = 8
_FRESH_DRAWS = 3
_KEEP_RARE = (
    0.7  # the chance that a new fleet keeps the site of a server that only some sites may have
)
_MAX_MODELS = 10  # that one change chooses among


class FacilityLocation:
    """Judging a choice of sites without planning on it, by the GHz that distance would waste.

    Each load is taken to go to the nearest site, and to share a full app there.
    """

    def __init__(self, arrays: ProblemArrays) -> None:
        self._arrays = arrays
        self._waste = np.zeros((arrays.aps, arrays.sites), dtype=np.float32)
        for t, most in enumerate(arrays.max_ghz.astype(np.float32)):
            parts = 1 + len(arrays.loads[t]) * arrays.sites // 50_000  # which fit in the cache
            for loads in np.array_split(arrays.loads[t], parts):
                spare = arrays.spare(loads).astype(np.float32)
                waste = arrays.size[loads, None].astype(np.float32) * spare
                waste /= np.maximum(most - spare, TINY)
                waste = np.where(arrays.reach(loads), waste, most)
                self._waste[arrays.ap[loads]] += _WEIGHT * waste
        self._waste = np.ascontiguousarray(self._waste.T)  # [site, ap]
        self._worst = self._waste.max(axis=0)

    def _by_ap(self, sites: Ints) -> Floats:
        return self._waste[sites].min(axis=0) if len(sites) else self._worst

    def waste_ghz(self, sites: Ints) -> float:
        return float(self._by_ap(sites).sum())

    def best_addition(self, sites: Ints, candidates: Ints, per_ghz: float) -> int:
        """The candidate that adds least in its own cost and in waste at this price."""
        waste = np.minimum(self._waste[candidates], self._by_ap(sites)).sum(axis=1)
        site_cost = self._arrays.catalogue.site_cost[candidates]
        return int(candidates[(site_cost + per_ghz * waste).argmin()])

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
        arrays, fleet = self._arrays, np.full(self._arrays.sites, NONE)
        nearest = arrays.delays_ms[:, sites].argmin(axis=1)[arrays.ap]
        near_ghz = np.bincount(nearest, arrays.size, minlength=len(sites))
        sites, models = sites[np.argsort(near_ghz, kind="stable")], np.sort(models)
        if not arrays.catalogue.allowed[
            sites, models
        ].all():  # each moves to the nearest that may have it
            moves_ms = np.minimum(arrays.from_site_ms(sites), 1e4)
            moves_ms += 1e7 * ~np.isin(np.arange(arrays.sites), sites)
            moves_ms = np.where(arrays.catalogue.allowed.T[models], moves_ms, 1e12)
            sites = linear_sum_assignment(moves_ms)[1]
        fleet[sites] = np.where(arrays.catalogue.allowed[sites, models], models, NONE)
        return fleet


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
        self._catalogue, self.location = arrays.catalogue, FacilityLocation(arrays)

    def _least(self, layout: Layout) -> tuple[float, float]:
        """About the fewest GHz and apps that could carry what a layout admits."""
        arrays, ghz, apps = layout.arrays, 0.0, 0
        for loads, bound in zip(arrays.loads, self._bounds, strict=True):
            fraction = layout.admitted_ghz[loads].sum() / arrays.size[loads].sum()
            ghz, apps = ghz + fraction * bound.cpu_ghz, apps + int(fraction * bound.apps + 1e-9)
        return ghz, apps

    def fresh(self, best: Layout, max_cost: float, budget: Budget) -> Ints | None:
        """The model at each site, for the roomiest of a few new fleets within this cost."""
        arrays, rng = self._arrays, self._rng
        least_ghz, least_apps = self._least(best)
        catalogue, standing = self._catalogue, np.flatnonzero(self._catalogue.standing != NONE)
        free = catalogue.standing[standing]
        least_ghz -= arrays.usable_ghz[free].sum()
        least_apps -= arrays.most_apps[free].sum()
        for_sale = catalogue.stock * catalogue.counted[:-1]
        largest_first = self._largest_first(for_sale)
        fewest = 1 + max(
            np.searchsorted(arrays.usable_ghz[largest_first].cumsum(), least_ghz - TINY),
            np.searchsorted(arrays.most_apps[largest_first].cumsum(), least_apps),
        )
        bought = np.flatnonzero(catalogue.counted[best.fleet])
        most = min(len(bought) + 1, len(largest_first), arrays.sites - len(standing))
        everywhere = catalogue.allowed[catalogue.standing == NONE].all(axis=0)
        rare = bought[~everywhere[best.fleet[bought]]]
        if not catalogue.allowed[catalogue.standing == NONE][:, for_sale > 0].all():
            fewest = np.maximum(fewest, most - 3)  # the largest may be of no use at their sites
        options = []
        for _ in range(_FRESH_DRAWS):
            count = int(rng.integers(min(int(fewest), most), most + 1))
            per_ghz = best.cost / best.capacity.sum() * rng.lognormal(-0.2, 0.7)
            kept = rare[rng.random(len(rare)) < _KEEP_RARE][:count]
            given = np.append(kept, standing)
            sites = self.location.choose_sites(count - len(kept), given, per_ghz, rng, budget)
            stock = np.minimum(for_sale, catalogue.allowed[sites].sum(axis=0))
            models = self._bought(count, stock, max_cost - self._catalogue.site_cost[sites].sum())
            ghz = arrays.usable_ghz[models].sum()
            enough = ghz >= least_ghz - TINY and arrays.most_apps[models].sum() >= least_apps
            if enough and len(models) == count:
                roomy = ghz - self.location.waste_ghz(sites)
                options.append((roomy, np.append(models, free), sites))
        if not options:
            return None
        return self.location.place_models(*max(options, key=lambda option: option[0])[1:])

    def _largest_first(self, stock: Ints) -> Ints:
        order = np.argsort(self._arrays.usable_ghz[:-1], kind="stable")[::-1]
        return np.repeat(order, stock[order])

    def _bought(self, count: int, stock: Ints, money: float) -> Ints:
        """The largest servers, traded for smaller until the money is enough. None if never."""
        arrays, largest = self._arrays, self._largest_first(stock)[:count]
        counts = np.bincount(largest, minlength=len(self._catalogue.stock))
        weight = self._rng.random() * arrays.max_ghz.mean()
        worth = (arrays.usable_ghz + weight * arrays.most_apps)[:-1]
        price = self._catalogue.price[:-1]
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
        ghz, places = arrays.usable_ghz[layout.fleet].sum(), arrays.most_apps[layout.fleet].sum()
        per_ghz = layout.cost / ghz
        slack = ghz - least_ghz, places - least_apps
        changes = [new for _ in range(_DRAWS) if (new := self._draw(layout, *slack, allowance))]

        def promise(change: tuple[Ints, float, float]) -> float:
            fleet, more_cost, more_ghz = change
            waste_ghz = self.location.waste_ghz(np.flatnonzero(fleet != NONE))
            return more_cost - 0.7 * per_ghz * (more_ghz - waste_ghz)

        changes.sort(key=promise)
        return next((fleet for fleet, _, _ in changes if self._covers(layout, fleet)), None)

    def _draw(
        self, layout: Layout, slack_ghz: float, slack_apps: float, allowance: float
    ) -> tuple[Ints, float, float] | None:
        """A fleet, with what it adds in cost and in GHz."""
        arrays, rng, servers = self._arrays, self._rng, layout.servers
        count = min(len(servers), (1, 1, 2, 2, 3)[rng.integers(5)])
        prices = self._catalogue.site_cost[servers] + self._catalogue.price[layout.fleet[servers]]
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
        fleet = layout.fleet.copy()
        fleet[old] = NONE
        left = np.minimum(self._catalogue.left(fleet), self._catalogue.allowed[sites].sum(axis=0))
        models = np.flatnonzero(left > 0)
        if len(models) > _MAX_MODELS:
            models = np.sort(rng.choice(models, _MAX_MODELS, replace=False))
        ways = models[_choices(len(models), len(sites))]

        def added(by_fleet: Floats) -> Floats:
            return by_fleet[ways].sum(axis=1) - by_fleet[layout.fleet[old]].sum()

        site_cost = self._catalogue.site_cost
        cost = added(self._catalogue.price) + site_cost[sites].sum() - site_cost[old].sum()
        ghz = added(arrays.usable_ghz)
        fits = (cost <= allowance + 1e-9) & (ghz >= -slack_ghz - TINY)
        fits &= added(arrays.most_apps) >= -slack_apps
        fits &= ((ways[:, :, None] == ways[:, None, :]).sum(axis=2) <= left[ways]).all(axis=1)
        if not fits.any():
            return None
        worth = (0.3 + 1.5 * rng.random()) * layout.cost / arrays.usable_ghz[layout.fleet].sum()
        best = np.where(fits, cost - worth * ghz, np.inf).argmin()
        by_use = np.argsort(np.argsort(-layout.used[sites]))
        wanted = rng.permutation(ways[best]) if rng.random() < 0.3 else ways[best][by_use]
        for order in permutations(wanted):
            if self._catalogue.allowed[sites, order].all():
                fleet[sites] = order
                return None if (fleet == layout.fleet).all() else (fleet, cost[best], ghz[best])
        return None

    def _other_site(self, layout: Layout, site: int, closed: Ints, taken: list[int]) -> int:
        """The best of some free sites near this one, once `closed` give way to `taken`."""
        free = layout.fleet == NONE
        free[taken] = False
        sites = np.flatnonzero(free)
        if not len(sites):
            return site
        order = self._arrays.near(site, sites, self._rng)
        sites = sites[order[: int(2 * 30 ** self._rng.random())]]
        is_open = layout.fleet != NONE
        is_open[closed], is_open[taken] = False, True
        per_ghz = 2 * self._rng.random() * layout.cost / layout.capacity.sum()
        return self.location.best_addition(np.flatnonzero(is_open), sites, per_ghz)

    def _covers(self, layout: Layout, fleet: Ints) -> bool:
        arrays = layout.arrays
        closed = (fleet[layout.site] == NONE) & (layout.type != NONE)
        loads = np.flatnonzero(closed[layout.app_of] & (layout.app_of != NONE))
        spare = arrays.spare(loads[:, None], np.flatnonzero(fleet != NONE)).min(axis=1)
        return bool((spare + layout.size[loads] <= arrays.max_ghz[arrays.type[loads]] + TINY).all())
