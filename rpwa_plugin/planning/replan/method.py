"""From the plan in force and what has changed, to the next plan."""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import count
from time import perf_counter

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.delays import Floats, resolve_delays
from rpwa_plugin.planning.plan import App, Plan, Served, scenario_for, shares_by_load, with_loads
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.queueing import under_demand, with_headroom
from rpwa_plugin.planning.replan.layout import Layout, ReplanProblem, parts_of
from rpwa_plugin.planning.replan.search import best_layout
from rpwa_plugin.planning.verify import name_faults, verify_plan
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.wording import listing

_BISECTIONS = 3  # of the headroom, where not all of it fits: it is found to an eighth
_SAME_FRACTION = 1e-6


def replan(
    scenario: Scenario,
    plan: Plan,
    delays: Floats | None,
    *,
    dead_sites: Collection[str],
    dead_apps: Collection[str],
    used_names: Collection[str],
    time_limit_s: float = 1.0,
    headroom_percent: float | None = None,
) -> Plan:
    """Plan today's demand and delays on the servers of `plan` that stand.

    In this order, it admits the most load, moves the fewest loads, starts the fewest apps, needs
    the least change to the CPU of surviving apps, and leaves slack. What doesn't fit is turned
    away. The status is "optimal" if the first four are proved and no step was cut short by
    the time limit; such a plan is the same every time.

    It plans for `headroom_percent` more of every load, by default the headroom of `plan`. If that
    would cost real load, the new plan has less headroom, which it records and notes.
    """
    if not time_limit_s >= 0:
        raise InputError(f"The time limit is {time_limit_s}. Give 0 or more.")
    scenario = scenario_for(plan, scenario) if delays is None else scenario
    if faults := [fault.message for fault in name_faults(scenario, plan)]:
        raise InputError(f"The plan in force is not for this scenario. {listing(faults, ' ')}")
    started, budget = perf_counter(), Budget(time_limit_s)
    delays_ms = resolve_delays(scenario, delays)
    wanted = plan.headroom_percent if headroom_percent is None else headroom_percent
    servers = tuple(server for server in plan.servers if server.site not in dead_sites)
    sites = {server.site for server in servers}
    apps = tuple(app for app in plan.apps if app.site in sites and app.name not in dead_apps)
    cost = round(sum((scenario.server_cost(s.site, s.model) for s in servers), 0.0), 9)
    left = Plan("replan", "optimal", cost, None, 0, 0, servers, apps, plan.assignments)
    left = replace(left, split=plan.split)

    def attempt(percent: float, budget: Budget) -> Plan:
        grown = with_headroom(scenario, percent)
        problem = ReplanProblem(grown, left, delays_ms)
        new = _unchanged(grown, left)
        if new.admitted_fraction < 1 or verify_plan(grown, new, delays_ms):
            layout, proved = best_layout(problem, budget, time_limit_s)
            apps, served = _name_and_size(layout, {*used_names, *(app.name for app in plan.apps)})
            new = replace(
                left, apps=apps, status="optimal" if proved and not left.split else "feasible"
            )
            new = with_loads(grown, new, served)
        new = replace(new, notes=_notes(problem, new), headroom_percent=percent)
        return under_demand(scenario, new, delays_ms)

    new = _most_headroom(attempt, wanted, plan, budget) if wanted != 0 else attempt(0.0, budget)
    return replace(new, solve_seconds=round(perf_counter() - started, 4))


def moved_loads(old: Plan, new: Plan) -> int:
    """How many loads had an app in `old` that they don't have in `new`."""
    had = {load: {x.app for x in own if x.app} for load, own in shares_by_load(old).items()}
    has = shares_by_load(new)
    return sum(bool(had.get(load, set()) - {x.app for x in own}) for load, own in has.items())


def _most_headroom(
    attempt: Callable[[float, Budget], Plan], wanted: float, old: Plan, budget: Budget
) -> Plan:
    """Headroom is a reserve for times like these, so it gives way before real load does.

    The exception is a plan in force that already turns as much load away to keep its headroom.
    """
    full = attempt(wanted, budget.portion(0.5))
    if full.admitted_fraction == 1:
        return full
    best = bare = attempt(0.0, budget.portion(0.6))
    proved, enough = (
        full.status == bare.status == "optimal",
        bare.admitted_fraction - _SAME_FRACTION,
    )
    if full.admitted_fraction >= enough:
        best, notes = full, []
    elif old.headroom_percent >= wanted and (
        full.admitted_fraction >= old.admitted_fraction - _SAME_FRACTION
    ):
        best, notes = full, [f"Load is turned away to keep {wanted:g}% headroom, as before."]
    else:
        for step in range(1, _BISECTIONS + 1):
            if budget.spent:
                proved = False
                break
            trial = attempt(best.headroom_percent + wanted / 2**step, budget.portion(0.5))
            proved &= trial.status == "optimal"
            best = trial if trial.admitted_fraction >= enough else best
        notes = [
            f"The headroom is {best.headroom_percent:g}%, not {wanted:g}%: "
            "keeping it all would turn away load that fits without it."
        ]
    return replace(best, status="optimal" if proved else "feasible", notes=(*best.notes, *notes))


def _unchanged(scenario: Scenario, left: Plan) -> Plan:
    """The surviving apps as they are, each admitting all of the loads that it had."""
    names, rates = {app.name for app in left.apps}, scenario.demand_rps
    served = {
        load: {app: rates[load] * part for app, part in parts_of(own) if app and app in names}
        for load, own in shares_by_load(left).items()
        if load in rates
    }
    return with_loads(scenario, left, served)


def _name_and_size(layout: Layout, taken: set[str]) -> tuple[tuple[App, ...], Served]:
    """An app that cannot admit all admits the same fraction of each of its loads."""
    problem = layout.problem
    apps: dict[int, App] = {}
    served: Served = {}
    for number, server in enumerate(problem.servers):
        for s, cpu_ghz, fraction in layout.sized_apps(number):
            survivor, kind = problem.slots[s].survivor, problem.slots[s].kind.name
            unused = (name for n in count(1) if (name := f"{kind}-{n}") not in taken)
            apps[s] = App(survivor.name if survivor else next(unused), kind, server.site, cpu_ghz)
            taken.add(apps[s].name)
            for load in (problem.loads[i] for i in layout.members[s] if fraction > 0):
                own = served.setdefault((load.ap, kind), {})
                own[apps[s].name] = own.get(apps[s].name, 0.0) + load.rps * fraction
    return tuple(apps[s] for s in sorted(apps)), served


def _notes(problem: ReplanProblem, plan: Plan) -> tuple[str, ...]:
    if not plan.servers:
        return ("No server stands, so all load is turned away.",)
    far, crowded, shares = [], [], shares_by_load(plan)
    for key, load in {(load.ap, load.type): load for load in problem.loads}.items():
        if load.rps > 0 and not load.spare_rps:
            far.append(f"{load.type} from {load.ap}")
        elif any(x.admitted_rps < x.offered_rps * (1 - 1e-12) for x in shares[key]):
            crowded.append(f"{load.type} from {load.ap}")
    reasons = [
        ("No server that stands can answer in time", far),
        ("Turned away in part or whole for want of room", crowded),
    ]
    return tuple(f"{reason}: {listing(loads)}." for reason, loads in reasons if loads)
