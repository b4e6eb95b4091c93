"""The two steps of RPWA-D, and what they tell the user."""

from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from math import inf

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import notes
from rpwa_plugin.planning.catalogue import Catalogue, Offer
from rpwa_plugin.planning.delays import Ints, network_parts
from rpwa_plugin.planning.limits import footprints, within
from rpwa_plugin.planning.notes import Note, no_plan
from rpwa_plugin.planning.packing import most_that_fit
from rpwa_plugin.planning.problem import Instance, Problem, Solution
from rpwa_plugin.planning.queueing import Queue
from rpwa_plugin.planning.rpwa_d.dala import Part, SizedApp, solve_dala
from rpwa_plugin.planning.rpwa_d.mesd import Mesd, Subproblem
from rpwa_plugin.planning.rpwa_d.placement import Placement
from rpwa_plugin.planning.verify import site_word
from rpwa_plugin.scenario.model import AppType
from rpwa_plugin.wording import counted, listing


def solve(problem: Problem) -> Solution:
    """DALA for each type, and then MESD."""
    (catalogue := Catalogue(problem)).check_costs()
    if len(remote := _remote_sites(problem, catalogue)):
        with suppress(NoPlanError):
            parts = _parts(problem, catalogue, without=remote)
            found = _place(problem, catalogue, parts, *_size_apps(problem, catalogue, parts))
            text = (
                f"RPWA-D leaves out {listing([problem.scenario.places[site] for site in remote])}, "
                "as too far for some type. "
                "--method delay-aware can use such a site for the other types."
            )
            return replace(found, notes=[*found.notes, Note(text, "remote_sites")])
    parts = _parts(problem, catalogue)
    return _place(problem, catalogue, parts, *_size_apps(problem, catalogue, parts))


def better_solutions(
    problem: Problem, catalogue: Catalogue, admitted_rps: float, cost: float
) -> Iterator[Solution]:
    """The plans that RPWA-D may give, unless it is soon clear that they don't beat this one."""
    remote = _remote_sites(problem, catalogue)
    for without in (remote, None) if len(remote) else (None,):
        parts = _parts(problem, catalogue, without)
        if _most_rps(problem, parts) < admitted_rps * (1 - 1e-5):
            continue
        apps, proved = _size_apps(problem, catalogue, parts)
        rates = {name: problem.rates_rps(name) for name in problem.scenario.types}
        own_rps = sum(min(app.capacity_rps, rates[app.type.name][app.aps].sum()) for app in apps)
        if own_rps >= admitted_rps * (1 - 1e-5):
            to_beat = inf if own_rps > admitted_rps * (1 + 1e-10) else cost
            with suppress(NoPlanError):
                yield _place(problem, catalogue, parts, apps, proved, to_beat)


def _place(
    problem: Problem,
    catalogue: Catalogue,
    parts: list[Part],
    apps: list[SizedApp],
    proved: bool,
    cost_to_beat: float = inf,
) -> Solution:
    """MESD, and then the last tie-break."""
    types = _within_catalogue(catalogue, parts)
    why = [note for t in types if (note := _why_turned_away(problem, catalogue, t, parts, apps))]
    if not apps and not why:  # there is no load
        return Solution({}, [], optimal=True)
    if not apps:
        raise no_plan(Note("RPWA-D admits no load.", "no_load"), *why)
    for app_type in {app.type.name: app.type for app in apps}.values():
        if unfit := notes.fits_no_server(app_type, catalogue):
            raise no_plan(unfit.after(f"No server can run {app_type.name}: "))
    groups = {p: [app for app in apps if app.part == p] for p in sorted({a.part for a in apps})}
    subproblems = [_subproblem(catalogue, parts[p], group) for p, group in groups.items()]
    mesd = Mesd(subproblems, catalogue.offers)
    packings, mesd_proved = mesd.solve(problem.budget.portion(0.6), cost_to_beat)
    if packings is None:
        raise no_plan(_why_no_servers(catalogue, parts, apps, proved=mesd_proved))
    servers: dict[str, str] = {}
    instances: list[Instance] = []
    for (p, group), part, packing in zip(groups.items(), subproblems, packings, strict=True):
        taken = Counter(m for other in packings if other is not packing for m in other.models)
        stock = {model: (model.count or inf) - taken[model] for model in catalogue.offers}
        placement = Placement(problem, parts[p].sites, part, group, packing, stock)
        placement.improve(problem.budget.portion(0.5))
        packing.models[:] = placement.models  # the later parts may use only what is left
        bought = zip(placement.site_of, placement.models, strict=True)
        servers |= {placement.sites[site]: model.name for site, model in bought}
        instances += placement.instances()
    return Solution(servers, instances, proved and mesd_proved, notes=why)


def _queue(problem: Problem, app_type: AppType) -> Queue:
    """As with the delay, every load is planned for the longest time on the links."""
    queue, linear = problem.queue(app_type), problem.linear
    if not linear or linear.on_links_ms is None:
        return queue
    return queue.sooner(linear.on_links_ms[list(problem.scenario.types).index(app_type.name)].max())


def _capacity_rps(problem: Problem, app_type: AppType, delay_ms: float) -> float:
    """C = p_max / w − tail / (δ − 2h), or 0: equation (22), solved for the load."""
    return float(_queue(problem, app_type).capacity_rps(app_type.max_cpu_ghz, delay_ms))


def _most_rps(problem: Problem, parts: Sequence[Part]) -> float:
    """What the worst-case delay lets RPWA-D admit, if each load has an app to itself."""
    most_rps = 0.0
    for app_type in problem.scenario.types.values():
        rates_rps = problem.rates_rps(app_type.name)
        for part in parts:
            app_rps = _capacity_rps(problem, app_type, part.worst_ms)
            most_rps += np.minimum(rates_rps[part.aps], app_rps).sum()
    return most_rps


def _parts(problem: Problem, catalogue: Catalogue, without: Ints | None = None) -> list[Part]:
    usable = catalogue.columns if without is None else np.setdiff1d(catalogue.columns, without)
    parts = []
    for places in network_parts(problem.delays_ms):
        aps = places[places < len(problem.scenario.access_points)]
        sites = np.intersect1d(places, usable)
        if len(aps):
            worst_ms = problem.delays_ms[aps].max(axis=0)[sites].max() if len(sites) else inf
            parts.append(Part(aps, float(worst_ms), sites))
    return parts


def _remote_sites(problem: Problem, catalogue: Catalogue) -> Ints:
    """The sites that are no access point, and whose delay alone would turn a type away whole."""
    aps, remote = len(problem.scenario.access_points), []
    for part in _parts(problem, catalogue) if catalogue.columns[-1] >= aps else ():
        worst_ms = problem.delays_ms[np.ix_(part.aps, part.sites)].max(axis=0)
        extra = part.sites >= aps
        least_ms = worst_ms.min(initial=inf) if extra.all() else worst_ms[~extra].max()
        types = [
            app_type
            for app_type in _within_catalogue(catalogue, [part])
            if problem.rates_rps(app_type.name)[part.aps].any()
            and _capacity_rps(problem, app_type, least_ms)
        ]
        for site, ms in zip(part.sites[extra], worst_ms[extra], strict=True):
            if not all(_capacity_rps(problem, app_type, ms) for app_type in types):
                remote.append(site)
    return np.array(remote, dtype=np.intp)


def _subproblem(catalogue: Catalogue, part: Part, apps: Sequence[SizedApp]) -> Subproblem:
    sites = np.searchsorted(catalogue.columns, part.sites)
    sizes = footprints(catalogue.limits, [app.type for app in apps])
    sizes[:, 0] = [app.cpu_ghz for app in apps]
    offers = [frozenset(compress(catalogue.models, own)) for own in catalogue.allowed[sites]]
    return Subproblem(
        sizes, catalogue.site_cost[sites], offers if catalogue.differs_by_site else None
    )


def _on_offer(catalogue: Catalogue, parts: Sequence[Part]) -> list[Offer]:
    sites = np.isin(catalogue.columns, np.concatenate([part.sites for part in parts]))
    return list(compress(catalogue.models, catalogue.allowed[sites].sum(axis=0)))


def _largest_ghz(catalogue: Catalogue, parts: Sequence[Part], app_type: AppType) -> float:
    """Of the servers that hold an app of this type."""
    takes, models = footprints(catalogue.limits, [app_type])[0], _on_offer(catalogue, parts)
    return max((model.cpu_ghz for model in models if within(takes, model.capacity)), default=0)


def _within_catalogue(catalogue: Catalogue, parts: Sequence[Part]) -> list[AppType]:
    """The types, with no app larger than the largest server."""
    return [
        replace(
            t, max_cpu_ghz=max(t.min_cpu_ghz, min(t.max_cpu_ghz, _largest_ghz(catalogue, parts, t)))
        )
        for t in catalogue.scenario.types.values()
    ]


def _size_apps(
    problem: Problem, catalogue: Catalogue, parts: Sequence[Part]
) -> tuple[list[SizedApp], bool]:
    """DALA for each type.

    Like rates are solved by counting, faster than a thread starts. Unlike rates may need HiGHS,
    which runs outside Python's lock, so those types are solved side by side. Pyomo's interfaces to
    other solvers are not safe in threads.
    """
    types = _within_catalogue(catalogue, parts)
    rates = [problem.rates_rps(app_type.name) for app_type in types]
    budgets = problem.budget.portion(0.4).split(len(types))
    jobs = (types, [_queue(problem, t) for t in types], rates, [parts] * len(types), budgets)
    if not problem.solver and sum(len(np.unique(rate[rate > 0])) > 1 for rate in rates) > 1:
        with ThreadPoolExecutor(min(len(types), 16)) as pool:
            solved = list(pool.map(solve_dala, *jobs))
    else:
        solved = list(map(solve_dala, *jobs))
    return [app for apps, _ in solved for app in apps], all(proved for _, proved in solved)


def _why_turned_away(
    problem: Problem,
    catalogue: Catalogue,
    app_type: AppType,
    parts: Sequence[Part],
    apps: Sequence[SizedApp],
) -> Note | None:
    rates = problem.rates_rps(app_type.name)
    own = [app for app in apps if app.type.name == app_type.name]
    admitted = np.zeros(len(parts))
    for app in own:
        admitted[app.part] += min(app.capacity_rps, rates[app.aps].sum())
    offered = np.array([rates[part.aps].sum() for part in parts])
    short = np.flatnonzero(admitted < offered * (1 - 1e-9))
    if not len(short):
        return None
    part = parts[short[offered[short].argmax()]]
    server_ghz = _largest_ghz(catalogue, parts, app_type)
    unfit = notes.fits_no_server(app_type, catalogue)
    reasons = [unfit] if unfit else list(_reasons(problem, app_type, server_ghz, part, len(own)))
    return notes.turned_away(app_type.name, admitted.sum(), rates.sum(), reasons)


def _reasons(
    problem: Problem, app_type: AppType, server_ghz: float, part: Part, apps: int
) -> Iterator[Note]:
    rates, queue = problem.rates_rps(app_type.name)[part.aps], _queue(problem, app_type)
    declared, ghz = problem.scenario.types[app_type.name], app_type.max_cpu_ghz
    worst_rps, local_rps = (_capacity_rps(problem, app_type, ms) for ms in (part.worst_ms, 0))
    worst_ghz, local_ghz = (float(queue.cpu_ghz(rates.max(), ms)) for ms in (part.worst_ms, 0))
    if not len(part.sites):
        aps = [problem.scenario.places[ap] for ap in part.aps[rates > 0]]
        yield notes.too_far(declared, aps, server_ghz, local_ghz)
        return
    cure = notes.more_cpu(declared, server_ghz, worst_ghz if worst_ghz < inf else local_ghz)
    if local_rps <= 0:
        yield notes.too_slow(queue, ghz, 0, cure)
    if worst_rps > 0 and apps == app_type.max_instances and apps < np.count_nonzero(rates):
        text = (
            f"max_instances is {apps}, and an app with {ghz:g} GHz carries at most "
            f"{worst_rps:.5g} requests/s: raise max_instances."
        )
        yield Note(text, "max_instances")
    if 0 < worst_rps < rates.max():
        large = [problem.scenario.access_points[ap] for ap in part.aps[rates > worst_rps]]
        yield notes.too_large(worst_rps, large, cure, may_split=False)
    delays_ms = problem.delays_ms[np.ix_(part.aps, part.sites)]
    nearest_ms = delays_ms.min(axis=1)[rates > 0]
    if len(far := part.aps[rates > 0][queue.spare_rps(nearest_ms) == inf]):
        aps = [problem.scenario.places[ap] for ap in far]
        yield notes.too_far(declared, aps, server_ghz, local_ghz)
    elif worst_rps <= 0 < local_rps and worst_ghz < inf:
        yield notes.too_slow(queue, ghz, part.worst_ms, cure)
    if worst_rps < 0.99 * _capacity_rps(problem, app_type, nearest_ms.min()) or (
        worst_ghz == inf and not len(far)
    ):
        ap, site = np.unravel_index(delays_ms.argmax(), delays_ms.shape)
        a, b = (problem.scenario.places[end] for end in (part.aps[ap], part.sites[site]))
        leaves = ", which leaves too little of" if worst_rps <= 0 else ", out of"
        yield Note(
            f"RPWA-D plans for the worst-case delay, {2 * part.worst_ms:.4g} ms from {a} to {b} "
            f"and back{leaves} the {app_type.deadline_ms:g} ms deadline. --method delay-aware uses "
            "each access point's own delay.",
            "other_method",
            method="delay-aware",
        )


def _why_no_servers(
    catalogue: Catalogue, parts: Sequence[Part], apps: Sequence[SizedApp], *, proved: bool
) -> Note:
    scenario, models = catalogue.scenario, _on_offer(catalogue, parts)
    sizes, sites = _subproblem(catalogue, parts[0], apps).sizes, sum(len(p.sites) for p in parts)
    largest = models[-1]
    stock = sum(inf if model.count is None else model.count for model in models)
    limit, cure = (
        f"one server at each of {counted(sites, site_word(scenario))}",
        "Offer larger servers",
    )
    if catalogue.differs_by_site:
        limit += ", with each model at its own `sites`"
    if stock < sites:
        limit = f"the {counted(int(stock), 'server')} on offer"
        cure = "Raise the servers' count, offer larger ones"
    verdict = "do not fit on" if proved else "could not be packed, within the search's limits, on"
    most, sizes = min(map(most_that_fit, sizes.T, largest.capacity)), sizes[:, 0]
    span = " to ".join(dict.fromkeys(f"{size:.4g}" for size in (sizes.min(), sizes.max())))
    return Note(
        f"RPWA-D needs {counted(len(apps), 'app')} of {span} GHz, {sizes.sum():.5g} GHz in all. "
        f"They {verdict} {limit}: the largest, of {largest.cpu_ghz:g} GHz, holds at most "
        f"{most} of them. {cure}, or try --method delay-aware, which "
        "admits as much as fits.",
        "no_room" if proved else "none_found",
    )
