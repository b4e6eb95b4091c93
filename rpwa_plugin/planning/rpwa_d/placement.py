"""The last tie-break: less load-weighted delay, at the same cost, admitted load and app sizes."""

from collections.abc import Iterator, Mapping, Sequence
from math import inf

import numpy as np
import pyomo.core as pyo
from scipy.optimize import linear_sum_assignment

from rpwa_plugin.planning.catalogue import Offer
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.limits import TINY
from rpwa_plugin.planning.milp.program import solve_model
from rpwa_plugin.planning.packing import fills_of
from rpwa_plugin.planning.problem import Budget, Instance, Problem
from rpwa_plugin.planning.rpwa_d.dala import SizedApp
from rpwa_plugin.planning.rpwa_d.mesd import MesdModel, Packing, Subproblem

_ROUNDS = 8
_MAX_PLACES = 150  # apps × sites, up to which HiGHS is asked for the very best places
_MAX_NODES = 50
_GAIN = 1e-7


class Placement:
    """The servers and apps of one part of the network. Sites are positions in `sites`."""

    def __init__(
        self,
        problem: Problem,
        sites: Ints,
        part: Subproblem,
        apps: Sequence[SizedApp],
        packing: Packing,
        stock: Mapping[Offer, float],
    ) -> None:
        self._stock = stock
        self._scenario = scenario = problem.scenario
        self.apps, self.sites = apps, [scenario.places[site] for site in sites]
        self.models, self.server_of = list(packing.models), packing.server_of.copy()
        self._part, self._site_costs = part, part.site_costs
        self.site_of = part.cheapest_sites(self.models)
        self._delays_ms = problem.delays_ms[:, sites]
        self._rates_rps = {name: problem.rates_rps(name) for name in {a.type.name for a in apps}}

    def instances(self) -> Iterator[Instance]:
        for app, site in zip(self.apps, self.site_of[self.server_of], strict=True):
            aps = [self._scenario.access_points[ap] for ap in app.aps]
            admitted_rps = dict(zip(aps, self._admitted_rps(app).tolist(), strict=True))
            yield Instance(app.type.name, self.sites[site], app.cpu_ghz, admitted_rps)

    def _admitted_rps(self, app: SizedApp) -> Floats:
        """The same fraction of each of the app's loads."""
        rates = self._rates_rps[app.type.name][app.aps]
        fraction = app.capacity_rps / rates.sum()
        return rates if fraction > 1 - 1e-12 else rates * fraction

    def improve(self, budget: Budget) -> None:
        """Move servers, apps and loads in turn. Then let HiGHS place the apps, if they are few."""
        before = inf
        for _ in range(_ROUNDS):
            self._move_servers()
            if budget.spent or self._total() >= before * 0.999:
                break
            before = self._total()
            self._swap_apps(budget)
            for name in sorted(self._rates_rps):
                self._swap_loads(name, budget)
        ideal = self._weighted_delays().min(axis=1).sum()
        if self._total() > ideal + _GAIN and len(self.apps) * len(self.sites) <= _MAX_PLACES:
            self._least_delay(budget)

    def _weighted_delays(self) -> Floats:
        """The load-weighted delay of each app at each site."""
        return np.array([self._admitted_rps(app) @ self._delays_ms[app.aps] for app in self.apps])

    def _total(self) -> float:
        delays = self._weighted_delays()
        return float(delays[np.arange(len(delays)), self.site_of[self.server_of]].sum())

    def _move_servers(self) -> None:
        """Match servers to sites, at no more cost. For that, only the order of the costs counts."""
        delays = np.zeros((len(self.models), len(self.sites)))
        np.add.at(delays, self.server_of, self._weighted_delays())
        rank = np.sign(self._site_costs - self._site_costs[self.site_of].max())
        if self._part.offers:  # then not every site that is cheaper than the dearest is in use
            rank = np.unique(self._site_costs, return_inverse=True)[1]
        delays += rank * (1 + delays.max(axis=1).sum())
        self.site_of = linear_sum_assignment(
            np.where(self._part.allowed(self.models), delays, inf)
        )[1]

    def _swap_apps(self, budget: Budget) -> None:
        capacities = np.array([model.capacity for model in self.models])
        least = np.full(len(capacities), TINY)  # no server is left empty
        delays = self._weighted_delays()[:, self.site_of]
        _exchange(self._part.sizes, self.server_of, delays, least, capacities + TINY, budget)

    def _swap_loads(self, type_name: str, budget: Budget) -> None:
        """An app that turns load away stays full, and any other stays within its capacity."""
        chosen = [a for a, app in enumerate(self.apps) if app.type.name == type_name]
        apps = [self.apps[a] for a in chosen]
        aps = np.concatenate([app.aps for app in apps])
        app_of = np.repeat(np.arange(len(apps)), [len(app.aps) for app in apps])
        rates = self._rates_rps[type_name][aps]
        fills = fills_of(rates, app_of, len(apps))
        capacities = np.array([app.capacity_rps for app in apps])
        full = fills > capacities * (1 + 1e-12)
        least = np.where(full, np.maximum(capacities, fills - rates.max() / 2), TINY)
        most = np.where(full, fills + rates.max() / 2, capacities * (1 + 1e-13))
        delays = rates[:, None] * self._delays_ms[np.ix_(aps, self.site_of[self.server_of[chosen]])]
        _exchange(rates[:, None], app_of, delays, least, most[:, None], budget)
        for a, app in enumerate(apps):
            app.aps = aps[app_of == a]

    def _least_delay(self, budget: Budget) -> None:
        """MESD again, with its cost as a limit and the load-weighted delay as the objective."""
        cost = self._site_costs[self.site_of].sum()
        cost += sum(server.price for server in self.models)
        model = MesdModel(self._part, self._stock, most_cost=float(cost))
        delays = self._weighted_delays().tolist()
        delay = sum(delays[app][site] * runs for (app, site), runs in model.runs.items())
        model.objective = pyo.Objective(expr=delay)
        found = solve_model(model, budget, max_nodes=_MAX_NODES).values is not None
        if found and pyo.value(delay) < self._total() - _GAIN:
            self._read(model)

    def _read(self, model: MesdModel) -> None:
        places = [site for (_, site), runs in model.runs.items() if runs.value]
        bought = {site: model.catalogue[m] for (site, m), buys in model.buys.items() if buys.value}
        self.site_of, self.server_of = np.unique(places, return_inverse=True)
        self.models = [bought[site] for site in self.site_of]


def _exchange(
    sizes: Floats, bin_of: Ints, delays: Floats, least: Floats, most: Floats, budget: Budget
) -> None:
    """Give each item the move or swap, within the limits, that most lowers Σ delays[item, bin].

    `sizes` and `most` have a column for each limit. `least` is for the first.
    """
    count, bins = delays.shape
    partner_sizes = np.pad(sizes, [(0, bins), (0, 0)])  # a move is a swap with nothing
    partner_bins = np.concatenate([bin_of, np.arange(bins)])
    fills = np.array([fills_of(own, bin_of, bins) for own in sizes.T]).T
    for item in range(count):
        if budget.spent:
            return
        own = bin_of[item]
        gain = delays[item, own] - delays[item, partner_bins]
        gain[:count] += delays[np.arange(count), bin_of] - delays[:, own]
        shift = sizes[item] - partner_sizes
        here, there = fills[own] - shift, fills[partner_bins] + shift
        gain *= (least[own] <= here[:, 0]) & (here <= most[own]).all(axis=1)
        gain *= (least[partner_bins] <= there[:, 0]) & (there <= most[partner_bins]).all(axis=1)
        partner = gain.argmax()
        if gain[partner] > _GAIN:
            bin_of[item] = partner_bins[item] = partner_bins[partner]
            if partner < count:
                bin_of[partner] = partner_bins[partner] = own
            fills = np.array([fills_of(own, bin_of, bins) for own in sizes.T]).T
