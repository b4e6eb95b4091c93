"""`--split`: the search works on pieces of the loads, and the models on any shares."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from math import ceil, inf

import numpy as np

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.highs import Program
from rpwa_plugin.planning.joint import methods, survival
from rpwa_plugin.planning.joint.arrays import ProblemArrays
from rpwa_plugin.planning.joint.bounds import counting_bound
from rpwa_plugin.planning.joint.models import FLEET_NODES, FleetModel
from rpwa_plugin.planning.joint.split_model import SplitModel
from rpwa_plugin.planning.joint.survival_models import SpareServerModel
from rpwa_plugin.planning.problem import Budget, Instance, Problem, Solution
from rpwa_plugin.planning.queueing import spare_needed_rps

_PIECES_AN_APP = 8
_MOST_PIECES = 1000  # beyond the loads themselves, unless each would take over half an app
_MAX_PAIRS, _MIP_MAX_PAIRS = 3000, 30_000  # of load and site, for the exact model
_PIECE = re.compile(r"\0\d+")  # ends the name of a piece's access point


def delay_aware(problem: Problem) -> Solution:
    """Most load, then least cost. The plan has whole loads unless splitting does better."""
    return _solve(problem, exact=False)


def mip(problem: Problem) -> Solution:
    """The cheapest plan that admits all load."""
    return _solve(problem, exact=True)


def _solve(problem: Problem, *, exact: bool) -> Solution:
    arrays, budget, whole = ProblemArrays(problem), problem.budget, replace(problem, split=False)
    plan = survival.delay_aware if problem.survive else methods.delay_aware
    if not arrays.kinds:
        return plan(whole)
    bounds = [counting_bound(arrays, t) for t in range(len(arrays.kinds))]
    fleet = (
        SpareServerModel(arrays, bounds, 0)
        if problem.survive
        else FleetModel(arrays, bounds, cover=True)
    )
    bound = arrays.round_up(fleet.program.solve(budget.portion(0.1), max_nodes=FLEET_NODES).bound)
    solvable = not problem.survive and SplitModel.size(arrays) <= (
        _MIP_MAX_PAIRS if exact else _MAX_PAIRS
    )
    found: list[Solution] = []

    def admits_all(solution: Solution) -> bool:
        return arrays.complete and solution.admitted_rps >= arrays.most_rps * (1 - 1e-9)

    def best() -> Solution:
        most_rps = max(solution.admitted_rps for solution in found) * (1 - 1e-9)
        full = (solution for solution in found if solution.admitted_rps >= most_rps)
        return min(full, key=lambda solution: round(solution.cost(problem.scenario), 9))

    def cost() -> float:
        return best().cost(problem.scenario) if found and admits_all(best()) else inf

    with suppress(NoPlanError):  # then pieces will fail too, and say why
        if ProblemArrays(whole).most_rps >= arrays.most_rps * (1 - 1e-9):
            found.append(plan(replace(whole, budget=budget.portion(0.3))))
    if cost() > bound + 1e-7 or cost() == inf:
        pieces = replace(
            _in_pieces(whole, arrays), budget=budget.portion(0.4 if solvable else 0.95)
        )
        found.append(_joined(problem, plan(pieces)))
    if solvable and arrays.complete and bound + 1e-7 < cost():
        model, cutoff = SplitModel(arrays, bounds), arrays.just_below(cost())
        outcome = model.program.solve(budget.portion(0.95), cutoff=cutoff)
        bound = max(bound, arrays.proved_cost(outcome.bound, cost()))
        if outcome.values is not None:
            found.append(_joined(problem, model.solution(outcome.values)))
    if cost() < inf:
        return replace(
            best(), optimal=cost() <= bound + 1e-7, lower_bound=min(max(bound, 0), cost())
        )
    notes = [note for note in best().notes if "proved" not in note]  # that was about whole loads
    if exact:
        proved = bound == inf or not arrays.complete
        verdict = "No plan admits all load." if proved else "No plan for all load was found."
        raise NoPlanError("\n  ".join([verdict, *notes, "--method delay-aware admits what fits."]))
    notes.append("It is not proved that no plan admits more.")
    return replace(best(), optimal=False, lower_bound=None, notes=notes)


def _in_pieces(problem: Problem, arrays: ProblemArrays) -> Problem:
    """Each further piece of a load comes from an access point of its own, at the same place."""
    scenario = problem.scenario
    rooms = arrays.max_ghz[arrays.kind] - arrays.spare.min(axis=1)
    apps = np.minimum(arrays.size, arrays.site_ghz.sum()) / rooms
    fineness = np.clip(_MOST_PIECES / apps.sum(), 2, _PIECES_AN_APP)
    demand_rps, copies = dict(scenario.demand_rps), dict[str, str]()
    for load, count in enumerate(np.minimum(apps * fineness, _MOST_PIECES)):
        ap, name = scenario.places[arrays.ap[load]], arrays.kinds[arrays.kind[load]].name
        names = [ap, *(f"{ap}\0{number}" for number in range(1, ceil(count)))]
        demand_rps |= {(piece, name): demand_rps[ap, name] / len(names) for piece in names}
        copies |= dict.fromkeys(names[1:], ap)
    aps = (*scenario.access_points, *copies)
    cut = replace(scenario, access_points=aps, demand_rps=demand_rps, listed_sites=scenario.sites)
    rows = [problem.index[copies.get(place, place)] for place in cut.places]
    return replace(problem, scenario=cut, delays_ms=problem.delays_ms[np.ix_(rows, rows)])


def _joined(problem: Problem, solution: Solution) -> Solution:
    """With the pieces of each load together again."""
    return replace(
        solution,
        apps=_fewest_shares(problem, solution.apps),
        failover={site: _fewest_shares(problem, apps) for site, apps in solution.failover.items()},
        notes=[_PIECE.sub("", note) for note in solution.notes],
    )


def _fewest_shares(problem: Problem, apps: Sequence[Instance]) -> list[Instance]:
    """The same load on the same apps, over the least delay.

    That is a transportation problem. At a corner of it, fewer loads are split than there are apps.
    """
    found = []
    for name, kind in problem.scenario.types.items():
        own, rates = [app for app in apps if app.type == name], defaultdict[str, float](float)
        shares = [defaultdict[str, float](float) for _ in own]
        for app, its in zip(own, shares, strict=True):
            for piece, rate in app.admitted_rps.items():
                its[_PIECE.sub("", piece)] += rate
                rates[_PIECE.sub("", piece)] += rate
        if not own:
            continue
        rps = np.array([[its.get(ap, 0.0) for ap in rates] for its in shares])  # [app, load]
        delays_ms = np.array([[problem.delay_ms(ap, app.site) for ap in rates] for app in own])
        farthest_ms = np.where(rps > 0, delays_ms, 0).max(axis=1)
        reach, totals = delays_ms <= farthest_ms[:, None], rps.sum(axis=0)
        room_rps = kind.service_rps(1) * np.array([app.cpu_ghz for app in own])
        room_rps = np.maximum(room_rps - spare_needed_rps(kind, farthest_ms), rps.sum(axis=1))
        program, flow = Program(), np.zeros(rps.shape, dtype=np.intp)
        flow[reach] = program.columns(int(reach.sum()))
        program.rows((reach.T, flow.T), lower=totals, upper=totals)
        program.rows((reach, flow), upper=room_rps)
        program.minimise((delays_ms[reach], flow[reach]))
        is_split = np.count_nonzero(rps) > len(rates)
        if is_split and (values := program.solve(Budget()).values) is not None:
            rps = values[flow] * reach * (values[flow] > 1e-9 * totals)
            rps *= totals / rps.sum(axis=0)
        for app, row in zip(own, rps.tolist(), strict=True):
            if its_rps := {ap: rate for ap, rate in zip(rates, row, strict=True) if rate}:
                found.append(replace(app, admitted_rps=its_rps))
    return found
