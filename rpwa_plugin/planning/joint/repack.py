"""Two ways to make a plan cheaper on the sites that it has: fewer apps, and fuller servers."""

from collections.abc import Collection

import numpy as np
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.highs import Model, Program, constraint
from rpwa_plugin.planning.joint.arrays import NONE, TINY
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.models import AppCounts
from rpwa_plugin.planning.joint.repair import Repair, reassign, reassign_penalty
from rpwa_plugin.planning.problem import Budget

_PATIENCE = 120
_GIVE = {True: 0.03, False: 0.1}  # of max_cpu, by whether the type is tight
_SITES = 6  # to which an app may move, besides its own


def without_an_app(
    layout: Layout, kind: int, rng: np.random.Generator, budget: Budget
) -> Layout | None:
    """The layout with one app fewer of a type, if the others can be made to take its loads."""
    layout, apps = layout.copy(), np.flatnonzero(layout.kind == kind).tolist()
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
    arrays, cost = layout.arrays, layout.arrays.just_below(layout.cost)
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
    by_app = np.maximum(layout.load + layout.far - layout.top, 0)
    overflow = np.maximum(layout.used - layout.capacity, 0)
    overflow += np.bincount(layout.site, by_app, arrays.sites)
    larger = layout.in_stock(sites) & (arrays.model_ghz[:-1] > layout.capacity[sites, None])
    if not len(able := np.flatnonzero(larger.any(axis=1))):
        return False
    nearest = able[arrays.from_site_ms(int(overflow.argmax()))[sites[able]].argmin()]
    layout.model[sites[nearest]] = larger[nearest].argmax()
    return True


class RepackModel(Model):
    """The cheapest servers for a layout's apps, on its sites.

    An app may move, with its loads, to a site from which it can serve them. Apps of one type may
    also trade up to `give` GHz of load each, which is left to the repair to carry out,
    and there may be more of them.
    """

    def __init__(self, layout: Layout, give: Floats, rng: np.random.Generator) -> None:
        self.arrays, self.bounds, self.program = (arrays := layout.arrays), None, Program()
        self._layout, self._give, self._sites, self._apps = (
            layout,
            give,
            layout.servers,
            layout.apps,
        )
        self.types, self._kind = range(len(arrays.kinds)), layout.kind[self._apps]
        members = (layout.members(app)[:, None] for app in self._apps)
        far = np.array([arrays.spare[loads, self._sites].max(axis=0) for loads in members])
        self._need = layout.load[self._apps, None] + far  # [app, site]
        here = layout.site[self._apps, None] == self._sites
        rank = (far * rng.uniform(1, 1.5, far.shape)).argsort(axis=1).argsort(axis=1)
        fits = self._need <= (arrays.max_ghz + give)[self._kind, None] + TINY
        self._may = here | (fits & (rank < _SITES))
        self.runs = np.zeros(far.shape, dtype=np.intp)
        self.runs[self._may] = self.program.columns(int(self._may.sum()), upper=1)
        self._far = np.array([far[self._kind == t].min(axis=0, initial=1e3) for t in self.types])
        allowed = arrays.allowed[self._sites]
        self.buys = self.program.columns(allowed.shape, upper=allowed, integer=True)
        self.counts = AppCounts(self, self.buys, np.arange(len(arrays.models)))
        cost = arrays.site_cost[self._sites, None] + arrays.price[:-1]
        self.program.minimise((cost, self.buys))
        self.build()

    @constraint()
    def one_server_per_site(self) -> None:
        """(3): Σ buys ≤ 1 for each site."""
        self.program.rows((1, self.buys), upper=1)

    @constraint()
    def server_count(self) -> None:
        """(2): Σ buys ≤ count for each model."""
        self.program.rows((1, self.buys.T), upper=self.arrays.stock)

    @constraint()
    def app_counts(self) -> None:
        """The families of AppCounts, with each site as a host."""
        self.counts.build()

    @constraint()
    def all_apps_run(self) -> None:
        """(34): Σ runs = 1 for each app."""
        self.program.rows((self._may, self.runs), lower=1, upper=1)

    @constraint("types")
    def site_totals(self, t: int) -> None:
        """For each site, Σ runs + more = apps, and Σ (need - give) × runs ≤ cpu.

        Over all sites, Σ need × runs + Σ the least spare × more ≤ Σ cpu.
        """
        own, apps, cpu = self._kind == t, self.counts.apps[:, t], self.counts.cpu[:, t]
        may, runs, need = self._may[own], self.runs[own], self._need[own]
        more = self.program.columns(len(apps))
        self.program.rows((may.T, runs.T), (1, more), (-1, apps), lower=0, upper=0)
        self.program.rows(((may * (need - self._give[t])).T, runs.T), (-1, cpu), upper=0)
        self.program.row((need[may], runs[may]), (self._far[t], more), (-1, cpu), upper=1e-7)

    def layout(self, values: Floats) -> Layout:
        """The layout on a solution's servers. It may be a little overfull."""
        layout, buys = self._layout.copy(), values[self.buys]
        layout.model[self._sites] = np.where(buys.max(axis=1) > 0.5, buys.argmax(axis=1), NONE)
        for t in self.types:
            own = self._kind == t
            places = np.arange(len(buys)).repeat(values[self.counts.apps[:, t]].round().astype(int))
            wish = np.where(self._may[own], values[self.runs[own]], -1) - self._need[own] / 100
            apps, taken = linear_sum_assignment(-wish[:, places])
            for app, place in zip(self._apps[own][apps], places[taken], strict=True):
                layout.move_app(app, self._sites[place])
            loads = self.arrays.loads[t]
            for site in self._sites[np.delete(places, taken)]:  # a new app takes the nearest load
                shared = np.bincount(layout.app_of[loads])[layout.app_of[loads]] > 1
                if shared.any():
                    spare = np.where(shared, self.arrays.spare[loads, site], np.inf)
                    layout.start(site, loads[[spare.argmin()]])
        return layout
