"""Raising the Lagrangian bound on the cost, with whole numbers of servers, apps and open sites."""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from rpwa_plugin.planning.bounds.counting import TypeBound
from rpwa_plugin.planning.bounds.lagrangian import Cut, SitePrices
from rpwa_plugin.planning.bounds.ring_model import RingModel
from rpwa_plugin.planning.bounds.rings import Rings
from rpwa_plugin.planning.delays import Ints
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.milp.fleet import FleetModel
from rpwa_plugin.planning.problem import Budget

_NODES = 300
_FEW = 40  # servers
_SITES = 60  # the fleet model chooses among this many, or twice as many as a plan has
_MAX_FLOWS = 2500  # of a ring model that is solved within a second


def fleet_bound(prices: SitePrices, bounds: Sequence[TypeBound], budget: Budget) -> float:
    """A bound from the fleet model with the cuts of the prices."""
    if prices.usual_servers > _FEW:  # it adds little to the bound on a large fleet
        budget = budget.portion((_FEW / prices.usual_servers) ** 2)
    model, _, elsewhere = _fleet_model(prices, bounds, inf, cover=False)
    return max(prices.bound, min(model.program.solve(budget, max_nodes=_NODES).bound, elsewhere))


def site_by_site(
    prices: SitePrices, bounds: Sequence[TypeBound], cutoff: float, budget: Budget
) -> Iterator[tuple[float, Layout | None]]:
    """Ever better bounds of up to `cutoff`, at times with the start of a plan that may cost less.

    This is Benders' decomposition. The fleet model proposes sites. Prices for those sites alone
    give cuts on the apps and GHz that they need, which also rule out similar sites. If no cut does,
    the ring model bounds the cost on these sites, and they are not proposed again.
    """
    arrays, rings = prices.arrays, list[Rings]()
    model, candidates, elsewhere = _fleet_model(prices, bounds, cutoff, cover=True)
    elsewhere = min(elsewhere, cutoff)  # a bound on the plans that the fleet model leaves out
    while not budget.spent:
        budget.spend(5 * len(candidates))
        outcome = model.program.solve(budget, cutoff=cutoff)
        yield min(outcome.bound, elsewhere), None
        if outcome.values is None or arrays.catalogue.round_up(elsewhere) <= outcome.bound + 1e-6:
            return
        sites, ruled_out = np.flatnonzero(outcome.values[model.open] > 0.5), False
        for cut in prices.cuts_for(sites, candidates, budget):
            terms = _add_cut(model, cut)
            held = sum((factor * outcome.values[columns]).sum() for factor, columns in terms)
            ruled_out |= held < cut.total - 0.005 * cut.price
        if ruled_out or budget.spent:
            continue
        if len(sites) * len(arrays.size) > _MAX_FLOWS:
            return
        rings = rings or [Rings(arrays, t) for t in range(len(bounds))]
        check = RingModel(arrays, bounds, rings, sites)
        budget.spend(len(sites) * len(arrays.size) / 2)
        found = check.program.solve(budget.portion(0.5), cutoff=cutoff, max_nodes=_NODES)
        elsewhere = min(elsewhere, max(found.bound, outcome.bound))
        model.program.row((1, np.delete(model.open, sites)), lower=1)
        if found.values is not None:
            yield min(outcome.bound, elsewhere), check.layout(found.values)


def _fleet_model(
    prices: SitePrices, bounds: Sequence[TypeBound], cutoff: float, *, cover: bool
) -> tuple[FleetModel, Ints, float]:
    """The model on the most promising sites; those sites; and a bound on plans that use others."""
    order = np.argsort(prices.regret, kind="stable")
    count = int((prices.bound_if_open <= cutoff).sum())
    if prices.bound > -inf:
        count = min(count, max(_SITES, 2 * prices.usual_servers))
    model = FleetModel(prices.arrays, bounds, cover=cover)
    model.program.rows((1, model.open[order[count:]]), upper=0)
    for cut in prices.cuts:
        _add_cut(model, cut)
    return model, np.sort(order[:count]), prices.bound_if_open[order[count:]].min(initial=inf)


def _add_cut(model: FleetModel, cut: Cut) -> list[tuple[np.ndarray | float, Ints]]:
    terms: list[tuple[np.ndarray | float, Ints]] = [(cut.gains + 1e-7, model.open)]
    if cut.type is None:
        terms.append((model.arrays.catalogue.price[:-1], model.fleet))
    else:
        own = model.counts.apps if cut.by_app else model.counts.cpu
        terms.append((cut.price, own[:, cut.type]))
    model.program.row(*terms, lower=cut.total * (1 - 1e-7))
    return terms
