"""The last tie-break: less load-weighted delay, at the same cost, admitted load and app sizes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.highs import solve_model
from rpwa_plugin.planning.packing import SLACK, fills_of
from rpwa_plugin.planning.problem import Problem
from rpwa_plugin.planning.rpwa_d.dala import SizedApp
from rpwa_plugin.planning.rpwa_d.mesd import Packing
from rpwa_plugin.scenario.model import ServerModel

_ROUNDS = 8
_MAX_PLACES = 150  # apps × sites, up to which HiGHS is asked for the very best places
_MAX_NODES = 50
_GAIN = 1e-7


class Placement:
    """The servers and apps of one part of the network. Sites are positions in `sites`."""

    def __init__(
        self, problem: Problem, sites: Ints, apps: Sequence[SizedApp], packing: Packing
    ) -> None:
        scenario = problem.scenario
        self.apps, self.sites = apps, sites
        self.models, self.server_of = list(packing.models), packing.server_of.copy()
        self._cost_per_ghz = scenario.cost_per_ghz
        self._site_costs = np.array([scenario.site_cost[scenario.access_points[s]] for s in sites])
        self.site_of = np.argsort(self._site_costs, kind="stable")[: len(self.models)]
        self._delays_ms = problem.delays_ms[:, sites]
        self._rates_rps = {name: problem.rates_rps(name) for name in {a.kind.name for a in apps}}
        self._sizes_ghz = np.array([app.cpu_ghz for app in apps])

    def admitted_rps(self, app: SizedApp) -> Floats:
        """The same fraction of each of the app's loads."""
        rates = self._rates_rps[app.kind.name][app.aps]
        fraction = app.capacity_rps / rates.sum()
        return rates if fraction > 1 - 1e-12 else rates * fraction

    def improve(self, catalogue: Sequence[ServerModel], budget: Budget) -> None:
        """Move servers, apps and loads in turn. `catalogue` has the counts that may be used."""
        before = np.inf
        for _ in range(_ROUNDS):
            self._move_servers()
            if budget.spent or self._total() >= before * 0.999:
                break
            before = self._total()
            self._swap_apps(budget)
            for name in sorted(self._rates_rps):
                self._swap_loads(name, budget)
        ideal = self._pull().min(axis=1).sum()
        if self._total() > ideal + _GAIN and len(self.apps) * len(self.sites) <= _MAX_PLACES:
            self._solve_places(catalogue, budget)

    def _pull(self) -> Floats:
        """The load-weighted delay of each app at each site."""
        return np.array([self.admitted_rps(app) @ self._delays_ms[app.aps] for app in self.apps])

    def _total(self) -> float:
        return float(self._pull()[np.arange(len(self.apps)), self.site_of[self.server_of]].sum())

    def _move_servers(self) -> None:
        """Match servers to sites: all cheaper than the dearest in use, and some as dear."""
        pull = np.zeros((len(self.models), len(self.sites)))
        np.add.at(pull, self.server_of, self._pull())
        side = np.sign(self._site_costs - self._site_costs[self.site_of].max())
        self.site_of = linear_sum_assignment(pull + side * (1 + pull.max(axis=1).sum()))[1]

    def _swap_apps(self, budget: Budget) -> None:
        capacities = np.array([model.cpu_ghz for model in self.models])
        floors = np.full(len(capacities), SLACK)  # no server is left empty
        pull = self._pull()[:, self.site_of]
        _exchange(self._sizes_ghz, self.server_of, pull, floors, capacities + SLACK, budget)

    def _swap_loads(self, type_name: str, budget: Budget) -> None:
        """An app that turns load away stays full, and any other stays within its capacity."""
        chosen = [a for a, app in enumerate(self.apps) if app.kind.name == type_name]
        apps = [self.apps[a] for a in chosen]
        aps = np.concatenate([app.aps for app in apps])
        app_of = np.repeat(np.arange(len(apps)), [len(app.aps) for app in apps])
        rates = self._rates_rps[type_name][aps]
        fills = fills_of(rates, app_of, len(apps))
        capacities = np.array([app.capacity_rps for app in apps])
        full = fills > capacities * (1 + 1e-12)
        floors = np.where(full, np.maximum(capacities, fills - rates.max() / 2), SLACK)
        ceilings = np.where(full, fills + rates.max() / 2, capacities * (1 + 1e-13))
        pull = rates[:, None] * self._delays_ms[np.ix_(aps, self.site_of[self.server_of[chosen]])]
        _exchange(rates, app_of, pull, floors, ceilings, budget)
        for a, app in enumerate(apps):
            app.aps = aps[app_of == a]

    def _solve_places(self, catalogue: Sequence[ServerModel], budget: Budget) -> None:
        model = self._places_model(catalogue)
        if solve_model(model, budget, max_nodes=_MAX_NODES).values is None:
            return
        if pyo.value(model.objective) < self._total() - _GAIN:
            places = [site for (_, site), runs in model.runs.items() if runs.value]
            bought = {site: catalogue[m] for (site, m), buys in model.buys.items() if buys.value}
            self.site_of, self.server_of = np.unique(places, return_inverse=True)
            self.models = [bought[site] for site in self.site_of]

    def _places_model(self, catalogue: Sequence[ServerModel]) -> Any:
        """MESD again, with its cost as a limit and the load-weighted delay as the objective."""
        apps, sites, models = range(len(self.apps)), range(len(self.sites)), range(len(catalogue))
        sizes, pull = self._sizes_ghz.tolist(), self._pull().tolist()
        model = pyo.ConcreteModel()
        model.buys = pyo.Var(sites, models, domain=pyo.Binary)
        model.runs = pyo.Var(apps, sites, domain=pyo.Binary)
        model.rules = pyo.ConstraintList()
        spent = 0.0
        for s in sites:
            is_open = sum(model.buys[s, m] for m in models)
            ghz = sum(catalogue[m].cpu_ghz * model.buys[s, m] for m in models)
            spent += float(self._site_costs[s]) * is_open + self._cost_per_ghz * ghz
            model.rules.add(is_open <= 1)
            model.rules.add(sum(sizes[a] * model.runs[a, s] for a in apps) <= ghz)
            for a in apps:
                model.rules.add(model.runs[a, s] <= is_open)
        for a in apps:
            model.rules.add(sum(model.runs[a, s] for s in sites) == 1)
        for m, server in enumerate(catalogue):
            if server.count is not None:
                model.rules.add(sum(model.buys[s, m] for s in sites) <= server.count)
        cost = self._site_costs[self.site_of].sum()
        cost += self._cost_per_ghz * sum(server.cpu_ghz for server in self.models)
        model.rules.add(spent <= float(cost))
        model.objective = pyo.Objective(
            expr=sum(pull[a][s] * model.runs[a, s] for a, s in model.runs)
        )
        return model


def _exchange(
    sizes: Floats, bin_of: Ints, pull: Floats, floors: Floats, ceilings: Floats, budget: Budget
) -> None:
    """Give each item the move or swap, within the limits, that most lowers Σ pull[item, bin]."""
    count, bins = pull.shape
    partner_sizes = np.concatenate([sizes, np.zeros(bins)])  # a move is a swap with nothing
    partner_bins = np.concatenate([bin_of, np.arange(bins)])
    fills = fills_of(sizes, bin_of, bins)
    for item in range(count):
        if budget.spent:
            return
        own = bin_of[item]
        gain = pull[item, own] - pull[item, partner_bins]
        gain[:count] += pull[np.arange(count), bin_of] - pull[:, own]
        shift = sizes[item] - partner_sizes
        here, there = fills[own] - shift, fills[partner_bins] + shift
        gain *= (floors[own] <= here) & (here <= ceilings[own])
        gain *= (floors[partner_bins] <= there) & (there <= ceilings[partner_bins])
        partner = gain.argmax()
        if gain[partner] > _GAIN:
            bin_of[item] = partner_bins[item] = partner_bins[partner]
            if partner < count:
                bin_of[partner] = partner_bins[partner] = own
            fills = fills_of(sizes, bin_of, bins)
