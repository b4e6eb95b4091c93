"""Solving the models, for the bounds that they prove and the plans that they suggest."""

from dataclasses import replace
from math import inf

from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.highs import Outcome, Program
from rpwa_plugin.planning.joint.models import ExactModel, FleetModel, FlowModel, distance_matters
from rpwa_plugin.planning.joint.pricing import tightened
from rpwa_plugin.planning.joint.search import Search

_FLEET_NODES = 300
_MAX_PRICED_PAIRS = 25_000  # of load and site: on larger networks counting is about as good


def _bound(search: Search, program: Program, budget: Budget, max_nodes: float = inf) -> Outcome:
    """Look for a solution that is cheaper than the best plan, and raise the bound."""
    tables = search.tables
    cost = search.best.cost if search.best.admits_all else inf
    outcome = program.solve(
        budget,
        max_nodes=max_nodes,
        cutoff=tables.just_below(cost),
        on_bounds=lambda _, bound: search.report(bound),
    )
    beaten = outcome.bound >= tables.just_below(cost)
    search.bound = max(search.bound, cost if beaten else tables.round_up(outcome.bound))
    search.report()
    return replace(outcome, values=None) if beaten else outcome


def count_servers(search: Search) -> None:
    """The first bound. It mostly takes milliseconds, so no plan goes without it."""
    model = FleetModel(search.tables, search.needs, cover=False)
    seconds = max(0.3, 0.1 * search.tables.problem.budget.seconds_left)
    _bound(search, model.program, Budget(seconds), _FLEET_NODES)


def tighten_needs(search: Search, budget: Budget) -> None:
    """Raise the needs of the types that distance makes dear, and with them the bound."""
    tables, before = search.tables, list(search.needs)
    if search.proved or search.bound == inf:
        return
    kinds = [
        t
        for t in search.tightest_first
        if distance_matters(tables, t) and tables.reach(tables.loads[t]).sum() <= _MAX_PRICED_PAIRS
    ]
    for i, t in enumerate(kinds):
        own = budget.portion(min(1, 2 / (len(kinds) - i)))
        if not own.spent:
            search.needs[t] = tightened(tables, t, search.needs[t], own)
    if search.needs != before:
        count_servers(search)


def solve_cover(search: Search, budget: Budget) -> None:
    """Bound the cost with cover, and plan on the fleet that meets the bound."""
    if search.proved or search.bound == inf or budget.spent:
        return
    model = FleetModel(search.tables, search.needs, cover=True)
    outcome = _bound(search, model.program, budget.portion(0.6), _FLEET_NODES)
    if outcome.values is not None:
        search.from_fleet(search.siting.deal(*model.choice(outcome.values)), budget)


def solve_flows(search: Search, budget: Budget) -> None:
    if search.proved or search.bound == inf or budget.spent:
        return
    model = FlowModel(search.tables, search.needs)
    outcome = _bound(search, model.program, budget.portion(0.9))
    if outcome.values is not None:
        search.realise(model.layout(outcome.values), budget)


def solve_exactly(search: Search, budget: Budget) -> None:
    """Find the cheapest plan that admits all, or prove that there is none."""
    if search.proved or search.bound == inf or budget.spent:
        return
    model = ExactModel(search.tables, search.needs)
    outcome = _bound(search, model.program, budget)
    if outcome.values is not None:
        search.realise(model.layout(outcome.values), Budget(work_limit=200))


def count_partial(search: Search, budget: Budget) -> None:
    """Bound the cost of admitting as much as the best plan, where that is not all."""
    if not search.best.admits_all:
        model = FleetModel(search.tables, search.ceilings.needs(search.enough_rps), cover=False)
        bound = search.tables.round_up(model.program.solve(budget, max_nodes=_FLEET_NODES).bound)
        search.partial_bound = max(search.partial_bound, bound if bound < inf else 0)


def solve_overload(search: Search, budget: Budget) -> tuple[bool, bool]:
    """Most load, then least cost, where not all fits. Return whether each is proved."""
    tables = search.tables
    model = ExactModel(tables, needs=None)
    model.program.minimise(*((-rps, carried) for rps, carried in model.admitted_rps))
    most = model.program.solve(budget.portion(0.6), on_bounds=lambda *_: search.report())
    if most.values is not None:
        search.polish(model.layout(most.values))
    admitted_rps = search.best.admitted_rps
    load_proved = -most.bound <= admitted_rps + 1e-6 * tables.most_rps
    model.program.minimise(*model.cost)
    model.program.row(*model.admitted_rps, lower=admitted_rps * (1 - 1e-11))
    cutoff = tables.just_below(search.best.cost)
    least = model.program.solve(budget, cutoff=cutoff, on_bounds=lambda *_: search.report())
    if least.values is not None:
        search.polish(model.layout(least.values))
    return load_proved, load_proved and least.bound >= tables.just_below(search.best.cost)
