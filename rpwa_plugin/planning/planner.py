"""The one way from a scenario to a checked plan, for every method."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from math import inf, isfinite
from threading import Event
from time import perf_counter

from rpwa_plugin.errors import InputError, NoPlanError
from rpwa_plugin.planning.budget import Budget, Progress
from rpwa_plugin.planning.delays import Floats, resolve_delays
from rpwa_plugin.planning.methods import Method, check_answer, load_method
from rpwa_plugin.planning.plan import App, Assignment, Plan, Server
from rpwa_plugin.planning.problem import Problem, Solution
from rpwa_plugin.planning.queueing import repredict, under_demand, with_headroom
from rpwa_plugin.planning.verify import admitted_fraction, verify_plan
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.wording import listing

DEFAULT_TIME_LIMIT_S = 10.0


def make_plan(
    scenario: Scenario,
    method: str | Method = "rpwa-d",
    *,
    delays: Floats | None = None,
    time_limit_s: float | None = None,
    work_limit: int | None = None,
    headroom_percent: float = 0.0,
    seed: int = 0,
    on_progress: Callable[[Progress], None] | None = None,
    stop: Event | None = None,
) -> Plan:
    """Plan a scenario and verify the plan, or raise NoPlanError with the reason.

    With neither limit, the method has 10 s. With `work_limit` alone, the same seed gives the
    same plan. Once `stop` is set, the method returns the best plan that it has.
    """
    _check_numbers(time_limit_s, work_limit, seed)
    name, solve = load_method(method)
    delays_ms = resolve_delays(scenario, delays)
    grown = with_headroom(scenario, headroom_percent)
    if time_limit_s is None and work_limit is None:
        time_limit_s = DEFAULT_TIME_LIMIT_S
    started = perf_counter()
    budget = Budget(time_limit_s, work_limit, stop, on_progress)
    try:
        solution = solve(Problem(grown, delays_ms, seed, budget))
    except NoPlanError as error:
        if headroom_percent:
            raise NoPlanError(f"With {headroom_percent:g}% headroom: {error}") from None
        raise
    seconds = perf_counter() - started
    check_answer(name, solution)
    _refuse(name, _misnamed(grown, solution))
    plan = _as_plan(grown, name, solution, seconds)
    _refuse(name, [fault.message for fault in verify_plan(grown, plan, delays_ms)])
    if headroom_percent == 0:
        return repredict(scenario, plan, delays_ms)
    notes = [*plan.notes]
    if plan.admitted_fraction < 1:
        notes.append(
            f"These rates include {headroom_percent:g}% headroom. Load is turned away to keep it: "
            "less headroom may admit more."
        )
    plan = replace(plan, notes=tuple(notes), headroom_percent=headroom_percent)
    return under_demand(scenario, plan, delays_ms)


def _check_numbers(time_limit_s: float | None, work_limit: int | None, seed: int) -> None:
    for name, limit in [("time limit", time_limit_s), ("work limit", work_limit)]:
        if limit is not None and not 0 < limit < inf:
            raise InputError(f"The {name} is {limit}. Give a number above 0.")
    if not 0 <= seed < inf:
        raise InputError(f"The seed is {seed}. Give 0 or more.")


def _refuse(method: str, faults: list[str]) -> None:
    if faults:
        raise NoPlanError(f"The plan of {method} fails its check. {listing(faults, ' ')}")


def _misnamed(scenario: Scenario, solution: Solution) -> list[str]:
    """The faults that would be lost, or would get in the way, in making a Plan of a Solution."""
    sites = {*solution.servers, *(app.site for app in solution.apps)} - {*scenario.access_points}
    models = set(solution.servers.values()) - set(scenario.servers)
    loads = Counter((ap, app.type) for app in solution.apps for ap in app.admitted_rps)
    faults = [f"The scenario has no access point {site!r}." for site in sorted(sites, key=str)]
    faults += [f"The scenario has no server model {name!r}." for name in sorted(models, key=str)]
    for (ap, kind), apps in loads.items():
        if (ap, kind) not in scenario.demand_rps:
            faults.append(f"The scenario has no load of {kind!r} from {ap!r}.")
        elif apps > 1:
            faults.append(f"{kind} from {ap} goes to {apps} apps; a load goes to one.")
    if solution.lower_bound is not None and not isfinite(solution.lower_bound):
        faults.append(f"The lower bound is {solution.lower_bound}; give None if there is none.")
    return faults


def _as_plan(scenario: Scenario, method: str, solution: Solution, seconds: float) -> Plan:
    order = {name: i for i, name in enumerate(scenario.access_points)}
    numbers: Counter[str] = Counter()
    apps = []
    served: dict[tuple[str, str], tuple[str, float]] = {}
    for app in sorted(solution.apps, key=lambda app: order[app.site]):
        numbers[app.type] += 1
        name = f"{app.type}-{numbers[app.type]}"
        apps.append(App(name, app.type, app.site, float(app.cpu_ghz)))
        served |= {(ap, app.type): (name, float(r)) for ap, r in app.admitted_rps.items() if r}
    assignments = []
    for (ap, kind), offered_rps in scenario.demand_rps.items():
        app_name, admitted_rps = served.get((ap, kind), (None, 0.0))
        assignments.append(Assignment(ap, kind, app_name, offered_rps, admitted_rps, None))
    fraction = admitted_fraction(scenario, float(solution.admitted_rps))
    bound = solution.lower_bound
    return Plan(
        method=method,
        status="optimal" if solution.optimal else "feasible",
        cost=round(solution.cost(scenario), 9),
        lower_bound=None if bound is None or fraction < 1 else round(float(bound), 9),
        admitted_fraction=fraction,
        solve_seconds=round(seconds, 4),
        servers=tuple(
            Server(site, model, scenario.servers[model].cpu_ghz)
            for site, model in sorted(solution.servers.items(), key=lambda item: order[item[0]])
        ),
        apps=tuple(apps),
        assignments=tuple(assignments),
        notes=tuple(map(str, solution.notes)),
    )
