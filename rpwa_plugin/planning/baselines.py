"""The usual baselines: K sites by a simple rule, and each load to the nearest with room."""

from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from itertools import combinations
from math import comb, inf

import numpy as np

from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.bounds.median import Medians
from rpwa_plugin.planning.catalogue import NONE
from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.incumbent import Candidate, Incumbent
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.objectives import Latency
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search.construct import serve_nearest
from rpwa_plugin.planning.sizing import size_for_latency

Rule = Callable[[ProblemArrays, int, Budget], Ints]  # K sites, besides those with a server

_MAX_TERMS = 5_000_000  # of sets × sites in each × access points, up to which all sets are tried
_MAX_SWAP_TERMS = 250_000  # of starts × sites × access points
_STARTS = 10


def _offered_rps(arrays: ProblemArrays) -> Floats:
    problem = arrays.problem
    return np.sum(list(map(problem.rates_rps, problem.scenario.types)), axis=0)[: arrays.aps]


def _first_free(arrays: ProblemArrays, order: Ints, count: int) -> Ints:
    return order[arrays.catalogue.standing[order] == NONE][:count]


def random_sites(arrays: ProblemArrays, count: int, _: Budget) -> Ints:
    """With one seed, the sites for K + 1 include those for K."""
    order = np.random.default_rng(arrays.problem.seed).permutation(arrays.sites)
    return _first_free(arrays, order, count)


def busiest_sites(arrays: ProblemArrays, count: int, _: Budget) -> Ints:
    """An access point's load counts at its own site, or else at the nearest."""
    columns, nearest = arrays.catalogue.columns, arrays.delays_ms[: arrays.aps].argmin(axis=1)
    nearest[columns[columns < arrays.aps]] = np.flatnonzero(columns < arrays.aps)
    near_rps = np.bincount(nearest, _offered_rps(arrays), arrays.sites)
    return _first_free(arrays, np.argsort(-near_rps, kind="stable"), count)


def median_sites(arrays: ProblemArrays, count: int, budget: Budget) -> Ints:
    """The least Σ load × delay to the nearest site: exactly if the sets are few, else by swaps."""
    medians = Medians(arrays, _offered_rps(arrays))
    free, delays_ms = medians.free, medians.delays_ms
    if not count:
        return free[:0]
    if comb(len(free), count) * count * arrays.aps <= _MAX_TERMS:
        sets = np.array(list(combinations(free, count)))
    else:
        starts = int(np.clip(_MAX_SWAP_TERMS // delays_ms.size, 1, _STARTS))
        firsts = free[np.argsort((medians.rates_rps @ delays_ms)[free], kind="stable")]
        firsts = firsts[:: -(-len(free) // starts)].tolist()
        sets = np.array([medians.swapped([first], count, budget) for first in firsts])
    return sets[(delays_ms.T[sets].min(axis=1) @ medians.rates_rps).argmin()]


RULES: dict[str, Rule] = {
    "random": random_sites,
    "busiest": busiest_sites,
    "k-median": median_sites,
}


def fleet_at(arrays: ProblemArrays, sites: Ints, dearest: float = inf) -> Layout:
    """The servers that stand, and at each site the largest in stock, up to this price if any is.

    The busiest site chooses first.
    """
    layout, catalogue = Layout(arrays), arrays.catalogue
    layout.fleet = catalogue.standing.copy()
    if len(sites):
        nearest = arrays.delays_ms[:, sites].argmin(axis=1)[arrays.ap]
        sites = sites[np.argsort(-np.bincount(nearest, arrays.size, len(sites)), kind="stable")]
    order, left = np.argsort(arrays.usable_ghz[:-1], kind="stable"), catalogue.stock.copy()
    for site in sites:
        if len(models := order[(catalogue.allowed[site] & (left > 0))[order]]):
            prices = catalogue.price[models]
            layout.fleet[site] = models[prices <= max(dearest, prices.min())][-1]
            left[layout.fleet[site]] -= 1
    return layout


def _affordable(arrays: ProblemArrays, sites: Callable[[int], Ints], dearest: float) -> Layout:
    """The fleet on K sites that is within the limits, where that on K + 1 is not."""
    catalogue, found = arrays.catalogue, fleet_at(arrays, np.zeros(0, dtype=np.intp))
    low, high, price = 0, catalogue.most_bought() + 1, catalogue.site_cost.mean() + dearest
    while high - low > 1:
        count = int(np.clip((catalogue.max_cost + 1e-9) / max(price, 1e-12), low + 1, high - 1))
        layout = fleet_at(arrays, sites(count), dearest)
        price, permitted = layout.cost / count, catalogue.permits(layout.fleet)
        found, low, high = (layout, count, high) if permitted else (found, low, count)
    return found


def within_limits(arrays: ProblemArrays, rule: Rule, budget: Budget) -> Layout:
    """A baseline on K servers. On a budget, it tries for each price as many as the money buys.

    It counts no steps, so that under --work-limit it is the very plan that `delay-aware` must beat.
    """
    best, clock = Incumbent(Latency(arrays), lambda _: None), budget.uncharged(1, inf)
    sites, prices = cache(lambda count: rule(arrays, count, clock)), arrays.catalogue.price[:-1]
    for dearest in np.unique(prices)[::-1][: None if arrays.catalogue.max_cost < inf else 1]:
        if not (best.admitted_rps and clock.spent):
            serve_nearest(layout := _affordable(arrays, sites, dearest))
            size_for_latency(layout)
            best.offer(Candidate(layout))
    return best.best.layout


def on_fewest_servers(arrays: ProblemArrays, rule: Rule, budget: Budget) -> tuple[Layout, bool]:
    """The least K that admits the most, and whether each K was tried: more may admit less."""
    catalogue, layouts = arrays.catalogue, dict[int, Layout]()
    counts = range(int((catalogue.standing == NONE).all()), catalogue.most_bought() + 1)
    fewest = (arrays.size.sum() - catalogue.ghz[catalogue.standing].sum()) / catalogue.ghz.max()

    def admitted_rps(count: int) -> float:
        if count not in layouts:
            layouts[count] = fleet_at(arrays, rule(arrays, count, budget.uncharged(1, inf)))
            serve_nearest(layouts[count])
        return layouts[count].admitted_rps

    def best() -> int:
        enough_rps = max(map(admitted_rps, layouts)) * (1 - 1e-9)
        return min(count for count in layouts if admitted_rps(count) >= enough_rps)

    most = min(counts[-1], 1 + int(2 * max(fewest, len(arrays.types))))
    while admitted_rps(most) < arrays.most_rps * (1 - 1e-9) and most < counts[-1]:
        most = counts[-1] if budget.spent else min(2 * most, counts[-1])
    target_rps, counts = admitted_rps(most) * (1 - 1e-9), range(counts[0], most + 1)
    bisect_left(counts, True, key=lambda count: budget.spent or admitted_rps(count) >= target_rps)
    left = (k for k in counts if not layouts[best()].admits_all or fewest <= k < best())
    for count in (count for count in left if count not in layouts):
        if budget.spent:
            break
        budget.spend(len(arrays.size) / 4)
        admitted_rps(count)
    else:
        count = None
    layouts[best()].shrink_servers()
    return layouts[best()], count is None
