"""A plan on the sites, and with the apps, that the prices of the loads suggest."""

from collections.abc import Sequence

import numpy as np

from rpwa_plugin.planning.bounds.counting import TypeBound
from rpwa_plugin.planning.bounds.lagrangian import SitePrices
from rpwa_plugin.planning.bounds.rings import start_apps
from rpwa_plugin.planning.catalogue import NONE
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search.construct import Greedy
from rpwa_plugin.planning.search.repack import REGION, without_an_app
from rpwa_plugin.planning.search.repair import Repair, change_fleet, trimmed

_PATIENCE, _KICKS = 60, 8
_FAILURES = 2  # to do without an app, after which a type keeps those that it has


def priced_plan(
    prices: SitePrices,
    bounds: Sequence[TypeBound],
    rng: np.random.Generator,
    budget: Budget,
    extra: int,
) -> Layout | None:
    """It is built on the largest servers, with as few apps as can be, and is yet to be repacked.

    It has `extra` more sites than the prices ask for.
    """
    arrays, layout, types = prices.arrays, Layout(prices.arrays), prices.arrays.tightest_first

    def with_fewest_apps(layout: Layout, t: int, budget: Budget) -> Layout:
        failures = 0
        while failures < _FAILURES and (layout.type == t).sum() > bounds[t].apps:
            if budget.spent:
                break
            fewer = without_an_app(layout, t, rng, budget)
            layout, failures = fewer or layout, failures + (not fewer)
        return layout

    if not (choice := prices.choose_sites(rng, budget, extra)):
        return None
    sites, mean_apps, served = choice
    for site in rng.permutation(sites):
        layout.enlarge_server(site)
    for t, parts in served.items():
        more = np.arange(1, prices.rings[t].most_apps + 1)[:, None] * arrays.footprint[t]
        room = layout.fits(sites[:, None], more).sum(axis=1)
        apps, own = np.minimum(mean_apps[:, t] + 0.75, room).astype(int), budget.portion(0.3)
        if 0 < apps.sum() <= arrays.max_instances[t]:
            start_apps(layout, t, sites, apps, parts)
            holds = Repair(layout, rng, own, layout.cost).run(_PATIENCE, _KICKS)
            layout = with_fewest_apps(layout, t, own) if holds else trimmed(layout)
    if budget.spent:
        return None
    Greedy(layout, rng).complete(types)
    if not layout.admits_all:
        return None
    for site in np.union1d(layout.servers, sites):
        layout.enlarge_server(site)
    for t in types:
        if t not in served:
            share = (
                0.1 * min(1, REGION / len(sites)) ** 2
            )  # repacking a large fleet adds apps anyway
            layout = with_fewest_apps(layout, t, budget.portion(share))
    for site in np.setdiff1d(layout.servers, sites):  # which the last types have bought
        fleet, fewer = np.where(np.arange(arrays.sites) == site, NONE, layout.fleet), layout.copy()
        if change_fleet(fewer, fleet, rng):
            holds = Repair(fewer, rng, budget.portion(0.2), fewer.cost).run(2 * _PATIENCE, kicks=2)
            layout = fewer if holds else layout
    layout.shrink_servers()
    return layout
