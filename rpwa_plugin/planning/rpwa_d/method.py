"""The two steps of RPWA-D, and what they tell the user."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from math import inf

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import notes
from rpwa_plugin.planning.delays import network_parts
from rpwa_plugin.planning.packing import most_that_fit
from rpwa_plugin.planning.problem import Instance, Problem, Solution
from rpwa_plugin.planning.rpwa_d.dala import Part, SizedApp, capacity_rps, solve_dala
from rpwa_plugin.planning.rpwa_d.mesd import Mesd, MesdModel, Packing, Subproblem
from rpwa_plugin.planning.rpwa_d.placement import Placement
from rpwa_plugin.scenario.model import AppType, Scenario
from rpwa_plugin.wording import counted, listing


def solve(problem: Problem) -> Solution:
    """DALA for each type, and then MESD."""
    parts = _parts(problem)
    return _place(problem, parts, *_size_apps(problem, parts), cost_to_beat=inf)


def solve_if_better(problem: Problem, admitted_rps: float, cost: float) -> Solution | None:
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
    problem: Problem, parts: list[Part], apps: list[SizedApp], proved: bool, cost_to_beat: float
) -> Solution:
    """MESD, and then the last tie-break."""
    scenario = problem.scenario
    kinds = _within_catalogue(scenario)
    why = [note for kind in kinds if (note := _why_turned_away(problem, kind, parts, apps))]
    if not apps and not why:  # there is no load
        return Solution({}, [], optimal=True)
    if not apps:
        raise NoPlanError("\n  ".join(["RPWA-D admits no load.", *why]))
    groups = {p: [app for app in apps if app.part == p] for p in sorted({a.part for a in apps})}
    site_costs = np.array([scenario.site_cost[ap] for ap in scenario.access_points], dtype=float)
    subproblems = [
        Subproblem(np.array([app.cpu_ghz for app in group]), np.sort(site_costs[parts[p].aps]))
        for p, group in groups.items()
    ]
    mesd = Mesd(subproblems, list(scenario.servers.values()), scenario.cost_per_ghz)
    packings, mesd_proved = mesd.solve(problem.budget.portion(0.6), cost_to_beat)
    if packings is None:
        raise NoPlanError(_why_no_servers(scenario, apps, proved=mesd_proved))
    servers: dict[str, str] = {}
    instances: list[Instance] = []
    for (p, group), packing in zip(groups.items(), packings, strict=True):
        own = replace(problem, scenario=_less_servers(scenario, packing, packings))
        placement = Placement(own, parts[p].aps, group, packing)
        placement.improve(problem.budget.portion(0.5))
        packing.models[:] = placement.models  # the later parts may use only what is left
        bought = zip(placement.site_of, placement.models, strict=True)
        servers |= {placement.sites[site]: model.name for site, model in bought}
        instances += placement.instances()
    optimal = proved and mesd_proved and not MesdModel.needs_solver()
    return Solution(servers, instances, optimal, notes=why)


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


def _less_servers(scenario: Scenario, own: Packing, packings: Sequence[Packing]) -> Scenario:
    """The scenario without the servers that the other parts have taken."""
    taken = Counter(model.name for other in packings if other is not own for model in other.models)
    left = {
        name: model if model.count is None else replace(model, count=model.count - taken[name])
        for name, model in scenario.servers.items()
    }
    return replace(scenario, servers=left)


def _why_turned_away(
    problem: Problem, kind: AppType, parts: Sequence[Part], apps: Sequence[SizedApp]
) -> str | None:
    rates = problem.rates_rps(kind.name)
    own = [app for app in apps if app.kind.name == kind.name]
    admitted = np.zeros(len(parts))
    for app in own:
        admitted[app.part] += min(app.capacity_rps, rates[app.aps].sum())
    offered = np.array([rates[part.aps].sum() for part in parts])
    short = np.flatnonzero(admitted < offered * (1 - 1e-9))
    if not len(short):
        return None
    reasons = _reasons(problem, kind, parts[short[offered[short].argmax()]], apps=len(own))
    return " ".join([notes.turned_away(kind.name, admitted.sum(), rates.sum()), *reasons])


def _reasons(problem: Problem, kind: AppType, part: Part, apps: int) -> Iterator[str]:
    if kind.max_instances == 0:
        yield notes.NO_INSTANCES
        return
    rates = problem.rates_rps(kind.name)[part.aps]
    worst_rps = capacity_rps(kind, kind.max_cpu_ghz, part.worst_ms)
    local_rps = capacity_rps(kind, kind.max_cpu_ghz, 0)
    declared, ghz = problem.scenario.types[kind.name], kind.max_cpu_ghz
    if local_rps <= 0:
        yield notes.too_slow(declared, ghz, 0)
        return
    if worst_rps > 0 and apps == kind.max_instances:
        yield (
            f"max_instances is {apps}, and an app with {ghz:g} GHz carries at most "
            f"{worst_rps:.5g} requests/s: raise max_instances or {notes.more_cpu(declared, ghz)}."
        )
    elif worst_rps > 0:
        large = [problem.scenario.access_points[ap] for ap in part.aps[rates > worst_rps]]
        yield notes.too_large(declared, ghz, worst_rps, large)
    if worst_rps < 0.99 * local_rps:
        delays_ms = problem.delays_ms[np.ix_(part.aps, part.aps)]
        ends = part.aps[list(np.unravel_index(delays_ms.argmax(), delays_ms.shape))]
        a, b = (problem.scenario.access_points[end] for end in ends)
        leaves = ", which leaves too little of" if worst_rps <= 0 else ", out of"
        yield (
            f"RPWA-D plans for the worst-case delay, {2 * part.worst_ms:.4g} ms from {a} to {b} "
            f"and back{leaves} the {kind.deadline_ms:g} ms deadline. --method delay-aware uses "
            "each access point's own delay."
        )


def _why_no_servers(scenario: Scenario, apps: Sequence[SizedApp], *, proved: bool) -> str:
    sizes = np.array([app.cpu_ghz for app in apps])
    models = [model for model in scenario.servers.values() if model.count != 0]
    if not models:
        return notes.NO_SERVERS
    largest_ghz = max(model.cpu_ghz for model in models)
    if too_large := list(dict.fromkeys(a.kind.name for a in apps if a.cpu_ghz > largest_ghz)):
        return (
            f"No server can run {listing(too_large)}: min_cpu is above the {largest_ghz:g} GHz of "
            "the largest server. Offer a larger server or lower min_cpu."
        )
    sites = len(scenario.access_points)
    stock = sum(inf if model.count is None else model.count for model in models)
    limit, cure = f"one server at each of {counted(sites, 'access point')}", "Offer larger servers"
    if stock < sites:
        limit = f"the {counted(int(stock), 'server')} on offer"
        cure = "Raise the servers' count, offer larger ones"
    verdict = "do not fit on" if proved else "could not be packed, within the search's limits, on"
    span = " to ".join(dict.fromkeys(f"{size:.4g}" for size in (sizes.min(), sizes.max())))
    return (
        f"RPWA-D needs {counted(len(apps), 'app')} of {span} GHz, {sizes.sum():.5g} GHz in all. "
        f"They {verdict} {limit}: the largest, of {largest_ghz:g} GHz, holds at most "
        f"{most_that_fit(sizes, largest_ghz)} of them. {cure}, or try --method delay-aware, which "
        "admits as much as fits."
    )
