"""The search of a re-plan: the most load on the servers that stand, with the least disruption.

Its layouts give each app the whole of its loads, so they may be overfull. What is offered as a plan
is a copy that admits what fits.
"""

from collections.abc import Mapping

import numpy as np

from rpwa_plugin.planning.catalogue import NONE
from rpwa_plugin.planning.delays import Ints
from rpwa_plugin.planning.incumbent import Candidate, Incumbent
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.objectives import Disruption
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search.base import Search
from rpwa_plugin.planning.sizing import admit_what_fits
from rpwa_plugin.planning.solutions import Shares, layout_of

_PATIENCE = 2  # rounds without progress for each load, before the search ends


class DisruptionSearch(Search):
    """Every load stays that can. The others go, one by one, where they disturb least."""

    def __init__(self, incumbent: Incumbent) -> None:
        super().__init__(incumbent)
        assert isinstance(incumbent.objective, Disruption)
        self._objective, self._survivors = incumbent.objective, incumbent.objective.survivors
        self._alike = np.array([(app.site, app.type) for app in self._survivors]).reshape(-1, 2)

    def start(self, budget: Budget) -> None:
        arrays, apps = self.arrays.whole, []
        for number, (site, t, _, loads, parts) in enumerate(self._survivors):
            stay = arrays.spare(loads, site) < arrays.max_ghz[t]
            apps.append(Shares(site, t, loads[stay], (arrays.size[loads] * parts)[stay], number))
        layout = layout_of(arrays, arrays.catalogue.standing, apps)
        can_stay = sum(len(app.loads) for app in apps)
        self.incumbent.raise_bound(sum(len(app.loads) for app in self._survivors) - can_stay)
        for app in layout.apps[np.argsort(layout.load[layout.apps], kind="stable")]:
            t = layout.type[app]
            too_many = np.count_nonzero(layout.type == t) > arrays.max_instances[t]
            if too_many or not layout.fits(layout.site[app]):
                layout.stop(app)
        self._descend(layout := _without_idle(layout), budget)
        self.offer(layout)

    def adopt(self, layout: Layout, failover: Mapping[int, Layout], budget: Budget) -> None:
        self.offer(layout)
        self._descend(layout := _without_idle(layout), budget)
        self.incumbent.offer(Candidate(self._as_plan(layout)), on_a_tie=True)

    def offer(self, layout: Layout) -> None:
        if self.incumbent.offer(Candidate(self._as_plan(layout))):
            self.current = _without_idle(self.best)

    def _as_plan(self, layout: Layout) -> Layout:
        """It admits what fits. Survivors without loads run on, where that turns no load away."""
        layout, had_ghz = layout.copy(), self._objective.had_ghz
        layout.fleet = layout.catalogue.standing.copy()
        for app in np.flatnonzero((layout.type != NONE) & (layout.survivor == NONE)):
            free = self._free_survivors(layout, layout.type[app])
            if len(free := free[self._alike[free, 0] == layout.site[app]]):
                had = self._objective.had[layout.arrays.origin[layout.members(app), None], free]
                layout.survivor[app] = free[np.lexsort((had_ghz[free], had.sum(axis=0)))[-1]]
        layout.admit_whole()
        admit_what_fits(layout, had_ghz[layout.survivor])
        for number in sorted(self._free_survivors(layout), key=lambda number: -had_ghz[number]):
            site, t = self._alike[number]
            if layout.may_start(t) and layout.room_for_app(t, site, layout.fleet[site]):
                app = layout.start_idle(site, t)
                layout.survivor[app] = number
        return layout

    def _free_survivors(self, layout: Layout, t: int | None = None) -> Ints:
        free = np.ones(len(self._survivors) + 1, dtype=bool)
        free[layout.survivor] = False
        return np.flatnonzero(free[:-1] if t is None else free[:-1] & (self._alike[:, 1] == t))

    def _place(self, layout: Layout, load: int) -> None:
        """Send a waiting load where the goals gain most, and then where most slack is left."""
        arrays, had, size = layout.arrays, self._objective.had, layout.size[load]
        apps, sites, room = layout.places(load)
        survivor, is_new, own = (
            layout.survivor[apps],
            layout.type[apps] == NONE,
            arrays.origin[load],
        )
        for free in sorted(
            self._free_survivors(layout, arrays.type[load]), key=had[own].__getitem__
        ):
            survivor[is_new & (sites == self._alike[free, 0])] = free
        short = np.minimum(layout.room(apps) - layout.load[apps] - layout.spare[apps], 0) * ~is_new
        gain, stays = (np.minimum(room, size) - short).round(9), had[own, survivor]
        need = layout.load[apps] + size + np.maximum(layout.spare[apps], arrays.spare(load, sites))
        had_ghz = self._objective.had_ghz[survivor]
        growth = np.maximum(need - np.maximum(had_ghz, layout.cpu[apps]), 0) * (had_ghz > 0)
        busy = need / np.where(need <= had_ghz, had_ghz, np.maximum(need + room - size, TINY))
        order = np.lexsort((busy, growth.round(9), is_new & (survivor == NONE), ~stays, -gain))
        if len(order) and (
            gain[best := order[0]] > 0 or room[best] >= size or (stays[best] and gain[best] == 0)
        ):
            layout.join(load, apps[best], sites[best])
            layout.survivor[layout.app_of[load]] = survivor[best]

    def _descend(self, layout: Layout, budget: Budget) -> None:
        """Place anew, the largest first, each load that waits, has moved, or has too little CPU."""
        for rounds in range(4):
            before = layout.app_of.copy()
            for load in self._unsettled(layout).tolist():
                app = layout.app_of[load]
                if app != NONE or rounds:
                    budget.spend()
                    if budget.spent:
                        return
                if app == NONE or self._is_unsettled(layout, np.array([load])).all():
                    layout.assign([load], NONE)
                    self._place(layout, load)
            if (layout.app_of == before).all():
                return

    def _is_unsettled(self, layout: Layout, loads: Ints) -> np.ndarray:
        apps = layout.app_of[loads]
        short = np.maximum(layout.app_excess, layout.site_excess[layout.site]) > TINY
        stays = self._objective.had[layout.arrays.origin[loads], layout.survivor[apps]]
        return (apps == NONE) | short[apps] | ~stays

    def _unsettled(self, layout: Layout) -> Ints:
        """Those that wait come first."""
        loads = np.flatnonzero(self._is_unsettled(layout, np.arange(len(layout.size))))
        rates_rps = (layout.size * layout.arrays.rps_per_ghz[layout.arrays.type])[loads]
        return loads[np.lexsort((-rates_rps, layout.app_of[loads] != NONE))]

    def improve(self, budget: Budget) -> None:
        """Rebuild parts of the layout at random, until that has stopped helping."""
        best, failures, loads = self.incumbent, 0, len(self.arrays.whole.size)
        while failures < _PATIENCE * loads and not budget.spent and not best.proved:
            before, layout = best.best, self.current.copy()
            layout.admit_whole()
            if not best.admits_most and self.rng.random() < 0.2:
                layout = self.ruin_and_recreate(
                    budget, self.arrays.tightest_first[failures % 2 :: 2]
                )
                layout.fleet = layout.catalogue.standing.copy()
                self.offer(layout)
                (layout := _without_idle(self._as_plan(layout))).admit_whole()
            else:
                self._rebuild(layout, budget)
            self._descend(layout, budget)
            plan = self._as_plan(layout)
            failures = 0 if best.offer(Candidate(plan)) or best.best is not before else failures + 1
            score = best.objective.score(plan)
            if plan.admitted_rps >= best.enough_rps and not best.objective.better(
                best.score, score
            ):
                self.current = _without_idle(plan)

    def _rebuild(self, layout: Layout, budget: Budget) -> None:
        """Empty a few apps, perhaps start one in their way, and place the loads that were freed."""
        arrays, rng, apps = layout.arrays, self.rng, layout.apps
        unsettled = self._unsettled(layout)
        seed = rng.choice(unsettled if len(unsettled) and rng.random() < 0.8 else len(layout.size))
        t, sites = arrays.type[seed], layout.servers
        site = rng.choice(sites[arrays.spare(seed, sites) < arrays.max_ghz[t]])
        near = apps[layout.site[apps] == site if rng.random() < 0.5 else layout.type[apps] == t]
        emptied = rng.permutation(near)[: rng.choice([0, 1, 1, 2])]
        chosen = np.isin(arrays.type[unsettled], [t, *layout.type[emptied]])
        chosen &= rng.random(len(unsettled)) < rng.choice([0.3, 1])
        freed = np.concatenate([[seed], unsettled[chosen], *(layout.stop(app) for app in emptied)])
        layout.assign(freed := np.unique(freed), NONE)
        if rng.random() < 0.6 and layout.may_start(t) and layout.fits(site, arrays.footprint[t]):
            layout.start(site, np.array([seed]))
        order = rng.random(len(freed)) if rng.random() < 0.5 else -layout.size[freed]
        budget.spend(1 + len(freed))
        for load in freed[np.argsort(order)].tolist():
            if layout.app_of[load] == NONE:
                self._place(layout, load)


def _without_idle(layout: Layout) -> Layout:
    layout = layout.copy()
    for app in np.setdiff1d(layout.apps, layout.app_of):
        layout.stop(app)
    return layout
