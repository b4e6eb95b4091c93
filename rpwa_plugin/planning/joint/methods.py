"""`delay-aware` and `mip`: how each divides its time between search and models, and its notes."""

from dataclasses import replace
from math import ceil, inf

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.highs import Outcome, Program
from rpwa_plugin.planning.joint.arrays import ProblemArrays
from rpwa_plugin.planning.joint.layout import Layout, layout_of
from rpwa_plugin.planning.joint.models import FLEET_NODES, ExactModel, FleetModel
from rpwa_plugin.planning.joint.prices import SitePrices, priced_bound
from rpwa_plugin.planning.joint.proof import fleet_bound, site_by_site
from rpwa_plugin.planning.joint.reasons import beyond_any_app, why_turned_away
from rpwa_plugin.planning.joint.rings import priced_kinds
from rpwa_plugin.planning.joint.search import Search
from rpwa_plugin.planning.problem import Budget, Problem, Solution
from rpwa_plugin.planning.rpwa_d import method as rpwa_d
from rpwa_plugin.wording import counted

# The sizes up to which a model repays, within seconds, the time that it takes from the search.
_MAX_PROVED_SERVERS = 14
_MAX_CHOICES = 4000
_STEPS_PER_LOAD = 30  # of search before each model: small scenarios get to their proof at once
_MIP_MAX_CHOICES = 150_000  # past this, HiGHS needs minutes for the first LP, and cannot be stopped
_MIP_STEPS = 10_000  # of local search, for a plan that HiGHS must beat
_PARTLY = "--method delay-aware admits as much as fits."
_MAX_PRICED_PAIRS = 25_000  # of load and site: on larger networks counting is about as good


def delay_aware(problem: Problem) -> Solution:
    """Most load, then least cost, by local search, with a proved bound."""
    arrays, whole = ProblemArrays(problem), problem.budget
    if not arrays.kinds:
        if notes := why_turned_away(Layout(arrays)):
            raise NoPlanError("\n  ".join(["No load can be admitted.", *notes]))
        return Solution({}, [], optimal=True, lower_bound=0)
    search = Search(arrays)
    _count_servers(search)
    alone = whole.uncharged()  # RPWA-D gets the work that it would have as a method of its own
    budget = whole.portion(0.96)
    steps = _STEPS_PER_LOAD * len(arrays.size)
    _improve(search, budget.portion(0.03, steps=steps / 10))
    _try_rpwa_d(search, alone)
    if not search.best.admits_all:
        _tighten_bounds(search, budget.portion(0.1))
        _solve_cover(search, budget.portion(0.15))
        _improve(search, budget.portion(0.25, steps=steps))
    _price_sites(search, budget)
    if len(search.best.servers) <= _MAX_PROVED_SERVERS + 2:  # the search may save some
        _improve(search, budget.portion(0.2, steps=steps / 3))
    _prove(search, budget.portion(0.6))
    load_proved = cost_proved = False
    if ExactModel.size(arrays) <= _MAX_CHOICES:
        _improve(search, budget.portion(0.3, steps=steps))
        _solve_exactly(search, budget.portion(0.6))
        optimal = search.admits_most and search.cheapest
        if search.bound == inf and not optimal and not budget.spent:
            load_proved, cost_proved = _solve_overload(search, budget.portion(0.7))
    if load_proved and not cost_proved:
        search.cut_cost(budget)
    elif not cost_proved:
        _improve(search, budget)
    search.shorten_delays(whole)
    best, notes = search.best, why_turned_away(search.best)
    if not load_proved and not search.admits_most:
        notes.append(
            "No plan admits all load, but it is not proved that none admits more than this one."
            if search.bound == inf
            else "It is not proved that all load cannot fit: a longer search may admit more."
        )
    return replace(
        best.solution(),
        optimal=cost_proved or (search.admits_most and search.cheapest),
        lower_bound=min(search.bound, best.cost) if arrays.complete and best.admits_all else None,
        notes=notes,
    )


def _improve(search: Search, budget: Budget) -> None:
    search.admit_more(budget.portion(0.7))
    _count_partial(search, budget.portion(0.2))
    search.cut_cost(budget)


def _try_rpwa_d(search: Search, budget: Budget) -> None:
    """Go on from RPWA-D's plan if it is better."""
    if not search.proved:
        problem, best = replace(search.arrays.problem, budget=budget), search.best
        for solution in rpwa_d.better_solutions(problem, best.admitted_rps, best.cost):
            search.match(layout_of(search.arrays, solution))


def mip(problem: Problem) -> Solution:
    """The cheapest plan that admits all load, with a proof, or a proof that there is none."""
    arrays, budget = ProblemArrays(problem), problem.budget
    if not arrays.complete:
        kinds = problem.scenario.types.values()
        reasons = [f"{kind.name}: {why}" for kind in kinds for why in beyond_any_app(arrays, kind)]
        raise _no_plan("No plan admits all load.", reasons)
    if not arrays.kinds:
        return Solution({}, [], optimal=True, lower_bound=0)
    search = Search(arrays)
    _count_servers(search)
    _tighten_bounds(search, budget.portion(0.1))
    _solve_cover(search, budget.portion(0.1))
    _search(search, budget.portion(0.05 if search.best.admits_all else 0.25, steps=_MIP_STEPS))
    _price_sites(search, budget)
    _search(search, budget.portion(0.2, steps=_MIP_STEPS))
    _prove(search, budget.portion(0.5))
    notes = []
    if (choices := ExactModel.size(arrays)) <= _MIP_MAX_CHOICES:
        _solve_exactly(search, budget.portion(0.97))
    else:
        _search(search, budget.portion(0.95))
        notes.append(
            f"The exact model would have {choices:,} binary variables, too many to solve. "
            "The plan is from local search and the bound from a relaxation."
        )
    if search.bound == inf:
        raise _no_plan("No plan admits all load.", _why_not_all(search))
    if not search.best.admits_all:
        verdict = "No plan that admits all load was found within the limit; one may still exist."
        raise _no_plan(verdict, _why_not_all(search))
    search.shorten_delays(budget)
    return replace(
        search.best.solution(),
        optimal=search.proved,
        lower_bound=min(search.bound, search.best.cost),
        notes=[] if search.proved else notes,
    )


def _search(search: Search, budget: Budget) -> None:
    if search.bound < inf:
        search.admit_more(budget)
        search.cut_cost(budget)


def _no_plan(verdict: str, reasons: list[str]) -> NoPlanError:
    return NoPlanError("\n  ".join([verdict, *reasons, _PARTLY]))


def _bound(search: Search, program: Program, budget: Budget, max_nodes: float = inf) -> Outcome:
    """Look for a solution that is cheaper than the best plan, and raise the bound."""
    arrays = search.arrays
    cost = search.best.cost if search.best.admits_all else inf
    outcome = program.solve(
        budget,
        max_nodes=max_nodes,
        cutoff=arrays.just_below(cost),
        on_bounds=lambda _, bound: search.report(bound),
    )
    beaten = outcome.bound >= arrays.just_below(cost)
    search.bound = max(search.bound, arrays.proved_cost(outcome.bound, cost))
    search.report()
    return replace(outcome, values=None) if beaten else outcome


def _count_servers(search: Search) -> None:
    """The first bound. It mostly takes milliseconds, so no plan goes without it."""
    model = FleetModel(search.arrays, search.type_bounds, cover=False)
    seconds = max(0.3, 0.1 * search.arrays.problem.budget.seconds_left)
    _bound(search, model.program, Budget(seconds), FLEET_NODES)


def _tighten_bounds(search: Search, budget: Budget) -> None:
    """Raise the bounds of the types that distance makes dear, and so the bound on the cost."""
    arrays, before = search.arrays, list(search.type_bounds)
    if search.settled:
        return
    kinds = [t for t in search.tightest_first if arrays.distance_matters(t)]
    kinds = [t for t in kinds if arrays.reach(arrays.loads[t]).sum() <= _MAX_PRICED_PAIRS]
    for i, t in enumerate(kinds):
        own = budget.portion(min(1, 2 / (len(kinds) - i)))
        if not own.spent:
            search.type_bounds[t] = priced_bound(arrays, t, search.type_bounds[t], own)
    if search.type_bounds != before:
        _count_servers(search)


def _price_sites(search: Search, budget: Budget) -> None:
    """Bound the cost by pricing the loads, and plan on the sites that the prices suggest."""
    arrays, own = search.arrays, budget.portion(0.35)
    if search.settled or own.spent or not search.best.admits_all:
        return
    if not search.has_time(budget) or not (kinds := priced_kinds(arrays)):
        _solve_cover(search, budget.portion(0.15))
        return
    model = FleetModel(arrays, search.type_bounds, cover=False)
    model.program.minimise((1, model.fleet))
    servers = max(1, model.program.solve(own.portion(0.1), max_nodes=FLEET_NODES).bound)
    prices = SitePrices(arrays, search.type_bounds, kinds)
    prices.improve(ceil(servers - 1e-6), own.portion(0.9))
    if prices.cuts:
        _raise_bound(search, fleet_bound(prices, search.type_bounds, budget.portion(0.1)))
        if not search.settled:
            search.from_prices(prices, budget.portion(0.9))


def _prove(search: Search, budget: Budget) -> None:
    """Where there are few servers, rule out the cheaper choices of sites one by one."""
    while search.prices and len(search.best.servers) <= _MAX_PROVED_SERVERS and not search.settled:
        best = search.best
        cutoff = search.arrays.just_below(best.cost)
        for bound, layout in site_by_site(search.prices, search.type_bounds, cutoff, budget):
            _raise_bound(search, best.cost if bound >= cutoff else bound)
            if layout:
                search.repair(layout, budget)
            if search.best.cost < best.cost or search.settled:
                break
        if search.best.cost >= best.cost:
            return


def _raise_bound(search: Search, bound: float) -> None:
    search.bound = max(search.bound, search.arrays.round_up(bound))
    search.report()


def _solve_cover(search: Search, budget: Budget) -> None:
    """Bound the cost with cover, and plan on the fleet that meets the bound."""
    if search.settled or budget.spent:
        return
    model = FleetModel(search.arrays, search.type_bounds, cover=True)
    outcome = _bound(search, model.program, budget.portion(0.6), FLEET_NODES)
    if outcome.values is not None:
        search.from_fleet(*model.choice(outcome.values), budget)


def _solve_exactly(search: Search, budget: Budget) -> None:
    """Find the cheapest plan that admits all, or prove that there is none."""
    if search.settled or budget.spent:
        return
    model = ExactModel(search.arrays, search.type_bounds)
    outcome = _bound(search, model.program, budget)
    if outcome.values is not None:
        search.repair(model.layout(outcome.values), Budget(work_limit=200))


def _count_partial(search: Search, budget: Budget) -> None:
    """Bound the cost of admitting as much as the best plan, where that is not all."""
    if not search.best.admits_all:
        bounds = search.admission.type_bounds(search.enough_rps)
        model = FleetModel(search.arrays, bounds, cover=False)
        bound = search.arrays.round_up(model.program.solve(budget, max_nodes=FLEET_NODES).bound)
        search.partial_bound = max(search.partial_bound, bound if bound < inf else 0)


def _solve_overload(search: Search, budget: Budget) -> tuple[bool, bool]:
    """Most load, then least cost, where not all fits. Return whether each is proved."""
    arrays = search.arrays
    model = ExactModel(arrays, bounds=None)
    model.program.minimise(*((-rps, admitted) for rps, admitted in model.admitted_rps))
    most = model.program.solve(budget.portion(0.6), on_bounds=lambda *_: search.report())
    if most.values is not None:
        search.polish(model.layout(most.values))
    admitted_rps = search.best.admitted_rps
    load_proved = -most.bound <= admitted_rps + 1e-6 * arrays.most_rps
    model.program.minimise(*model.cost)
    model.program.row(*model.admitted_rps, lower=admitted_rps * (1 - 1e-11))
    cutoff = arrays.just_below(search.best.cost)
    least = model.program.solve(budget, cutoff=cutoff, on_bounds=lambda *_: search.report())
    if least.values is not None:
        search.polish(model.layout(least.values))
    return load_proved, load_proved and least.bound >= arrays.just_below(search.best.cost)


def _why_not_all(search: Search) -> list[str]:
    """Why no plan admits all load: from counting where that shows it, else from the best plan."""
    arrays = search.arrays
    too_few = [
        f"{kind.name} needs at least {counted(bound.apps, 'app')}, and its max_instances is "
        f"{kind.max_instances}: raise max_instances or max_cpu."
        for kind, bound, limit in zip(arrays.kinds, search.type_bounds, arrays.limit, strict=True)
        if bound.apps > limit
    ]
    return too_few or [f"In the best plan found, {note}" for note in why_turned_away(search.best)]
