"""The local search over whole plans, and the best plan that it has seen."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from rpwa_plugin.planning.delays import Ints
from rpwa_plugin.planning.joint.arrays import TINY, ProblemArrays
from rpwa_plugin.planning.joint.bounds import AdmissionBound, counting_bound
from rpwa_plugin.planning.joint.fleets import FleetMoves
from rpwa_plugin.planning.joint.greedy import Greedy
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.priced_plan import priced_plan
from rpwa_plugin.planning.joint.prices import SitePrices
from rpwa_plugin.planning.joint.repack import repacked, without_an_app
from rpwa_plugin.planning.joint.repair import Repair, change_fleet, insert_app, reassign, trimmed
from rpwa_plugin.planning.problem import Budget, Progress

_SAME_LOAD = 1e-6  # a gain in load below this fraction is not worth paying for
_ROUNDING = 1e-10
_PATIENCE = 30
_KICKS = 1
_REBUILD = 0.4
_TEMPERATURE = 0.15
_FRESH = 1.5  # steps that new fleets may use in vain, for each step of the other moves
_OTHER = 0.2  # the part of new fleets that need not be cheaper
_PRICED = 0.4  # the part of new fleets whose sites the prices choose
_ONE_MORE = 0.25  # and the part of those with a site more than the prices ask for
_FEWER_APPS = 0.2
_LOADS_PER_S = 1250  # in a step on the whole plan
_STEPS_PER_APP = 3  # building an app takes about as long as this many steps of repair


class Search:
    """The best plan and the best bounds so far, and the moves that look for a better plan."""

    def __init__(self, arrays: ProblemArrays) -> None:
        self.arrays, self.rng = arrays, np.random.default_rng(arrays.problem.seed)
        self.type_bounds = [counting_bound(arrays, t) for t in range(len(arrays.kinds))]
        self.bound = 0.0  # on the cost of admitting all: inf once that is proved impossible
        self._fresh_credit = 0.0  # steps that new fleets may still use in vain
        self.partial_bound = 0.0  # on the cost of admitting as much as the best plan
        self.enough_rps = 0.0  # a plan that admits this much is judged by its cost
        self.prices: SitePrices | None = None  # once they have been worked out
        self.fleets = FleetMoves(arrays, self.type_bounds, self.rng)
        reach = [(arrays.spare[k] / arrays.max_ghz[t]).mean() for t, k in enumerate(arrays.loads)]
        self.tightest_first = np.argsort(reach, kind="stable")[::-1].tolist()
        self.best = self._current = Layout(arrays)
        self.offer(self._built(Layout(arrays), noise=0))

    @property
    def proved(self) -> bool:
        """Whether the best plan admits all load, at a cost that meets the bound."""
        return self.best.admits_all and self.best.cost <= self.bound + 1e-7

    @property
    def settled(self) -> bool:
        """Whether the least cost of admitting all load is known, or that it cannot be done."""
        return self.proved or self.bound == np.inf

    @property
    def admits_most(self) -> bool:
        """Whether counting proves that no plan admits more."""
        if self.best.admits_all:
            return True
        most_rps = self.admission.most_rps
        return most_rps < self.arrays.most_rps * (1 - _ROUNDING) and (
            self.best.admitted_rps >= most_rps * (1 - _SAME_LOAD)
        )

    @cached_property
    def admission(self) -> AdmissionBound:
        return AdmissionBound(self.arrays)

    @property
    def cheapest(self) -> bool:
        """Whether it is proved that no plan admits as much for less."""
        return self.proved or self.best.cost <= self.partial_bound + 1e-7

    def report(self, bound: float = 0.0) -> None:
        """Tell of the best plan, and of the best bound, or of `bound` if that is better."""
        problem, bound = self.arrays.problem, max(self.bound, self.arrays.round_up(bound))
        fraction, cost = 1.0, self.best.cost
        if not (self.arrays.complete and self.best.admits_all):
            fraction = self.best.admitted_rps / sum(problem.scenario.demand_rps.values())
        problem.budget.report(Progress(cost, fraction, min(bound, cost) if fraction == 1 else None))

    def offer(self, layout: Layout) -> None:
        """Go on from this layout if it holds and is the best so far: most load, then least cost."""
        if not layout.holds:
            return
        layout.shrink_servers()
        rps, best = layout.admitted_rps, self.best
        self.enough_rps = max(self.enough_rps, rps * (1 - _SAME_LOAD))
        if layout.admits_all:
            self.enough_rps = self.arrays.most_rps * (1 - _ROUNDING)
        if rps >= self.enough_rps and (
            best.admitted_rps < self.enough_rps
            or layout.cost < best.cost - 1e-9
            or (layout.cost <= best.cost + 1e-9 and rps > best.admitted_rps * (1 + _ROUNDING))
        ):
            self.best = self._current = layout
            self.report()

    def match(self, layout: Layout) -> None:
        """Offer a layout, and from now on accept none that admits even slightly less."""
        if layout.holds:
            self.enough_rps = max(self.enough_rps, layout.admitted_rps * (1 - _ROUNDING))
            self.offer(layout)

    def repair(self, layout: Layout, budget: Budget) -> None:
        """Make a plan of a layout that is overfull or leaves loads out, buying more if need be."""
        if self._assign_waiting(layout):
            Repair(layout, self.rng, budget, layout.cost).run(5 * _PATIENCE, kicks=3)
        if not layout.holds or not layout.admits_all:
            layout = self._built(trimmed(layout), noise=0)
        self.offer(layout)

    def polish(self, layout: Layout) -> None:
        """Offer a solver's plan that admits loads in part, freed of the solver's tolerances."""
        for app in layout.apps:
            mine = layout.members(app)
            cut = mine[layout.size[mine] < self.arrays.size[mine]]
            layout.size[cut] *= 1 - 1e-5
            layout.refresh(app)
        Greedy(trimmed(layout), self.rng).top_up()
        self.offer(layout)

    def from_fleet(self, models: Ints, sites: Ints, budget: Budget) -> None:
        """Offer a plan that starts from these servers and sites."""
        model = self.fleets.location.place_models(models, sites)
        layout = self._built_on(model, budget, noise=0)
        if change_fleet(layout, model, self.rng):
            self.repair(layout, budget)

    def has_time(self, budget: Budget) -> bool:
        """Whether a step on the whole plan, such as pricing or a new fleet, could be finished."""
        return budget.seconds_left * _LOADS_PER_S >= len(self.arrays.size)

    def from_prices(self, prices: SitePrices, budget: Budget) -> None:
        """Offer plans on the sites that these prices suggest, and use them from now on."""
        self.prices, self._fresh_credit = prices, 0.0
        for _ in range(2):
            if layout := self._on_priced_sites(prices, budget, extra=0):
                self.offer(layout)
            if self.proved or not self.has_time(budget):
                break

    def admit_more(self, budget: Budget) -> None:
        """Look for a plan that admits more load, at any cost."""
        rounds = 0
        while not budget.spent and not self.admits_most:
            rounds += 1
            if rounds % 20 == 1:
                self._force_in(budget)
            scarce = [t for t in self._short_kinds() if self.rng.random() < 0.7]
            if rounds & (rounds - 1):
                layout = self._ruin_and_recreate(budget, scarce)
            else:  # ever more rarely, start from nothing
                layout = Layout(self.arrays)
                Greedy(layout, self.rng).complete(self._best_yield_first(), scarce)
                budget.spend(_STEPS_PER_APP * len(layout.apps))
            tolerated = 1 - 1e-3 * self.rng.random() ** 4
            if layout.admitted_rps >= self._current.admitted_rps * tolerated:
                self._current = layout
            self.offer(layout)
            self.report()
        self._current = self.best

    def _short_kinds(self) -> list[int]:
        short = self.arrays.kind[self._current.admitted_ghz < self.arrays.size - TINY]
        return np.unique(short).tolist()

    def _force_in(self, budget: Budget) -> None:
        """Force into the apps the waiting loads of all types that may fit, or of one of them."""
        arrays, layout = self.arrays, self._current.copy()
        kinds = [t for t in self._short_kinds() if self.type_bounds[t].apps <= arrays.limit[t]]
        if not kinds:
            return
        if self.bound == np.inf or self.rng.random() < 0.3:
            kinds = [self.rng.choice(kinds)]
        chosen = np.isin(arrays.kind, kinds)
        layout.size[chosen] = arrays.size[chosen]
        for app in layout.apps:
            layout.refresh(app)
        for site in self.rng.permutation(layout.servers):
            layout.enlarge_server(site)
        if self._assign_waiting(layout, kinds):
            Repair(layout, self.rng, budget, np.inf).run(_PATIENCE, kicks=3)
            self.offer(self._built(trimmed(layout), noise=0))

    def _assign_waiting(self, layout: Layout, kinds: Sequence[int] | None = None) -> bool:
        for kind in self.tightest_first if kinds is None else kinds:
            loads = layout.waiting(kind)
            if len(loads) and not (reassign(layout, loads) or insert_app(layout, loads, self.rng)):
                return False
        return True

    def cut_cost(self, budget: Budget) -> None:
        """Look for a cheaper plan that admits as much. Plans a little dearer are passed through."""
        rng = self.rng
        while not budget.spent and not self.cheapest:
            current, best, before = self._current, self.best, budget.work_done
            heat = _TEMPERATURE * self.best.cost / len(self.best.servers)
            allowance = max(0.0, self.best.cost + heat * rng.exponential() - current.cost)
            roomy = best.admits_all and self.has_time(self.arrays.problem.budget)
            if afresh := roomy and self._fresh_credit >= 0:
                if self.prices and rng.random() < _PRICED and self.has_time(budget):
                    layout = self._on_priced_sites(
                        self.prices, budget, extra=int(rng.random() < _ONE_MORE)
                    )
                else:
                    layout = self._on_new_fleet(budget, current.cost + allowance)
            elif roomy and rng.random() < _FEWER_APPS:
                layout = self._with_fewer_apps(budget)
            elif rng.random() < _REBUILD:
                layout = self._ruin_and_recreate(budget)
            else:
                layout = self._on_nearby_fleet(budget, allowance)
            if layout and layout.admitted_rps >= self.enough_rps:
                layout.shrink_servers()
                if layout.cost <= current.cost + allowance + 1e-9:
                    self._current = layout
                self.offer(layout)
            if not afresh:
                self._fresh_credit += _FRESH * (budget.work_done - before)
            elif self.best is best:
                self._fresh_credit -= budget.work_done - before
            self.report()

    def _on_new_fleet(self, budget: Budget, tolerated: float) -> Layout | None:
        """A plan on a whole new fleet: mostly a cheaper one, but at times just another."""
        arrays, rng, cost = self.arrays, self.rng, self.best.cost
        aim = cost - 0.5 * rng.random() ** 2 * (cost - self.bound)
        max_cost = tolerated if rng.random() < _OTHER else min(aim, arrays.just_below(cost))
        budget.spend()
        model = self.fleets.fresh(self.best, max_cost, budget)
        if model is None or budget.spent:
            return None
        layout = self._built_on(model, budget, noise=0.3 * rng.random() ** 2)
        if not change_fleet(layout, model, rng) or not self._assign_waiting(layout):
            return None
        return layout if Repair(layout, rng, budget, max_cost).run(_PATIENCE, _KICKS + 1) else None

    def _on_priced_sites(self, prices: SitePrices, budget: Budget, extra: int) -> Layout | None:
        budget.spend()
        layout = priced_plan(prices, self.type_bounds, self.tightest_first, self.rng, budget, extra)
        return layout and self._repacked(layout, budget)

    def _with_fewer_apps(self, budget: Budget) -> Layout | None:
        layout = self._current
        counts = np.bincount(layout.kind[layout.apps], minlength=len(self.type_bounds))
        odds = np.sqrt(np.maximum(counts - [bound.apps for bound in self.type_bounds], 0))
        budget.spend()
        if not odds.any():
            return None
        kind = self.rng.choice(len(odds), p=odds / odds.sum())
        fewer = without_an_app(layout, kind, self.rng, budget)
        return fewer and self._repacked(fewer, budget)

    def _repacked(self, layout: Layout, budget: Budget) -> Layout:
        """Repacked, unless even servers with no GHz to spare would not beat the best plan."""
        arrays = self.arrays
        unused_ghz = layout.capacity.sum() - np.maximum(layout.cpu - 0.02 * layout.top, 0).sum()
        saving = arrays.problem.scenario.cost_per_ghz * unused_ghz
        if self.prices:  # a site that the prices do not favour may be closed
            saving += np.sort(arrays.site_cost[layout.servers])[self.prices.usual_servers :].sum()
        if layout.cost - saving > self.best.cost:
            return layout
        return repacked(layout, self.prices.rings if self.prices else (), self.rng, budget)

    def _built_on(self, model: Ints, budget: Budget, noise: float) -> Layout:
        """A plan that starts from these servers, and buys more if it must."""
        layout = Layout(self.arrays)
        layout.model = model.copy()
        self.offer(self._built(layout, noise).copy())
        budget.spend(_STEPS_PER_APP * len(layout.apps))
        return layout

    def _on_nearby_fleet(self, budget: Budget, allowance: float) -> Layout | None:
        budget.spend(5)
        model = self.fleets.nearby(self._current, allowance)
        layout = self._current.copy()
        if model is None or not change_fleet(layout, model, self.rng):
            return None
        gains = layout.cost < self.best.cost - 1e-9
        max_cost = max(layout.cost, self.arrays.just_below(self.best.cost) if gains else 0)
        patience = int(_PATIENCE * (2 if gains else 1) * (0.3 + self.rng.exponential(0.7)))
        repair = Repair(layout, self.rng, budget, max_cost)
        return layout if repair.run(patience, _KICKS + gains) else None

    def _ruin_and_recreate(self, budget: Budget, scarce: Sequence[int] = ()) -> Layout:
        """The current layout with a few neighbouring servers, or apps, taken out and built anew."""
        layout, rng = self._current.copy(), self.rng
        apps = layout.apps
        if len(apps):
            centre = layout.site[rng.choice(apps)]
            if rng.random() < 0.5:
                servers = layout.servers
                sites = servers[self.arrays.near(centre, servers, rng)[: rng.integers(1, 4)]]
                apps = apps[np.isin(layout.site[apps], sites)]
            else:
                apps = apps[self.arrays.near(centre, layout.site[apps], rng)[: rng.integers(1, 9)]]
            for app in apps:
                layout.stop(app)
            layout.shrink_servers()
        budget.spend(_STEPS_PER_APP * (1 + len(apps)))
        return self._built(layout, 0.3 * rng.random() ** 2, scarce)

    def _built(self, layout: Layout, noise: float, scarce: Sequence[int] = ()) -> Layout:
        kinds = self.tightest_first
        if scarce and self.rng.random() < 0.5:
            kinds = self._best_yield_first()
        elif self.rng.random() < 2 * noise:
            kinds = self.rng.permutation(kinds).tolist()
        Greedy(layout, self.rng, noise).complete(kinds, scarce)
        return layout

    def _best_yield_first(self) -> list[int]:
        """The types, roughly by the requests/s that a GHz admits."""
        worth = self.arrays.rps_per_ghz * [b.load_ghz / b.cpu_ghz for b in self.type_bounds]
        return np.argsort(-worth * self.rng.lognormal(0, 0.15, len(worth))).tolist()

    def shorten_delays(self, budget: Budget) -> None:
        """Shorten the delays of the best plan, at no more cost."""
        layout = self.best.copy()
        Repair(layout, self.rng, budget, layout.cost).shorten_delays(rounds=5)
        if layout.holds:
            layout.shrink_servers()
            self.best = layout
