"""The two steps of RPWA-D, and what they tell the user."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from math import inf

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.delays import network_parts
from rpwa_plugin.planning.problem import Instance, Problem, Solution
from rpwa_plugin.planning.rpwa_d.dala import Part, SizedApp, capacity_rps, solve_dala
from rpwa_plugin.planning.rpwa_d.mesd import Mesd, Order, Packing
from rpwa_plugin.planning.rpwa_d.nearness import Placement
from rpwa_plugin.planning.rpwa_d.notes import why_no_servers, why_turned_away
from rpwa_plugin.scenario.model import AppType, Scenario, ServerModel


def solve(problem: Problem) -> Solution:
    parts = _parts(problem)
    return _place(problem, parts, *_size_apps(problem, parts), cost_to_beat=inf)


def rival(problem: Problem, admitted_rps: float, cost: float) -> Solution | None:
    """RPWA-D's plan; or None, as soon as it is clear that it has none better than this one."""
    parts = _parts(problem)
    if _most_rps(problem, parts) < admitted_rps * (1 - 1e-5):
        return None
    apps, proved = _size_apps(problem, parts)
    rates = {name: problem.rates_rps(name) for name in problem.scenario.types}
    own_rps = sum(min(app.capacity_rps, rates[app.kind.name][app.aps].sum()) for app in apps)
    if own_rps < admitted_rps * (1 - 1e-5):
        return None
    more = own_rps > admitted_rps * (1 + 1e-10)
    try:
        return _place(problem, parts, apps, proved, cost_to_beat=inf if more else cost)
    except NoPlanError:
        return None


def _place(
    problem: Problem,
    parts: list[Part],
    apps: list[SizedApp],
    dala_proved: bool,
    cost_to_beat: float,
) -> Solution:
    """MESD, and then the last tie-break."""
    scenario = problem.scenario
    kinds = _within_catalogue(scenario)
    notes = [note for kind in kinds if (note := why_turned_away(problem, kind, parts, apps))]
    if not apps and not notes:  # there is no load
        return Solution({}, [], optimal=True)
    if not apps:
        raise NoPlanError("\n  ".join(["RPWA-D admits no load.", *notes]))
    groups = {p: [app for app in apps if app.part == p] for p in sorted({a.part for a in apps})}
    site_costs = np.array([scenario.site_cost[ap] for ap in scenario.access_points], dtype=float)
    orders = [
        Order(np.array([app.cpu_ghz for app in group]), np.sort(site_costs[parts[p].aps]))
        for p, group in groups.items()
    ]
    mesd = Mesd(orders, list(scenario.servers.values()), scenario.cost_per_ghz)
    packings, mesd_proved = mesd.solve(problem.budget.portion(0.6), cost_to_beat)
    if packings is None:
        raise NoPlanError(why_no_servers(scenario, apps, proved=mesd_proved))
    servers: dict[str, str] = {}
    instances: list[Instance] = []
    for (p, group), packing in zip(groups.items(), packings, strict=True):
        placement = Placement(problem, parts[p].aps, group, packing)
        placement.improve(_catalogue_for(scenario, packing, packings), problem.budget.portion(0.5))
        packing.models[:] = placement.models  # the later parts may use only what is left
        sites = [scenario.access_points[s] for s in placement.sites[placement.site_of]]
        servers |= {site: model.name for site, model in zip(sites, placement.models, strict=True)}
        instances += _instances(scenario, placement, sites)
    return Solution(servers, instances, optimal=dala_proved and mesd_proved, notes=notes)


def _most_rps(problem: Problem, parts: Sequence[Part]) -> float:
    """What the worst-case delay lets RPWA-D admit, if each load has an app to itself."""
    most_rps = 0.0
    for kind in problem.scenario.types.values():
        rates_rps = problem.rates_rps(kind.name)
        for part in parts:
            app_rps = capacity_rps(kind, kind.max_cpu_ghz, part.worst_ms)
            most_rps += np.minimum(rates_rps[part.aps], app_rps).sum()
    return most_rps


def _parts(problem: Problem) -> list[Part]:
    return [
        Part(aps, float(problem.delays_ms[np.ix_(aps, aps)].max()))
        for aps in network_parts(problem.delays_ms)
    ]


def _within_catalogue(scenario: Scenario) -> list[AppType]:
    """The types, with no app larger than the largest server."""
    largest_ghz = max((m.cpu_ghz for m in scenario.servers.values() if m.count != 0), default=0)
    return [
        replace(kind, max_cpu_ghz=max(kind.min_cpu_ghz, min(kind.max_cpu_ghz, largest_ghz)))
        for kind in scenario.types.values()
    ]


def _size_apps(problem: Problem, parts: Sequence[Part]) -> tuple[list[SizedApp], bool]:
    """DALA for each type.

    Like rates are solved by counting, faster than a thread starts. Unlike rates may need HiGHS,
    which runs outside Python's lock, so those types are solved side by side.
    """
    kinds = _within_catalogue(problem.scenario)
    rates = [problem.rates_rps(kind.name) for kind in kinds]
    budgets = problem.budget.portion(0.4).split(len(kinds))
    jobs = (kinds, rates, [parts] * len(kinds), budgets)
    if sum(len(np.unique(rate[rate > 0])) > 1 for rate in rates) > 1:
        with ThreadPoolExecutor(min(len(kinds), 16)) as pool:
            solved = list(pool.map(solve_dala, *jobs))
    else:
        solved = list(map(solve_dala, *jobs))
    return [app for apps, _ in solved for app in apps], all(proved for _, proved in solved)


def _catalogue_for(
    scenario: Scenario, own: Packing, packings: Sequence[Packing]
) -> list[ServerModel]:
    taken = Counter(model.name for other in packings if other is not own for model in other.models)
    return [
        model if model.count is None else replace(model, count=model.count - taken[name])
        for name, model in scenario.servers.items()
    ]


def _instances(scenario: Scenario, placement: Placement, sites: list[str]) -> Iterator[Instance]:
    for app, server in zip(placement.apps, placement.server_of, strict=True):
        aps = [scenario.access_points[ap] for ap in app.aps]
        admitted_rps = dict(zip(aps, placement.admitted_rps(app).tolist(), strict=True))
        yield Instance(app.kind.name, sites[server], app.cpu_ghz, admitted_rps)
