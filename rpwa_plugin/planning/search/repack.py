"""Two ways to make a plan cheaper on the sites that it has: fewer apps, and fuller servers."""

from collections.abc import Collection
from math import ceil, inf

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.catalogue import NONE
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.milp.fleet import HostModel, SiteModel
from rpwa_plugin.planning.milp.program import constraint
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search.repair import Repair, reassign, reassign_penalty

_PATIENCE = 120
_CANDIDATES = 40  # apps, of which one is done without
_GIVE = {True: 0.03, False: 0.1}  # of max_cpu, by whether the type is tight
REGION = 20  # servers, on which HiGHS takes a fraction of a second
_GAP = 0.008  # that is left to the next round, if there are several regions
_MOVES = 6  # sites to which an app may move, besides its own


def without_an_app(
    layout: Layout, t: int, rng: np.random.Generator, budget: Budget
) -> Layout | None:
    """The layout with one app fewer of a type, if the others can be made to take its loads."""
    layout, apps = layout.copy(), np.flatnonzero(layout.type == t).tolist()
    budget.spend(len(apps) / 8)
    if len(apps) > _CANDIDATES:  # the emptiest, by and large
        apps = sorted(apps, key=lambda app: layout.load[app] * rng.uniform(1, 3))[:_CANDIDATES]
    losses = [reassign_penalty(layout, layout.members(a), a) * rng.uniform(1, 1.6) for a in apps]
    if not reassign(layout, layout.stop(apps[np.argmin(losses)])):
        return None
    holds = Repair(layout, rng, budget, layout.cost, grow=False).run(_PATIENCE, kicks=0)
    return layout if holds else None


class Repacking:
    """Looks for cheaper servers for the same loads. `tight` types trade less load."""

    def __init__(self, tight: Collection[int], rng: np.random.Generator, budget: Budget) -> None:
        self._tight, self._rng, self._budget = tight, rng, budget

    def of(self, layout: Layout, near: int = NONE) -> Layout:
        """A large fleet is taken by regions, from its edge inwards, or only `near` one site."""
        from_site_ms, left = layout.arrays.from_site_ms, layout.servers
        if len(left) <= REGION:
            return self._at(layout, left, 0.3, _MOVES)
        if near != NONE:
            return self._at(layout, left[from_site_ms(near)[left].argsort()[:REGION]], 0.3, _MOVES)
        layout, before = self._at(layout, left, 0.2, moves=0), inf
        while layout.cost < 0.998 * before:  # the regions differ each time
            left, before = layout.servers, layout.cost
            for regions in range(ceil(len(left) / REGION - 0.25), 0, -1):
                edge = left[from_site_ms(self._rng.choice(left))[left].argmax()]
                left = left[from_site_ms(edge)[left].argsort()]
                sites, left = np.split(left, [len(left) // regions])
                layout = self._at(layout, sites, 1 / (regions + 0.5), moves=4)
        return layout

    def _at(self, layout: Layout, sites: Ints, share: float, moves: int) -> Layout:
        """HiGHS gets a `share` of the budget. An app may move to one of `moves` sites."""
        catalogue, rng, budget = layout.catalogue, self._rng, self._budget
        if budget.spent or not len(sites := np.intersect1d(sites, layout.site[layout.apps])):
            return layout
        give = [ghz * _GIVE[t in self._tight] for t, ghz in enumerate(layout.arrays.max_ghz)]
        model = RepackModel(layout, sites, np.array(give) * rng.uniform(0.5, 1), moves, rng)
        budget.spend(100 + np.isin(layout.site, sites).sum() * min(len(sites), 8 * moves) / 2)
        cost = (catalogue.site_cost[sites] + catalogue.price[layout.fleet[sites]]).sum()
        cutoff, gap = catalogue.just_below(cost), _GAP * (len(layout.servers) > REGION)
        found = model.program.solve(budget.portion(share), max_nodes=1, cutoff=cutoff, gap=gap)
        packed = layout if found.values is None else model.layout(found.values)
        while packed.cost <= catalogue.just_below(layout.cost) and not budget.spent:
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
    """The cheapest servers for a layout's apps at some of its sites.

    An app may move, with its loads, to a site from which it can serve them. Apps of one type may
    also trade up to `give` GHz of load each, which is left to the repair to carry out,
    and there may be more of them.
    """

    def __init__(
        self, layout: Layout, sites: Ints, give: Floats, moves: int, rng: np.random.Generator
    ) -> None:
        super().__init__(SiteModel(arrays := layout.arrays, sites), bounds=None)
        self._layout, self._give, self._sites = layout, give, sites
        self._apps = layout.apps[np.isin(layout.site[layout.apps], sites)]
        self._type = layout.type[self._apps]
        members = (layout.members(app)[:, None] for app in self._apps)
        spare = np.array([arrays.spare(loads, self._sites).max(axis=0) for loads in members])
        self._need = layout.load[self._apps, None] + spare  # [app, site]
        here = layout.site[self._apps, None] == self._sites
        rank = (spare * rng.uniform(1, 1.5, spare.shape)).argsort(axis=1).argsort(axis=1)
        fits = self._need <= (arrays.max_ghz + give)[self._type, None] + TINY
        self._may = here | (fits & (rank < moves))
        self.runs = np.zeros(spare.shape, dtype=np.intp)
        self.runs[self._may] = self.program.columns(int(self._may.sum()), upper=1)
        self._spare = np.array(
            [spare[self._type == t].min(axis=0, initial=1e3) for t in self.types]
        )
        self.build()

    @constraint()
    def other_sites(self) -> None:
        """fleet ≤ count and Σ apps ≤ max_instances, less what the other sites have."""
        layout, others = self._layout, self._layout.fleet.copy()
        others[self._sites], types = NONE, layout.type[np.setdiff1d(layout.apps, self._apps)]
        self.program.rows((1, self.servers.fleet), upper=layout.catalogue.left(others))
        most = self.arrays.max_instances - np.bincount(types, minlength=len(self.types))
        self.program.rows((1, self.counts.apps.T), upper=most)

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
        layout.fleet[self._sites] = self.servers.bought(values)[self._sites]
        for t in self.types:
            own = self._type == t
            counts = values[self.counts.apps[:, t]].round().astype(int)
            places = np.arange(len(self._sites)).repeat(counts)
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
