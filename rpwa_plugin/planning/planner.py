"""The one way from a scenario to a checked plan, for every method."""

from collections import Counter
from time import perf_counter

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, resolve_delays
from rpwa_plugin.planning.methods import load_method
from rpwa_plugin.planning.plan import App, Assignment, Plan, Server
from rpwa_plugin.planning.problem import Problem, Solution
from rpwa_plugin.planning.queueing import repredict
from rpwa_plugin.planning.verify import admitted_fraction, verify_plan
from rpwa_plugin.planning.wording import listing
from rpwa_plugin.scenario.model import Scenario

DEFAULT_TIME_LIMIT_S = 10.0


def make_plan(
    scenario: Scenario,
    method: str = "rpwa-d",
    *,
    delays: Floats | None = None,
    time_limit_s: float | None = None,
    seed: int = 0,
) -> Plan:
    """Plan a scenario, or raise NoPlanError with the reason."""
    solve = load_method(method)
    delays_ms = resolve_delays(scenario, delays)
    started = perf_counter()
    budget = Budget(time_limit_s or DEFAULT_TIME_LIMIT_S)
    solution = solve(Problem(scenario, delays_ms, seed, budget))
    plan = _as_plan(scenario, method, solution, perf_counter() - started)
    plan = repredict(scenario, plan, delays_ms)
    if faults := verify_plan(scenario, plan, delays_ms):
        messages = [fault.message for fault in faults]
        raise NoPlanError(f"The plan of {method} fails its check. {listing(messages, ' ')}")
    return plan


def _as_plan(scenario: Scenario, method: str, solution: Solution, seconds: float) -> Plan:
    order = {name: i for i, name in enumerate(scenario.access_points)}
    numbers: Counter[str] = Counter()
    apps = []
    served: dict[tuple[str, str], tuple[str, float]] = {}
    for app in sorted(solution.apps, key=lambda app: order[app.site]):
        numbers[app.type] += 1
        name = f"{app.type}-{numbers[app.type]}"
        apps.append(App(name, app.type, app.site, app.cpu_ghz))
        served |= {(ap, app.type): (name, rps) for ap, rps in app.admitted_rps.items()}
    assignments = []
    for (ap, kind), offered_rps in scenario.demand_rps.items():
        app_name, admitted_rps = served.get((ap, kind), (None, 0.0))
        assignments.append(Assignment(ap, kind, app_name, offered_rps, admitted_rps, None))
    return Plan(
        method=method,
        status="optimal" if solution.optimal else "feasible",
        cost=round(solution.cost(scenario), 9),
        lower_bound=solution.lower_bound,
        admitted_fraction=admitted_fraction(scenario, solution.admitted_rps),
        solve_seconds=round(seconds, 4),
        servers=tuple(
            Server(site, model, scenario.servers[model].cpu_ghz)
            for site, model in sorted(solution.servers.items(), key=lambda item: order[item[0]])
        ),
        apps=tuple(apps),
        assignments=tuple(assignments),
        notes=tuple(solution.notes),
    )
