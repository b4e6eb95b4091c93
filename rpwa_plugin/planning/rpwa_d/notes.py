"""Why RPWA-D turns load away or finds no plan, and what would help."""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from rpwa_plugin.planning.packing import most_that_fit
from rpwa_plugin.planning.problem import Problem
from rpwa_plugin.planning.rpwa_d.dala import Part, SizedApp, capacity_rps
from rpwa_plugin.planning.wording import turned_away
from rpwa_plugin.scenario.model import AppType, Scenario
from rpwa_plugin.wording import counted, listing


def why_turned_away(
    problem: Problem, kind: AppType, parts: Sequence[Part], apps: Sequence[SizedApp]
) -> str | None:
    rates = problem.rates_rps(kind.name)
    own = [app for app in apps if app.kind.name == kind.name]
    admitted = np.zeros(len(parts))
    for app in own:
        admitted[app.part] += min(app.capacity_rps, rates[app.aps].sum())
    short = [
        part
        for part, admitted_rps in zip(parts, admitted, strict=True)
        if admitted_rps < rates[part.aps].sum() * (1 - 1e-9)
    ]
    if not short:
        return None
    part = max(short, key=lambda part: rates[part.aps].sum())
    reasons = _reasons(problem, kind, part, apps=len(own))
    return " ".join([turned_away(kind.name, admitted.sum(), rates.sum()), *reasons])


def _reasons(problem: Problem, kind: AppType, part: Part, apps: int) -> Iterator[str]:
    if kind.max_instances == 0:
        yield "max_instances is 0: raise it."
        return
    rates = problem.rates_rps(kind.name)[part.aps]
    worst_rps = capacity_rps(kind, kind.max_cpu_ghz, part.worst_ms)
    local_rps = capacity_rps(kind, kind.max_cpu_ghz, 0)
    size = f"{kind.max_cpu_ghz:g} GHz"
    capped = kind.max_cpu_ghz < problem.scenario.types[kind.name].max_cpu_ghz
    more_cpu = "offer a larger server" if capped else "raise max_cpu"
    if local_rps <= 0:
        idle_ms = 1e3 * kind.tail_factor / kind.service_rps(kind.max_cpu_ghz)
        yield (
            f"Even an idle app with {size} takes {idle_ms:.4g} ms, and the deadline is "
            f"{kind.deadline_ms:g} ms: relax it or {more_cpu}."
        )
        return
    if worst_rps > 0 and apps == kind.max_instances:
        yield (
            f"max_instances is {apps}, and an app with {size} carries at most "
            f"{worst_rps:.5g} requests/s: raise max_instances or {more_cpu}."
        )
    elif worst_rps > 0:
        large = [problem.scenario.access_points[ap] for ap in part.aps[rates > worst_rps]]
        yield (
            f"A load goes to one app, and an app with {size} carries at most {worst_rps:.5g} "
            f"requests/s, less than is offered at {listing(large)}: {more_cpu}."
        )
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


def why_no_servers(scenario: Scenario, apps: Sequence[SizedApp], *, proved: bool) -> str:
    sizes = np.array([app.cpu_ghz for app in apps])
    models = [model for model in scenario.servers.values() if model.count != 0]
    if not models:
        return "Every server's count is 0: raise one."
    largest_ghz = max(model.cpu_ghz for model in models)
    if too_large := list(dict.fromkeys(a.kind.name for a in apps if a.cpu_ghz > largest_ghz)):
        return (
            f"No server can run {listing(too_large)}: min_cpu is above the {largest_ghz:g} GHz of "
            "the largest server. Offer a larger server or lower min_cpu."
        )
    sites = len(scenario.access_points)
    stock = sum(inf if model.count is None else model.count for model in models)
    limit, cure = (
        (
            f"the {counted(int(stock), 'server')} on offer",
            "Raise the servers' count, offer larger ones",
        )
        if stock < sites
        else (f"one server at each of {counted(sites, 'access point')}", "Offer larger servers")
    )
    verdict = "do not fit on" if proved else "could not be packed, within the search's limits, on"
    span = " to ".join(dict.fromkeys(f"{size:.4g}" for size in (sizes.min(), sizes.max())))
    return (
        f"RPWA-D needs {counted(len(apps), 'app')} of {span} GHz, {sizes.sum():.5g} GHz in all. "
        f"They {verdict} {limit}: the largest, of {largest_ghz:g} GHz, holds at most "
        f"{most_that_fit(sizes, largest_ghz)} of them. {cure}, or try --method delay-aware, which "
        "admits as much as fits."
    )
