"""`delay-aware` and `mip` within a limit on servers or cost: their steps, and what they prove."""

from contextlib import suppress
from dataclasses import replace
from math import inf
from threading import Event

from numpy.random import default_rng

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.joint import methods
from rpwa_plugin.planning.joint.arrays import ProblemArrays
from rpwa_plugin.planning.joint.baselines import RULES, within_limits
from rpwa_plugin.planning.joint.bounds import AdmissionBound, counting_bound
from rpwa_plugin.planning.joint.greedy import Greedy
from rpwa_plugin.planning.joint.latency import size_servers, with_spare_cpu
from rpwa_plugin.planning.joint.latency_model import LatencyModel
from rpwa_plugin.planning.joint.latency_search import LatencySearch
from rpwa_plugin.planning.joint.layout import Layout, layout_of
from rpwa_plugin.planning.joint.models import ExactModel
from rpwa_plugin.planning.joint.reasons import checked_notes
from rpwa_plugin.planning.problem import Budget, Problem, Progress, Solution

_STEPS_PER_LOAD = 40  # of search before the exact model: small scenarios get to their proof at once
_LOAD_GAP, _LATENCY_GAP = 1e-6, 1e-5  # as fractions: how near its bound an optimal plan is
_SOLVER_GHZ = 3e-7  # by which a solver may overfill an app


def delay_aware(problem: Problem) -> Solution:
    """Mostly by search. It starts from the baselines' plans, so it is never worse than one."""
    return _solve(problem, max_choices=1500, exact_share=0.5)


def mip(problem: Problem) -> Solution:
    """Mostly by the exact model."""
    return _solve(problem, max_choices=30_000, exact_share=0.95)


def _solve(problem: Problem, max_choices: int, exact_share: float) -> Solution:
    arrays = ProblemArrays(problem)
    if not arrays.kinds:
        return Solution({}, [], optimal=True, notes=checked_notes(Layout(arrays)))
    search, notes = LatencySearch(arrays), []
    baselines = [within_limits(arrays, rule) for rule in RULES.values()]
    for layout in baselines:
        search.offer(layout)
    budget, steps = problem.budget.portion(0.97), _STEPS_PER_LOAD * len(arrays.size)
    for layout in baselines:
        search.adopt(layout, budget.portion(0.05))
    search.run(budget.portion(0.1, steps=steps / 2))
    if not search.best.layout.admits_all:
        _start_from_cheapest(search, budget.portion(0.4))
    most_rps, proved = min(arrays.most_rps, AdmissionBound(arrays).most_rps), False
    if (choices := ExactModel.size(arrays)) <= max_choices:
        search.run(budget.portion(0.3, steps=steps))
        exact = budget.portion(exact_share)
        if not _admits(search, most_rps):
            most_rps = min(most_rps, _most_load(search, exact.portion(0.7)))
        proved = _admits(search, most_rps) and _least_latency(search, exact)
    elif exact_share > 0.5:
        notes.append(
            f"The exact model would have {choices:,} binary variables, too many to solve. "
            "The plan is from local search."
        )
    if not proved:
        search.run(budget)
    if not _admits(search, most_rps):
        notes.append(
            "It is not proved that no plan within the limits admits more. "
            f"None admits more than {most_rps * (1 + _LOAD_GAP):.7g} requests/s."
        )
    best = search.best.layout
    return replace(with_spare_cpu(best), optimal=proved, notes=[*checked_notes(best), *notes])


def _admits(search: LatencySearch, most_rps: float) -> bool:
    return search.best.most_rps >= most_rps * (1 - _LOAD_GAP) - 1e-9


def _start_from_cheapest(search: LatencySearch, budget: Budget) -> None:
    """Where the limits leave little room, the search for least cost is the one that packs best."""
    arrays, problem, enough = search.arrays, search.arrays.problem, Event()
    scenario, limit = problem.scenario, arrays.max_cost
    if arrays.max_servers * (arrays.site_cost.max() + arrays.price.max()) <= limit:
        scenario = replace(scenario, cost_per_ghz=0, site_cost=dict.fromkeys(scenario.site_cost, 1))
        limit = arrays.max_servers

    def watch(now: Progress) -> None:
        fits = now.admitted_fraction == 1 and (now.cost or 0) <= limit
        if fits or (now.lower_bound or 0) > limit * 1.1 or budget.spent:
            enough.set()

    if not budget.spent:
        own = Budget(budget.seconds_left, budget.work_left, enough, watch)
        with suppress(NoPlanError):
            cheapest = methods.delay_aware(Problem(scenario, problem.delays_ms, problem.seed, own))
            search.adopt(layout_of(arrays, cheapest), problem.budget.portion(0.1))
        budget.spend(own.work_done)


def _exactly(layout: Layout) -> Layout:
    """A solver's layout, freed of the solver's tolerances."""
    cut = (layout.size < layout.arrays.size) & (layout.size > _SOLVER_GHZ)
    layout.size[cut] -= _SOLVER_GHZ
    for app in layout.apps:
        layout.refresh(app)
    if layout.holds:
        Greedy(layout, default_rng(0)).top_up()
        size_servers(layout)
    return layout


def _most_load(search: LatencySearch, budget: Budget) -> float:
    """Look for a plan that admits more, and return a bound on the requests/s of any."""
    if budget.spent:
        return inf
    model, more_rps = ExactModel(search.arrays, None), search.best.most_rps * (1 + _LOAD_GAP / 2)
    model.program.minimise(*((-rps, admitted) for rps, admitted in model.admitted_rps))
    outcome = model.program.solve(budget, cutoff=-more_rps)
    if outcome.values is not None:
        search.adopt(_exactly(model.layout(outcome.values)), budget)
    return max(more_rps, -outcome.bound)


def _least_latency(search: LatencySearch, budget: Budget) -> bool:
    """Look for less latency at the best plan's load. Return whether it is proved least."""
    arrays, best = search.arrays, search.best
    if budget.spent or not best.most_rps:
        return not best.most_rps
    bounds = [counting_bound(arrays, t) for t in range(len(arrays.kinds))]
    least_rps = min(best.most_rps, best.layout.admitted_rps) * (1 - 1e-9)
    model = LatencyModel(arrays, bounds if best.layout.admits_all else None, least_rps)
    layout = best.layout
    while model.tighten(layout):
        outcome = model.program.solve(budget, cutoff=best.in_flight * (1 - _LATENCY_GAP / 2))
        if outcome.values is not None:
            layout = model.layout(outcome.values)
            search.offer(_exactly(layout.copy()))
        if outcome.bound >= best.in_flight * (1 - _LATENCY_GAP):
            return True
    return False
