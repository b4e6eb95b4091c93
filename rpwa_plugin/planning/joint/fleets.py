"""Fleets to try next: a few servers replaced by others that cost no more."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.needs import Need
from rpwa_plugin.planning.joint.tables import NONE, TINY, Tables

_DRAWS = 8
_MAX_MODELS = 10  # that one change chooses among


@cache
def _choices(models: int, servers: int) -> Ints:
    """Every way to choose this many servers, the largest first."""
    ways = list(combinations_with_replacement(range(models - 1, -1, -1), servers))
    return np.array(ways, dtype=np.intp).reshape(len(ways), servers)


class Fleets:
    def __init__(self, tables: Tables, needs: Sequence[Need], rng: np.random.Generator) -> None:
        self._tables, self._needs, self._rng = tables, needs, rng

    def least(self, layout: Layout) -> tuple[float, float]:
        """About the fewest GHz and apps that could carry what a layout admits."""
        tables, ghz, apps = self._tables, 0.0, 0
        admitted = layout.size * (layout.app_of != NONE)
        for loads, need in zip(tables.loads, self._needs, strict=True):
            fraction = admitted[loads].sum() / tables.size[loads].sum()
            ghz, apps = ghz + fraction * need.cpu_ghz, apps + int(fraction * need.apps + 1e-9)
        return ghz, apps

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
        changes.sort(key=lambda change: change[1] - 0.7 * per_ghz * change[2])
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
                sites[i] = self._other_site(layout, site, sites)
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

    def _other_site(self, layout: Layout, site: int, taken: list[int]) -> int:
        """The cheapest of some free sites near this one."""
        free = layout.model == NONE
        free[taken] = False
        sites = np.flatnonzero(free)
        if not len(sites):
            return site
        sites = sites[
            self._tables.near(site, sites, self._rng)[: int(2 * 30 ** self._rng.random())]
        ]
        return int(sites[self._tables.site_cost[sites].argmin()])

    def _covers(self, layout: Layout, model: Ints) -> bool:
        tables = self._tables
        closed = (model[layout.site] == NONE) & (layout.kind != NONE)
        loads = np.flatnonzero(closed[layout.app_of] & (layout.app_of != NONE))
        spare = tables.spare[loads[:, None], np.flatnonzero(model != NONE)].min(axis=1)
        return bool((spare + layout.size[loads] <= tables.max_ghz[tables.kind[loads]] + TINY).all())
