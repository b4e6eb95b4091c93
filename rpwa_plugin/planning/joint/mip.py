"""`mip`: the cheapest plan that admits all load, with a proof, or a proof that there is none."""

from dataclasses import replace
from math import inf

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.joint import proofs
from rpwa_plugin.planning.joint.models import choice_count, flow_count
from rpwa_plugin.planning.joint.notes import why_loads_do_not_fit, why_not_all
from rpwa_plugin.planning.joint.search import Search
from rpwa_plugin.planning.joint.tables import Tables
from rpwa_plugin.planning.problem import Problem, Solution

_MAX_CHOICES = 150_000  # past this, HiGHS needs minutes for the first LP, and cannot be stopped
_MAX_FLOWS = 15_000
_START_STEPS = 10_000  # of local search, for a plan that HiGHS must beat
_PARTLY = "--method delay-aware admits as much as fits."


def solve(problem: Problem) -> Solution:
    tables, budget = Tables(problem), problem.budget
    if not tables.complete:
        raise _no_plan("No plan admits all load.", why_loads_do_not_fit(tables))
    if not tables.kinds:
        return Solution({}, [], optimal=True, lower_bound=0)
    search = Search(tables)
    proofs.count_servers(search)
    proofs.tighten_needs(search, budget.portion(0.1))
    proofs.solve_cover(search, budget.portion(0.2))
    _search(search, budget.portion(0.25, steps=_START_STEPS))
    if flow_count(tables) <= _MAX_FLOWS:
        proofs.solve_flows(search, budget.portion(0.4))
        _search(search, budget.portion(0.15, steps=_START_STEPS))
    notes = []
    if (choices := choice_count(tables)) <= _MAX_CHOICES:
        proofs.solve_exactly(search, budget.portion(0.97))
    else:
        _search(search, budget.portion(0.95))
        notes.append(
            f"The exact model would have {choices:,} binary variables, too many to solve. "
            "The plan is from local search and the bound from a relaxation."
        )
    if search.bound == inf:
        raise _no_plan("No plan admits all load.", why_not_all(search))
    if not search.best.admits_all:
        verdict = "No plan that admits all load was found within the limit; one may still exist."
        raise _no_plan(verdict, why_not_all(search))
    search.tidy(budget)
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
