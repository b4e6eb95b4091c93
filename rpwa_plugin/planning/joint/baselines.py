"""The usual baselines: K sites by a simple rule, and each load to the nearest with room."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import combinations
from math import comb

import numpy as np

from rpwa_plugin.planning.delays import Floats, Ints
from rpwa_plugin.planning.joint.arrays import NONE, TINY, ProblemArrays
from rpwa_plugin.planning.joint.latency import Best, size_apps, size_servers, with_spare_cpu
from rpwa_plugin.planning.joint.layout import Layout
from rpwa_plugin.planning.joint.reasons import checked_notes
from rpwa_plugin.planning.problem import Problem, Solution

Rule = Callable[[ProblemArrays, int], Ints]  # the K sites

_NO_ROUTE_MS = 1e6
_MAX_TERMS = 5_000_000  # of sets × sites in each × access points, up to which all sets are tried
_MAX_SWAP_TERMS = 250_000  # of starts × sites × access points
_STARTS = 10


def _demand(arrays: ProblemArrays) -> tuple[Floats, Floats]:
    """The offered requests/s by access point, and the delays as [site, access point]."""
    problem = arrays.problem
    rates_rps = np.sum([problem.rates_rps(name) for name in problem.scenario.types], axis=0)
    delays_ms = np.minimum(arrays.delays_ms[: arrays.aps].T, _NO_ROUTE_MS)
    return rates_rps[: arrays.aps], np.ascontiguousarray(delays_ms)


def random_sites(arrays: ProblemArrays, count: int) -> Ints:
    """With one seed, the sites for K + 1 include those for K."""
    return np.random.default_rng(arrays.problem.seed).permutation(arrays.sites)[:count]


def busiest_sites(arrays: ProblemArrays, count: int) -> Ints:
    """An access point's load counts at its own site, or else at the nearest."""
    rates_rps, delays_ms = _demand(arrays)
    own = arrays.problem.sites[:, None] == np.arange(arrays.aps)
    near_rps = np.bincount((delays_ms - own).argmin(axis=0), rates_rps, arrays.sites)
    return np.argsort(-near_rps, kind="stable")[:count]


def median_sites(arrays: ProblemArrays, count: int) -> Ints:
    """The least Σ load × delay to the nearest site: exactly if the sets are few, else by swaps."""
    rates_rps, delays_ms = _demand(arrays)
    if comb(arrays.sites, count) * count * arrays.aps <= _MAX_TERMS:
        sets = np.array(list(combinations(range(arrays.sites), count)))
    else:
        starts = int(np.clip(_MAX_SWAP_TERMS // delays_ms.size, 1, _STARTS))
        firsts = np.argsort(delays_ms @ rates_rps, kind="stable")[:: -(-arrays.sites // starts)]
        sets = np.array([_swapped(first, count, rates_rps, delays_ms) for first in firsts])
    return sets[(delays_ms[sets].min(axis=1) @ rates_rps).argmin()]


def _swapped(first: int, count: int, rates_rps: Floats, delays_ms: Floats) -> list[int]:
    """Add the best site in turn, and then swap one for another while that helps."""

    by_ap_ms, sites = np.ascontiguousarray(delays_ms.T), [int(first)]
    near_ms = delays_ms[first]
    totals = rates_rps @ np.minimum(by_ap_ms, near_ms[:, None])  # with one more site, by that site

    def updated(totals: Floats, old_ms: Floats, new_ms: Floats) -> Floats:
        aps = np.flatnonzero(old_ms != new_ms)
        new, old = (np.minimum(by_ap_ms[aps], ms[aps, None]) for ms in (new_ms, old_ms))
        return totals + rates_rps[aps] @ (new - old)

    def best(totals: Floats) -> int:
        totals = totals.copy()
        totals[sites] = np.inf
        return int(totals.argmin())

    while len(sites) < count:
        sites.append(best(totals))
        new_ms = np.minimum(near_ms, delays_ms[sites[-1]])
        totals, near_ms = updated(totals, near_ms, new_ms), new_ms
    idle = 0
    while idle < count:
        old, rest_ms = sites.pop(0), near_ms.copy()
        own = np.flatnonzero(delays_ms[old] == near_ms)
        rest_ms[own] = by_ap_ms[own][:, sites].min(axis=1, initial=_NO_ROUTE_MS)
        new = best(updated(totals, near_ms, rest_ms))
        new_ms = np.minimum(rest_ms, delays_ms[new])
        if rates_rps @ new_ms < rates_rps @ near_ms * (1 - 1e-9):
            old, totals, near_ms, idle = new, updated(totals, near_ms, new_ms), new_ms, -1
        sites.append(old)
        idle += 1
    return sites


RULES: dict[str, Rule] = {
    "random": random_sites,
    "busiest": busiest_sites,
    "k-median": median_sites,
}


def serve_nearest(layout: Layout) -> None:
    """Send each waiting load to the nearest server with room: whole, or else as much as fits.

    The loads that are nearest to a server choose first.
    """
    arrays, servers = layout.arrays, layout.servers
    waiting = np.flatnonzero(layout.app_of == NONE)
    if not len(servers):
        return
    layout.size[waiting] = arrays.size[waiting]
    nearest_ms = arrays.delays_ms[arrays.ap[waiting, None], servers].min(axis=1)
    waiting, capacity = waiting[np.argsort(nearest_ms, kind="stable")], layout.capacity
    for whole in (True, False):
        for load in waiting[layout.app_of[waiting] == NONE].tolist():
            kind, free = arrays.kind[load], capacity - layout.used
            apps = np.flatnonzero(layout.kind == kind)
            fresh = servers[free[servers] >= arrays.min_ghz[kind] - TINY / 2]
            fresh = fresh[: None if len(apps) < arrays.limit[kind] else 0]
            sites, none = np.concatenate([layout.site[apps], fresh]), np.zeros(len(fresh))
            cpu, taken, far = (
                np.concatenate([x[apps], none]) for x in (layout.cpu, layout.load, layout.far)
            )
            room = np.minimum(cpu + free[sites], arrays.max_ghz[kind]) - taken
            room -= np.maximum(far, arrays.spare[load, sites])
            fits = np.flatnonzero(room >= (layout.size[load] - TINY / 2 if whole else 100 * TINY))
            if len(fits):
                best = fits[arrays.delays_ms[arrays.ap[load], sites[fits]].argmin()]
                if not whole:
                    layout.size[load] = min(layout.size[load], room[best])
                if best < len(apps):
                    layout.assign([load], apps[best])
                else:
                    layout.start(sites[best], np.array([load]))


def _fleet(arrays: ProblemArrays, sites: Ints, largest: int) -> Layout:
    """The largest model in stock at each site, up to this one. The busiest site chooses first."""
    layout, left = Layout(arrays), arrays.stock.copy()
    nearest = arrays.delays_ms[arrays.ap[:, None], sites].argmin(axis=1)
    for site in sites[np.argsort(-np.bincount(nearest, arrays.size, len(sites)), kind="stable")]:
        if len(models := np.flatnonzero(arrays.allowed[site] & (left > 0))):
            layout.model[site] = models[models <= largest].max(initial=models[0])
            left[layout.model[site]] -= 1
    return layout


def _most_servers(arrays: ProblemArrays) -> int:
    return min(arrays.max_servers, int(arrays.stock.sum()))


def _affordable(arrays: ProblemArrays, sites: Callable[[int], Ints], model: int) -> Layout | None:
    """The fleet on K sites that is within the limits, where that on K + 1 is not."""
    found, low, high = None, 0, _most_servers(arrays) + 1
    price = arrays.site_cost.mean() + arrays.price[model]
    while high - low > 1:
        count = int(np.clip((arrays.max_cost + 1e-9) / max(price, 1e-12), low + 1, high - 1))
        layout = _fleet(arrays, sites(count), model)
        price = layout.cost / count
        found, low, high = (layout, count, high) if layout.within_limits else (found, low, count)
    return found


def within_limits(arrays: ProblemArrays, rule: Rule) -> Layout:
    """A baseline on K servers. On a budget, it tries for each model as many as the money buys.

    It takes no notice of the time limit, so that it is the very plan that `delay-aware` must beat.
    """
    best, models = Best(Layout(arrays)), range(len(arrays.models))
    sites = cache(lambda count: rule(arrays, count))
    for model in models if arrays.max_cost < np.inf else models[-1:]:
        if layout := _affordable(arrays, sites, model):
            serve_nearest(layout)
            for site in layout.servers:
                size_apps(layout, site)
            size_servers(layout)
            best.offer(layout)
    return best.layout


def _on_fewest_servers(arrays: ProblemArrays, rule: Rule) -> tuple[Layout, list[str]]:
    """The least K that admits the most. More servers may admit less, so each K is tried."""
    budget, counts = arrays.problem.budget, range(1, _most_servers(arrays) + 1)
    layouts: dict[int, Layout] = {}

    def admitted_rps(count: int) -> float:
        if count not in layouts:
            layouts[count] = _fleet(arrays, rule(arrays, count), len(arrays.models))
            serve_nearest(layouts[count])
        return layouts[count].admitted_rps

    def best() -> int:
        enough_rps = max(map(admitted_rps, layouts)) * (1 - 1e-9)
        return min(count for count in layouts if admitted_rps(count) >= enough_rps)

    target_rps, notes = admitted_rps(counts[-1]) * (1 - 1e-9), []
    bisect_left(counts, True, key=lambda count: budget.spent or admitted_rps(count) >= target_rps)
    fewest = arrays.size.sum() / arrays.model_ghz.max()  # that could admit all
    for count in counts:
        if count in layouts or (layouts[best()].admits_all and not fewest <= count < best()):
            continue
        if budget.spent:
            notes = ["Not every number of servers was tried within the limit: give --servers."]
            break
        budget.spend(len(arrays.size) / 4)
        admitted_rps(count)
    layouts[best()].shrink_servers()
    return layouts[best()], notes


def _solve(problem: Problem, rule: Rule) -> Solution:
    arrays = ProblemArrays(problem)
    if not arrays.kinds:
        return Solution({}, [], notes=checked_notes(Layout(arrays)))
    if problem.limited:
        layout = within_limits(arrays, rule)
        return replace(with_spare_cpu(layout), notes=checked_notes(layout, baseline=True))
    layout, notes = _on_fewest_servers(arrays, rule)
    return replace(layout.solution(), notes=[*checked_notes(layout, baseline=True), *notes])


def random(problem: Problem) -> Solution:
    """Servers at sites that the seed draws."""
    return _solve(problem, random_sites)


def busiest(problem: Problem) -> Solution:
    """Servers at the sites with the most load."""
    return _solve(problem, busiest_sites)


def k_median(problem: Problem) -> Solution:
    """Servers at the sites with the least load-weighted delay."""
    return _solve(problem, median_sites)
