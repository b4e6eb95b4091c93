"""Two ways to make a plan cheaper on the sites that it has: fewer apps, and fuller servers."""

from collections.abc import Collection

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.milp.fleet import HostModel, SiteModel
from rpwa_plugin.planning.milp.program import constraint
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search.repair import Repair, reassign, reassign_penalty

_PATIENCE = 120
_GIVE = {True: 0.03, False: 0.1}  # of max_cpu, by whether the type is tight
_SITES = 6  # to which an app may move, besides its own


def without_an_app(
    layout: Layout, t: int, rng: np.random.Generator, budget: Budget
) -> Layout | None:
    """The layout with one app fewer of a type, if the others can be made to take its loads."""
    layout, apps = layout.copy(), np.flatnonzero(layout.type == t).tolist()
    budget.spend(len(apps) / 8)
    losses = [reassign_penalty(layout, layout.members(a), a) * rng.uniform(1, 1.6) for a in apps]
    if not reassign(layout, layout.stop(apps[np.argmin(losses)])):
        return None
    holds = Repair(layout, rng, budget, layout.cost, grow=False).run(_PATIENCE, kicks=0)
    return layout if holds else None


def repacked(
    layout: Layout, tight: Collection[int], rng: np.random.Generator, budget: Budget
) -> Layout:
    """The same loads on cheaper servers, or else the layout. `tight` types trade less load."""
    arrays, cost = layout.arrays, layout.arrays.catalogue.just_below(layout.cost)
    if budget.spent:
        return layout
    give = [ghz * _GIVE[t in tight] for t, ghz in enumerate(arrays.max_ghz)]
    model = RepackModel(layout, np.array(give) * rng.uniform(0.5, 1), rng)
    budget.spend(100 + len(layout.apps) * len(layout.servers) / 2)
    values = model.program.solve(budget.portion(0.3), max_nodes=1, cutoff=cost).values
    if values is None:
        return layout
    packed = model.layout(values)
    while packed.cost <= cost and not budget.spent:
        if Repair(packed, rng, budget, packed.cost).run(_PATIENCE // 2, kicks=1):
            packed.shrink_servers()
            return packed
        if not _enlarge_near_overflow(packed):
            break
    return layout


def _enlarge_near_overflow(layout: Layout) -> bool:
    """Give the next larger model to the server that is nearest to the worst overflow."""
    arrays, sites = layout.arrays, layout.servers
    by_app = np.maximum(layout.app_excess, 0)
    overflow = np.maximum(layout.site_excess, 0)
    overflow += np.bincount(layout.site, by_app, arrays.sites)
    larger = layout.in_stock(sites) & (arrays.catalogue.ghz[:-1] > layout.capacity[sites, None])
    if not len(able := np.flatnonzero(larger.any(axis=1))):
        return False
    nearest = able[arrays.from_site_ms(int(overflow.argmax()))[sites[able]].argmin()]
    layout.fleet[sites[nearest]] = larger[nearest].argmax()
    return True


class RepackModel(HostModel):
    """The cheapest servers for a layout's apps, on its sites.

    An app may move, with its loads, to a site from which it can serve them. Apps of one type may
    also trade up to `give` GHz of load each, which is left to the repair to carry out,
    and there may be more of them.
    """

    def __init__(self, layout: Layout, give: Floats, rng: np.random.Generator) -> None:
        super().__init__(SiteModel(arrays := layout.arrays, layout.servers), bounds=None)
        self._layout, self._give, self._sites = layout, give, layout.servers
        self._apps, self._type = layout.apps, layout.type[layout.apps]
        members = (layout.members(app)[:, None] for app in self._apps)
        spare = np.array([arrays.spare(loads, self._sites).max(axis=0) for loads in members])
        self._need = layout.load[self._apps, None] + spare  # [app, site]
        here = layout.site[self._apps, None] == self._sites
        rank = (spare * rng.uniform(1, 1.5, spare.shape)).argsort(axis=1).argsort(axis=1)
        fits = self._need <= (arrays.max_ghz + give)[self._type, None] + TINY
        self._may = here | (fits & (rank < _SITES))
        self.runs = np.zeros(spare.shape, dtype=np.intp)
        self.runs[self._may] = self.program.columns(int(self._may.sum()), upper=1)
        self._spare = np.array(
            [spare[self._type == t].min(axis=0, initial=1e3) for t in self.types]
        )
        self.build()

    @constraint()
    def all_apps_run(self) -> None:
        """(34): Σ runs = 1 for each app."""
        self.program.rows((self._may, self.runs), lower=1, upper=1)

    @constraint("types")
    def site_totals(self, t: int) -> None:
        """For each site, Σ runs + more = apps, and Σ (need - give) × runs ≤ cpu.

        Over all sites, Σ need × runs + Σ the least spare × more ≤ Σ cpu.
        """
        own, apps, cpu = self._type == t, self.counts.apps[:, t], self.counts.cpu[:, t]
        may, runs, need = self._may[own], self.runs[own], self._need[own]
        more = self.program.columns(len(apps))
        self.program.rows((may.T, runs.T), (1, more), (-1, apps), lower=0, upper=0)
        self.program.rows(((may * (need - self._give[t])).T, runs.T), (-1, cpu), upper=0)
        self.program.row((need[may], runs[may]), (self._spare[t], more), (-1, cpu), upper=1e-7)

    def layout(self, values: Floats) -> Layout:
        """The layout on a solution's servers. It may be a little overfull."""
        layout = self._layout.copy()
        layout.fleet = self.servers.bought(values)
        for t in self.types:
            own = self._type == t
            places = np.arange(len(self._sites)).repeat(
                values[self.counts.apps[:, t]].round().astype(int)
            )
            wish = np.where(self._may[own], values[self.runs[own]], -1) - self._need[own] / 100
            apps, taken = linear_sum_assignment(-wish[:, places])
            for app, place in zip(self._apps[own][apps], places[taken], strict=True):
                layout.move_app(app, self._sites[place])
            loads = self.arrays.loads[t]
            for site in self._sites[np.delete(places, taken)]:  # a new app takes the nearest load
                shared = np.bincount(layout.app_of[loads])[layout.app_of[loads]] > 1
                if shared.any():
                    spare = np.where(shared, self.arrays.spare(loads, site), np.inf)
                    layout.start(site, loads[[spare.argmin()]])
        return layout
