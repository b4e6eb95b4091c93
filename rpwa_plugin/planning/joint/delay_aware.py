"""`delay-aware`: most load, then least cost, by local search, with a proved bound."""

from dataclasses import replace
from math import inf

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.joint import proofs
from rpwa_plugin.planning.joint.layout import Layout, layout_of
from rpwa_plugin.planning.joint.models import choice_count, flow_count
from rpwa_plugin.planning.joint.notes import why_turned_away
from rpwa_plugin.planning.joint.search import Search
from rpwa_plugin.planning.joint.tables import Tables
from rpwa_plugin.planning.problem import Problem, Solution
from rpwa_plugin.planning.rpwa_d import method as rpwa_d

# The sizes up to which a model repays, within seconds, the time that it takes from the search.
_MAX_FLOWS = 9000
_MAX_CHOICES = 4000
_STEPS_PER_LOAD = 30  # of search before each model: small scenarios get to their proof at once


def solve(problem: Problem) -> Solution:
    tables, whole = Tables(problem), problem.budget
    if not tables.kinds:
        if notes := why_turned_away(Layout(tables)):
            raise NoPlanError("\n  ".join(["No load can be admitted.", *notes]))
        return Solution({}, [], optimal=True, lower_bound=0)
    search = Search(tables)
    proofs.count_servers(search)
    alone = whole.twin()  # RPWA-D gets the work that it would have as a method of its own
    budget = whole.portion(0.96)
    proofs.tighten_needs(search, budget.portion(0.1))
    steps = _STEPS_PER_LOAD * len(tables.size)
    _improve(search, budget.portion(0.15, steps=steps / 10))
    _try_rpwa_d(search, alone)
    proofs.solve_cover(search, budget.portion(0.15))
    if flow_count(tables) <= _MAX_FLOWS:
        _improve(search, budget.portion(0.3, steps=steps))
        proofs.solve_flows(search, budget.portion(0.4))
    load_proved = cost_proved = False
    if choice_count(tables) <= _MAX_CHOICES:
        _improve(search, budget.portion(0.3, steps=steps))
        proofs.solve_exactly(search, budget.portion(0.6))
        if search.bound == inf and not _optimal(search) and not budget.spent:
            load_proved, cost_proved = proofs.solve_overload(search, budget.portion(0.7))
    if load_proved and not cost_proved:
        search.cut_cost(budget)
    elif not cost_proved:
        _improve(search, budget)
    search.tidy(whole)
    best, notes = search.best, why_turned_away(search.best)
    if not load_proved and not search.admits_most:
        notes.append(
            "No plan admits all load, but it is not proved that none admits more than this one."
            if search.bound == inf
            else "It is not proved that all load cannot fit: a longer search may admit more."
        )
    return replace(
        best.solution(),
        optimal=cost_proved or _optimal(search),
        lower_bound=min(search.bound, best.cost) if tables.complete and best.admits_all else None,
        notes=notes,
    )


def _optimal(search: Search) -> bool:
    return search.admits_most and search.cheapest


def _improve(search: Search, budget: Budget) -> None:
    search.admit_more(budget.portion(0.7))
    proofs.count_partial(search, budget.portion(0.2))
    search.cut_cost(budget)


def _try_rpwa_d(search: Search, budget: Budget) -> None:
    """Go on from RPWA-D's plan if it is better."""
    if not search.proved:
        problem, best = replace(search.tables.problem, budget=budget), search.best
        if solution := rpwa_d.rival(problem, best.admitted_rps, best.cost):
            search.match(layout_of(search.tables, solution))
