"""Fleets to try next: a few servers replaced by others that cost no more, or all of them."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.needs import Need
from rpwa_plugin.planning.joint.siting import Siting
from rpwa_plugin.planning.joint.tables import NONE, TINY, Tables

_DRAWS = 8
_FRESH_DRAWS = 3
_MAX_MODELS = 10  # that one change chooses among


@cache
def _choices(models: int, servers: int) -> Ints:
    """Every way to choose this many servers, the largest first."""
    ways = list(combinations_with_replacement(range(models - 1, -1, -1), servers))
    return np.array(ways, dtype=np.intp).reshape(len(ways), servers)


class Fleets:
    def __init__(
        self, tables: Tables, needs: Sequence[Need], siting: Siting, rng: np.random.Generator
    ) -> None:
        self._tables, self._needs, self._siting, self._rng = tables, needs, siting, rng

    def least(self, layout: Layout) -> tuple[float, float]:
        """About the fewest GHz and apps that could carry what a layout admits."""
        tables, ghz, apps = self._tables, 0.0, 0
        admitted = layout.size * (layout.app_of != NONE)
        for loads, need in zip(tables.loads, self._needs, strict=True):
            fraction = admitted[loads].sum() / tables.size[loads].sum()
            ghz, apps = ghz + fraction * need.cpu_ghz, apps + int(fraction * need.apps + 1e-9)
        return ghz, apps

    def fresh(self, best: Layout, ceiling: float, budget: Budget) -> Ints | None:
        """The model at each site, for the roomiest of a few new fleets within this cost."""
        tables, rng = self._tables, self._rng
        least_ghz, least_apps = self.least(best)
        largest_first = np.repeat(np.arange(len(tables.stock)), tables.stock)[::-1]
        fewest = 1 + max(
            np.searchsorted(tables.usable_ghz[largest_first].cumsum(), least_ghz - TINY),
            np.searchsorted(tables.places[largest_first].cumsum(), least_apps),
        )
        most = min(len(best.servers) + 1, len(largest_first), tables.sites)
        options = []
        for _ in range(_FRESH_DRAWS):
            count = int(rng.integers(min(int(fewest), most), most + 1))
            per_ghz = best.cost / best.capacity.sum() * rng.lognormal(-0.2, 0.7)
            sites = self._siting.spread(count, per_ghz, rng, budget)
            models = self._bought(largest_first[:count], ceiling - tables.site_cost[sites].sum())
            ghz = tables.usable_ghz[models].sum()
            if ghz >= least_ghz - TINY and tables.places[models].sum() >= least_apps:
                options.append((ghz - self._siting.waste_ghz(sites), models, sites))
        if not options:
            return None
        return self._siting.deal(*max(options, key=lambda option: option[0])[1:])

    def _bought(self, largest: Ints, money: float) -> Ints:
        """Trade servers for smaller ones until the money is enough. None at all if it never is."""
        tables = self._tables
        counts = np.bincount(largest, minlength=len(tables.stock))
        weight = self._rng.random() * tables.max_ghz.mean()
        worth, price = (tables.usable_ghz + weight * tables.places)[:-1], tables.price[:-1]
        saved, lost = price[:, None] - price, worth[:, None] - worth  # [from, to]
        while (excess := counts @ price - money) > 1e-9:
            allowed = (counts > 0)[:, None] & (counts < tables.stock) & (saved > 0)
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
        tables = self._tables
        least_ghz, least_apps = self.least(layout)
        ghz, places = tables.usable_ghz[layout.model].sum(), tables.places[layout.model].sum()
        per_ghz = layout.cost / ghz
        drawn = [
            self._draw(layout, ghz - least_ghz, places - least_apps, allowance)
            for _ in range(_DRAWS)
        ]
        changes = [change for change in drawn if change]

        def promise(change: tuple[Ints, float, float]) -> float:
            model, more_cost, more_ghz = change
            waste_ghz = self._siting.waste_ghz(np.flatnonzero(model != NONE))
            return more_cost - 0.7 * per_ghz * (more_ghz - waste_ghz)

        changes.sort(key=promise)
        return next((model for model, _, _ in changes if self._covers(layout, model)), None)

    def _draw(
        self, layout: Layout, slack_ghz: float, slack_apps: float, allowance: float
    ) -> tuple[Ints, float, float] | None:
        """A fleet, with what it adds in cost and in GHz."""
        tables, rng, servers = self._tables, self._rng, layout.servers
        count = min(len(servers), (1, 1, 2, 2, 3)[rng.integers(5)])
        prices = tables.site_cost[servers] + tables.price[layout.model[servers]]
        first = servers[
            (prices / (layout.used[servers] + TINY) * rng.random(len(servers))).argmax()
        ]
        others = servers[tables.near(first, servers, rng)]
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
        left = tables.stock - np.bincount(model[model != NONE], minlength=len(tables.stock))
        kinds = np.flatnonzero(left > 0)
        if len(kinds) > _MAX_MODELS:
            kinds = np.sort(rng.choice(kinds, _MAX_MODELS, replace=False))
        ways = kinds[_choices(len(kinds), len(sites))]

        def added(by_model: Floats) -> Floats:
            return by_model[ways].sum(axis=1) - by_model[layout.model[old]].sum()

        cost = added(tables.price) + tables.site_cost[sites].sum() - tables.site_cost[old].sum()
        ghz = added(tables.usable_ghz)
        fits = (cost <= allowance + 1e-9) & (ghz >= -slack_ghz - TINY)
        fits &= added(tables.places) >= -slack_apps
        fits &= ((ways[:, :, None] == ways[:, None, :]).sum(axis=2) <= left[ways]).all(axis=1)
        if not fits.any():
            return None
        worth = (0.3 + 1.5 * rng.random()) * layout.cost / tables.usable_ghz[layout.model].sum()
        best = np.where(fits, cost - worth * ghz, np.inf).argmin()
        model[sites] = (
            rng.permutation(ways[best])
            if rng.random() < 0.3
            else ways[best][np.argsort(np.argsort(-layout.used[sites]))]
        )
        return None if (model == layout.model).all() else (model, cost[best], ghz[best])

    def _other_site(self, layout: Layout, site: int, closed: Ints, taken: list[int]) -> int:
        """The best of some free sites near this one, once `closed` give way to `taken`."""
        free = layout.model == NONE
        free[taken] = False
        sites = np.flatnonzero(free)
        if not len(sites):
            return site
        sites = sites[
            self._tables.near(site, sites, self._rng)[: int(2 * 30 ** self._rng.random())]
        ]
        is_open = layout.model != NONE
        is_open[closed], is_open[taken] = False, True
        per_ghz = 2 * self._rng.random() * layout.cost / layout.capacity.sum()
        return self._siting.best_addition(np.flatnonzero(is_open), sites, per_ghz)

    def _covers(self, layout: Layout, model: Ints) -> bool:
        tables = self._tables
        closed = (model[layout.site] == NONE) & (layout.kind != NONE)
        loads = np.flatnonzero(closed[layout.app_of] & (layout.app_of != NONE))
        spare = tables.spare[loads[:, None], np.flatnonzero(model != NONE)].min(axis=1)
        return bool((spare + layout.size[loads] <= tables.max_ghz[tables.kind[loads]] + TINY).all())
