"""`--survive 1`: the cheapest fleet that admits its load after any one of its servers fails."""

from dataclasses import replace
from math import inf

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.joint import methods
from rpwa_plugin.planning.joint.arrays import TINY, ProblemArrays
from rpwa_plugin.planning.joint.latency import with_spare_cpu
from rpwa_plugin.planning.joint.layout import layout_of
from rpwa_plugin.planning.joint.models import FLEET_NODES
from rpwa_plugin.planning.joint.survival_models import SpareServerModel, SurvivalModel
from rpwa_plugin.planning.joint.survival_search import SAME_LOAD, FleetSearch
from rpwa_plugin.planning.problem import Problem, Solution
from rpwa_plugin.wording import listing, share

_MAX_CHOICES, _MIP_MAX_CHOICES = 3000, 150_000  # for the exact model
_STEPS_BEFORE_THE_MODEL = 2000
_MORE = "Offer more or larger servers, or more `sites`."


def delay_aware(problem: Problem) -> Solution:
    """Most load after the worst failure, then least cost."""
    return _solve(problem, exact=False)


def mip(problem: Problem) -> Solution:
    """The cheapest fleet that admits all load after any failure."""
    return _solve(problem, exact=True)


def _solve(problem: Problem, *, exact: bool) -> Solution:
    whole, budget = problem.scenario, problem.budget
    problem, notes = _reachable_twice(replace(problem, survive=0))
    arrays = ProblemArrays(problem)
    if not arrays.kinds and not whole.demand_rps:
        return Solution({}, [], optimal=True, lower_bound=0)
    if not arrays.kinds or (exact and notes):
        raise NoPlanError("\n  ".join(["No plan admits this load after any failure.", *notes]))
    unreported = budget.portion(0.25).uncharged()  # its plans survive nothing
    plain = methods.delay_aware(replace(problem, budget=unreported))
    budget.spend(unreported.work_done)
    search = FleetSearch(arrays, layout_of(arrays, plain))
    solvable = SurvivalModel.size(arrays) <= (_MIP_MAX_CHOICES if exact else _MAX_CHOICES)
    spare = SpareServerModel(arrays, search.bounds, plain.lower_bound or 0.0)
    cheapest = (arrays.site_cost[:, None] + arrays.price[:-1])[arrays.allowed].min()
    search.bound = (plain.lower_bound or 0.0) + cheapest
    search.raise_bound(spare.program, budget.portion(0.15), FLEET_NODES)
    if solvable:
        search.improve(budget.portion(0.3, steps=_STEPS_BEFORE_THE_MODEL))
        search.solve_exactly(budget.portion(0.95 if exact else 0.6))
    search.improve(budget.portion(0.9))
    best, full = search.best, search.admits_all and not notes
    if not best.admitted_rps or (exact and not full):
        verdict = "No plan admits" if search.bound == inf else "No plan was found that admits"
        raise NoPlanError(f"{verdict} this load after any failure. {_MORE}")
    if plain.admitted_rps < arrays.most_rps * (1 - SAME_LOAD):
        notes += [note for note in plain.notes if "turned away" in note]
    if best.admitted_rps < plain.admitted_rps * (1 - SAME_LOAD):
        most = share(best.admitted_rps / sum(whole.demand_rps.values()))
        notes += [
            f"After the worst failure {most} of the load fits, so no more is admitted. {_MORE}"
        ]
    base, after = search.layouts(budget)
    return Solution(
        {arrays.site_names[site]: arrays.models[best.model[site]].name for site in sorted(after)},
        with_spare_cpu(base).apps,
        optimal=full and search.proved,
        lower_bound=min(search.bound, best.cost) if full else None,
        notes=notes,
        failover={arrays.site_names[site]: with_spare_cpu(it).apps for site, it in after.items()},
    )


def _reachable_twice(problem: Problem) -> tuple[Problem, list[str]]:
    """With each load cut to what an app at its second best site can take, and a note on those."""
    arrays, scenario, demand_rps = ProblemArrays(problem), problem.scenario, {}
    for load, t in enumerate(arrays.kind):
        top = np.minimum(arrays.site_ghz, arrays.max_ghz[t])
        top *= arrays.site_ghz >= arrays.min_ghz[t]
        second = np.sort(np.append(top - arrays.spare[load], 0.0))[-2]
        if second > TINY:
            key = scenario.places[arrays.ap[load]], arrays.kinds[t].name
            demand_rps[key] = min(scenario.demand_rps[key], float(second * arrays.rps_per_ghz[t]))
    short = [
        f"{name} from {ap}"
        for (ap, name), rps in scenario.demand_rps.items()
        if demand_rps.get((ap, name), 0.0) < rps * (1 - 1e-10)
    ]
    note = (
        f"Turned away in part or whole, as no two sites could each serve it in time: "
        f"{listing(short)}. Relax the deadline, add `sites` nearby, or try --split."
    )
    kept = replace(scenario, demand_rps=demand_rps)
    return (replace(problem, scenario=kept), [note]) if short else (problem, [])
