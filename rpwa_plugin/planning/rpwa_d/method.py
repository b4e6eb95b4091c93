"""The two steps of RPWA-D, and what they tell the user."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from math import inf

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import notes
from rpwa_plugin.planning.delays import Ints, network_parts
from rpwa_plugin.planning.packing import most_that_fit
from rpwa_plugin.planning.problem import Instance, Problem, Solution
from rpwa_plugin.planning.rpwa_d.dala import Part, SizedApp, capacity_rps, solve_dala
from rpwa_plugin.planning.rpwa_d.mesd import Mesd, MesdModel, Packing, Subproblem
from rpwa_plugin.planning.rpwa_d.placement import Placement
from rpwa_plugin.planning.verify import site_word
from rpwa_plugin.scenario.model import AppType, Scenario, ServerModel
from rpwa_plugin.wording import counted, listing


def solve(problem: Problem) -> Solution:
    """DALA for each type, and then MESD."""
    if len(remote := _remote_sites(problem)):
        with suppress(NoPlanError):
            parts = _parts(problem, without=remote)
            found = _place(problem, parts, *_size_apps(problem, parts), cost_to_beat=inf)
            names = listing([problem.scenario.places[site] for site in remote])
            note = (
                f"RPWA-D leaves out {names}, as too far for some type. "
                "--method delay-aware can use such a site for the other types."
            )
            return replace(found, notes=[*found.notes, note])
    parts = _parts(problem)
    return _place(problem, parts, *_size_apps(problem, parts), cost_to_beat=inf)


def better_solutions(problem: Problem, admitted_rps: float, cost: float) -> Iterator[Solution]:
    """The plans that RPWA-D may give, unless it is soon clear that they don't beat this one."""
    remote = _remote_sites(problem)
    for without in (remote, None) if len(remote) else (None,):
        if found := _solve_if_better(problem, _parts(problem, without), admitted_rps, cost):
            yield found


def _solve_if_better(
    problem: Problem, parts: list[Part], admitted_rps: float, cost: float
) -> Solution | None:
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
    kinds, models = _within_catalogue(problem, parts), _on_offer(problem, parts)
    why = [note for kind in kinds if (note := _why_turned_away(problem, kind, parts, apps))]
    if not apps and not why:  # there is no load
        return Solution({}, [], optimal=True)
    if not apps:
        raise NoPlanError("\n  ".join(["RPWA-D admits no load.", *why]))
    groups = {p: [app for app in apps if app.part == p] for p in sorted({a.part for a in apps})}
    subproblems = [_subproblem(problem, parts[p], group) for p, group in groups.items()]
    mesd = Mesd(subproblems, list(scenario.servers.values()), scenario.cost_per_ghz)
    packings, mesd_proved = mesd.solve(problem.budget.portion(0.6), cost_to_beat)
    if packings is None:
        sites = sum(len(part.sites) for part in parts)
        raise NoPlanError(_why_no_servers(scenario, models, sites, apps, proved=mesd_proved))
    servers: dict[str, str] = {}
    instances: list[Instance] = []
    for (p, group), part, packing in zip(groups.items(), subproblems, packings, strict=True):
        own = replace(problem, scenario=_less_servers(scenario, packing, packings))
        placement = Placement(own, parts[p].sites, part, group, packing)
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


def _parts(problem: Problem, without: Ints | None = None) -> list[Part]:
    usable = problem.sites if without is None else np.setdiff1d(problem.sites, without)
    parts = []
    for places in network_parts(problem.delays_ms):
        aps = places[places < len(problem.scenario.access_points)]
        sites = np.intersect1d(places, usable)
        if len(aps):
            worst_ms = problem.delays_ms[np.ix_(aps, sites)].max() if len(sites) else inf
            parts.append(Part(aps, float(worst_ms), sites))
    return parts


def _remote_sites(problem: Problem) -> Ints:
    """The sites that are no access point, and whose delay alone would turn a type away whole."""
    aps, remote = len(problem.scenario.access_points), []
    for part in _parts(problem) if problem.sites[-1] >= aps else ():
        worst_ms = problem.delays_ms[np.ix_(part.aps, part.sites)].max(axis=0)
        extra = part.sites >= aps
        least_ms = worst_ms.min(initial=inf) if extra.all() else worst_ms[~extra].max()
        kinds = [
            kind
            for kind in _within_catalogue(problem, [part])
            if problem.rates_rps(kind.name)[part.aps].any()
            and capacity_rps(kind, kind.max_cpu_ghz, least_ms)
        ]
        for site, ms in zip(part.sites[extra], worst_ms[extra], strict=True):
            if not all(capacity_rps(kind, kind.max_cpu_ghz, ms) for kind in kinds):
                remote.append(site)
    return np.array(remote, dtype=np.intp)


def _subproblem(problem: Problem, part: Part, apps: Sequence[SizedApp]) -> Subproblem:
    scenario = problem.scenario
    names = [scenario.places[site] for site in part.sites]
    tied = any(model.sites is not None for model in scenario.servers.values())
    return Subproblem(
        np.array([app.cpu_ghz for app in apps]),
        np.array([scenario.site_cost[name] for name in names], dtype=float),
        [frozenset(m.name for m in problem.models_at[name]) for name in names] if tied else None,
    )


def _on_offer(problem: Problem, parts: Sequence[Part]) -> list[ServerModel]:
    names = (problem.scenario.places[site] for part in parts for site in part.sites)
    return list({m.name: m for name in names for m in problem.models_at[name]}.values())


def _within_catalogue(problem: Problem, parts: Sequence[Part]) -> list[AppType]:
    """The types, with no app larger than the largest server."""
    largest_ghz = max((model.cpu_ghz for model in _on_offer(problem, parts)), default=0)
    return [
        replace(kind, max_cpu_ghz=max(kind.min_cpu_ghz, min(kind.max_cpu_ghz, largest_ghz)))
        for kind in problem.scenario.types.values()
    ]


def _size_apps(problem: Problem, parts: Sequence[Part]) -> tuple[list[SizedApp], bool]:
    """DALA for each type.

    Like rates are solved by counting, faster than a thread starts. Unlike rates may need HiGHS,
    which runs outside Python's lock, so those types are solved side by side. Pyomo's interfaces to
    other solvers are not safe in threads.
    """
    kinds = _within_catalogue(problem, parts)
    rates = [problem.rates_rps(kind.name) for kind in kinds]
    budgets = problem.budget.portion(0.4).split(len(kinds))
    jobs = (kinds, rates, [parts] * len(kinds), budgets)
    if not problem.solver and sum(len(np.unique(rate[rate > 0])) > 1 for rate in rates) > 1:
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
    if not len(part.sites):
        yield notes.too_far(0, [problem.scenario.places[ap] for ap in part.aps[rates > 0]])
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
        delays_ms = problem.delays_ms[np.ix_(part.aps, part.sites)]
        ap, site = np.unravel_index(delays_ms.argmax(), delays_ms.shape)
        a, b = (problem.scenario.places[end] for end in (part.aps[ap], part.sites[site]))
        leaves = ", which leaves too little of" if worst_rps <= 0 else ", out of"
        yield (
            f"RPWA-D plans for the worst-case delay, {2 * part.worst_ms:.4g} ms from {a} to {b} "
            f"and back{leaves} the {kind.deadline_ms:g} ms deadline. --method delay-aware uses "
            "each access point's own delay."
        )


def _why_no_servers(
    scenario: Scenario,
    models: list[ServerModel],
    sites: int,
    apps: Sequence[SizedApp],
    *,
    proved: bool,
) -> str:
    sizes = np.array([app.cpu_ghz for app in apps])
    if not models:
        return notes.NO_SERVERS
    largest_ghz = max(model.cpu_ghz for model in models)
    if too_large := list(dict.fromkeys(a.kind.name for a in apps if a.cpu_ghz > largest_ghz)):
        return (
            f"No server can run {listing(too_large)}: min_cpu is above the {largest_ghz:g} GHz of "
            "the largest server. Offer a larger server or lower min_cpu."
        )
    stock = sum(inf if model.count is None else model.count for model in models)
    limit, cure = (
        f"one server at each of {counted(sites, site_word(scenario))}",
        "Offer larger servers",
    )
    if any(model.sites is not None for model in models):
        limit += ", with each model at its own `sites`"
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
