"""The search for a fleet that admits its load after any one of its servers fails."""

from copy import copy
from math import inf
from typing import NamedTuple

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import Program
from rpwa_plugin.planning.joint.arrays import NONE, TINY, ProblemArrays
from rpwa_plugin.planning.joint.bounds import counting_bound
from rpwa_plugin.planning.joint.greedy import Greedy
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.repair import Repair, change_fleet
from rpwa_plugin.planning.joint.survival_models import SurvivalModel
from rpwa_plugin.planning.problem import Budget, Progress

SAME_LOAD = 1e-9  # as a fraction: less is rounding
_PATIENCE = 30
_TEMPERATURE = 0.1  # of a server's mean cost


class Fleet(NamedTuple):
    model: Ints  # by site
    after: dict[int, Layout]  # each of its servers' failure
    cost: float

    @property
    def admitted_rps(self) -> float:
        return min((layout.admitted_rps for layout in self.after.values()), default=0.0)


class FleetSearch:
    """Simulated annealing over fleets. Each is tried by repairing a layout for every failure."""

    def __init__(self, arrays: ProblemArrays, plain: Layout) -> None:
        self._arrays, self._rng = arrays, np.random.default_rng(arrays.problem.seed)
        self.bounds = [counting_bound(arrays, t) for t in range(len(arrays.kinds))]
        self.bound, self._hardest = 0.0, NONE  # the site whose failure last ruled a fleet out
        self.best = self._grown(plain)

    @property
    def admits_all(self) -> bool:
        return self.best.admitted_rps >= self._arrays.most_rps * (1 - SAME_LOAD)

    @property
    def proved(self) -> bool:
        return self.admits_all and self.best.cost <= self.bound + 1e-7

    def _cost(self, model: Ints) -> float:
        return float(((self._arrays.site_cost + self._arrays.price[model]) * (model != NONE)).sum())

    def _on(self, layout: Layout, model: Ints, failed: int = NONE) -> Layout:
        """A copy on these servers. If one has failed, larger or further ones may be bought."""
        arrays, layout = copy(self._arrays), layout.copy()
        numbers = np.arange(len(arrays.models))
        offered = numbers == model[:, None] if failed == NONE else numbers >= model[:, None]
        arrays.allowed, arrays.tied, model = arrays.allowed & offered, True, model.copy()
        if failed != NONE:
            arrays.stock = arrays.stock - (numbers == model[failed])
            arrays.allowed[failed], model[failed] = False, NONE
        arrays.site_ghz = (arrays.allowed * arrays.model_ghz[:-1]).max(axis=1, initial=0)
        layout.arrays, layout.model = arrays, model
        return layout

    def _completed(self, layout: Layout) -> Layout:
        """Without the apps of overfull servers, and then with all that the greedy rule can add."""
        for site in np.flatnonzero(layout.used > layout.capacity + TINY).tolist():
            for app in layout.apps_at(site):
                layout.stop(app)
        kinds = self._rng.permutation(len(self._arrays.kinds)).tolist()
        Greedy(layout, self._rng).complete(kinds)
        return layout

    def _grown(self, plain: Layout) -> Fleet:
        """The plain plan's servers, and whatever the loss of each makes it buy."""
        model, after = plain.model.copy(), {}
        for site in plain.servers[np.argsort(-plain.used[plain.servers], kind="stable")].tolist():
            after[site] = self._completed(self._on(plain, model, site))
            model = np.maximum(model, after[site].model)
        spares = dict.fromkeys(np.flatnonzero(model != NONE).tolist(), plain)
        return Fleet(model, spares | after, self._cost(model))

    def _fitted(
        self, start: Layout, model: Ints, enough_rps: float, budget: Budget
    ) -> Layout | None:
        """A layout on these servers that admits enough, as much like `start` as may be."""
        if (start.used <= self._arrays.model_ghz[model] + TINY).all() and start.admits_all:
            return start
        layout = self._on(start, model)
        fits = change_fleet(layout, model, self._rng)
        if not (fits and Repair(layout, self._rng, budget, -inf).run(_PATIENCE, kicks=1)):
            layout = self._on(start if self._rng.random() < 0.5 else Layout(self._arrays), model)
            budget.spend(3 * len(start.apps))
        if not layout.holds or not layout.admits_all:
            layout = self._completed(layout)
        return layout if layout.holds and layout.admitted_rps >= enough_rps else None

    def _tried(self, model: Ints, like: Fleet, budget: Budget) -> Fleet | None:
        """If it admits as much as the best after every failure."""
        if not self._may_do(model):
            return None
        enough_rps, after = self.best.admitted_rps * (1 - SAME_LOAD), dict[int, Layout]()
        ghz, sites = self._arrays.model_ghz[model], np.flatnonzero(model != NONE).tolist()
        for site in sorted(sites, key=lambda site: (site != self._hardest, -ghz[site])):
            rest = _less(model, site)
            capacity = self._arrays.model_ghz[rest] + TINY
            known = [*after.values(), *like.after.values()]
            start = like.after.get(site) or min(
                known, key=lambda it: np.maximum(it.used - capacity, 0).sum()
            )
            if budget.spent or not (found := self._fitted(start, rest, enough_rps, budget)):
                self._hardest = site
                return None
            after[site] = found
        return Fleet(model, after, self._cost(model))

    def improve(self, budget: Budget) -> None:
        self._prune(budget)
        current, rng = self.best, self._rng
        while not budget.spent and not self.proved:
            heat = _TEMPERATURE * self.best.cost / max(len(self.best.after), 1)
            most = self.best.cost + heat * rng.exponential()
            if not self.admits_all and rng.random() < 0.5:
                most = inf
            budget.spend()
            model = self._changed(current.model)
            if self._cost(model) <= most + 1e-9:
                current = self._tried(model, current, budget) or current
                self._offer(current)

    def _prune(self, budget: Budget) -> None:
        """Try to do without each server, and then with smaller ones; the least needed first."""
        for smaller in (False, True):
            needed = np.sum([layout.used for layout in self.best.after.values()], axis=0)
            for site in sorted(self.best.after, key=needed.__getitem__):
                offered = np.flatnonzero(self._arrays.allowed[site, : self.best.model[site]])
                for other in offered[::-1] if smaller else [NONE]:
                    model = np.where(np.arange(len(needed)) == site, other, self.best.model)
                    if budget.spent or self.proved:
                        return
                    used = {failed: it.used[site] for failed, it in self.best.after.items()}
                    self._hardest = max(used, key=used.__getitem__)
                    if not (fleet := self._tried(model, self.best, budget)):
                        break
                    self._offer(fleet)

    def _offer(self, fleet: Fleet) -> None:
        best_rps = self.best.admitted_rps
        as_much = fleet.admitted_rps >= best_rps * (1 - SAME_LOAD)
        if fleet.admitted_rps > best_rps * (1 + 1e-6) or (
            as_much and fleet.cost < self.best.cost - 1e-9
        ):
            self.best = fleet
        fraction = min(self.best.admitted_rps / self._arrays.most_rps * (1 + SAME_LOAD), 1.0)
        bound = min(self.bound, self.best.cost) if self.admits_all else None
        self._arrays.problem.budget.report(Progress(self.best.cost, fraction, bound))

    def _changed(self, model: Ints) -> Ints:
        """With a few servers dropped, added, moved nearby, or traded for other models."""
        arrays, rng, model = self._arrays, self._rng, model.copy()
        for _ in range(rng.geometric(0.4)):
            servers = np.flatnonzero(model != NONE)
            free = np.flatnonzero((model == NONE) & arrays.useful)
            site, luck = rng.choice(servers), rng.random()
            if luck < 0.2 and len(servers) > 2:
                model[site] = NONE
            elif luck < 0.6 and len(free):
                other = free[arrays.near(site, free, rng)[min(rng.geometric(0.4), len(free)) - 1]]
                model[other], model[site] = model[site], model[site] if luck < 0.3 else NONE
                if not arrays.allowed[other, model[other]]:
                    model[other] = rng.choice(np.flatnonzero(arrays.allowed[other]))
            else:
                model[site] = rng.choice(np.flatnonzero(arrays.allowed[site]))
        return model

    def _may_do(self, model: Ints) -> bool:
        """By counting: the stock, the GHz without the largest, and two sites for each load."""
        arrays, servers = self._arrays, np.flatnonzero(model != NONE)
        bought = np.bincount(model[servers], minlength=len(arrays.stock))
        if len(servers) < 2 or (bought > arrays.stock).any():
            return False
        if not self.admits_all:
            return True
        ghz, apps = (
            np.sort(most[model[servers]])[:-1].sum()
            for most in (arrays.usable_ghz, arrays.most_apps)
        )
        if ghz < sum(b.cpu_ghz for b in self.bounds) or apps < sum(b.apps for b in self.bounds):
            return False
        rooms = (arrays.max_ghz[arrays.kind] - arrays.size)[:, None] + TINY
        return bool((arrays.spare[:, servers] <= rooms).sum(axis=1).min() >= 2)

    def raise_bound(
        self, program: Program, budget: Budget, max_nodes: float = inf
    ) -> Floats | None:
        """Look for a cheaper fleet than the best, and give the solver's values if there is one."""
        cost = self.best.cost if self.admits_all else inf
        cutoff = self._arrays.just_below(cost)
        outcome = program.solve(budget, max_nodes=max_nodes, cutoff=cutoff)
        beaten = outcome.bound >= cutoff
        self.bound = max(self.bound, self._arrays.proved_cost(outcome.bound, cost))
        return None if beaten else outcome.values

    def solve_exactly(self, budget: Budget) -> None:
        if self.proved or self.bound == inf or budget.spent:
            return
        exact = SurvivalModel(self._arrays, self.bounds)
        if (values := self.raise_bound(exact.program, budget)) is not None:
            model, layouts = exact.fleet(values)
            after = {site: layouts[site] for site in np.flatnonzero(model != NONE).tolist()}
            if all(layout.holds for layout in after.values()):
                self._offer(Fleet(model, after, self._cost(model)))

    def layouts(self, budget: Budget) -> tuple[Layout, dict[int, Layout]]:
        """The one with all servers up, and those after each failure, changed from it but little."""
        model, after, _ = self.best
        base = self._on(min(after.values(), key=lambda layout: layout.admitted_rps), model)
        shorter = base.copy()
        Repair(shorter, self._rng, budget.portion(0.4), -inf).shorten_delays(rounds=5)
        base = shorter if shorter.holds else base
        enough_rps = base.admitted_rps * (1 - SAME_LOAD)
        found = {}
        for site, layout in after.items():
            rest = _less(model, site)
            nearer = None if budget.spent else self._fitted(base, rest, enough_rps, budget)
            found[site] = self._on(nearer or layout, rest)
        return base, found


def _less(model: Ints, site: int) -> Ints:
    return np.where(np.arange(len(model)) == site, NONE, model)
