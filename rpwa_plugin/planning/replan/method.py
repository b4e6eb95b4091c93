"""From the plan in force and what has changed, to the next plan."""

from collections.abc import Callable, Collection
from dataclasses import replace
from itertools import count
from time import perf_counter

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.budget import Budget
from rpwa_plugin.planning.delays import Floats, resolve_delays
from rpwa_plugin.planning.plan import App, Assignment, Plan
from rpwa_plugin.planning.queueing import repredict, under_demand, with_headroom
from rpwa_plugin.planning.replan.exact import ideal_score, perfect
from rpwa_plugin.planning.replan.layout import Layout
from rpwa_plugin.planning.replan.search import descend, explore, first_layout
from rpwa_plugin.planning.replan.situation import Situation
from rpwa_plugin.planning.replan.sizing import admitted_rps, needs_ghz, sizes_ghz
from rpwa_plugin.planning.verify import admitted_fraction, name_faults, verify_plan
from rpwa_plugin.scenario.model import Scenario
from rpwa_plugin.wording import listing

Served = dict[tuple[str, str], tuple[str, float]]  # by (access point, type): app, admitted rate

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
    if faults := [fault.message for fault in name_faults(scenario, plan)]:
        raise InputError(f"The plan in force is not for this scenario. {listing(faults, ' ')}")
    started, budget = perf_counter(), Budget(time_limit_s)
    delays_ms = resolve_delays(scenario, delays)
    wanted = plan.headroom_percent if headroom_percent is None else headroom_percent

    def attempt(percent: float, budget: Budget) -> Plan:
        grown, taken = with_headroom(scenario, percent), {*used_names, *(a.name for a in plan.apps)}
        situation = Situation(grown, plan, delays_ms, dead_sites, dead_apps)
        new = repredict(grown, _carried_over(grown, plan, situation), delays_ms)
        if new.admitted_fraction < 1 or verify_plan(grown, new, delays_ms):
            layout, proved = _solve(situation, budget, time_limit_s)
            new = _as_plan(grown, situation, *_name_and_size(layout, taken), proved)
        return under_demand(scenario, replace(new, headroom_percent=percent), delays_ms)

    new = _most_headroom(attempt, wanted, plan, budget) if wanted != 0 else attempt(0.0, budget)
    return replace(new, solve_seconds=round(perf_counter() - started, 4))


def moved_loads(old: Plan, new: Plan) -> int:
    """How many loads had an app in `old`, and have another or none in `new`."""
    had = {(load.ap, load.type): load.app for load in old.assignments}
    return sum(had.get((load.ap, load.type)) not in (None, load.app) for load in new.assignments)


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


def _solve(situation: Situation, budget: Budget, time_limit_s: float) -> tuple[Layout, bool]:
    layout = first_layout(situation)
    descend(layout, budget)
    searching = budget.portion(0.7)
    layout = explore(layout, searching, ideal_score(situation))
    cut_short = searching.spent
    descend(layout, budget)
    layout, proved = perfect(layout, budget, time_limit_s)
    if cut_short and not proved:
        layout = explore(layout, budget, ideal_score(situation), seed=1).with_idle()
    return layout, proved and not cut_short and not budget.spent


def _carried_over(scenario: Scenario, plan: Plan, situation: Situation) -> Plan:
    """The surviving apps as they are, each admitting all of the loads that it had."""
    apps = [slot.survivor for slot in situation.slots if slot.survivor]
    names: dict[str | None, str] = {app.name: app.name for app in apps}
    served = {
        key: (names[load.app], scenario.demand_rps[key])
        for load in plan.assignments
        if load.app in names and (key := (load.ap, load.type)) in scenario.demand_rps
    }
    return _as_plan(scenario, situation, apps, served, proved=True)


def _name_and_size(layout: Layout, taken: set[str]) -> tuple[list[App], Served]:
    """An app that cannot admit all admits the same fraction of each of its loads."""
    situation = layout.situation
    apps: dict[int, App] = {}
    served: Served = {}
    for number, server in enumerate(situation.servers):
        by_slot = layout.duties(number)
        duties = list(by_slot.values())
        needs = needs_ghz(duties, server.cpu_ghz + 1e-12)  # summed in another order, they fitted
        assert needs is not None
        sizes = sizes_ghz(duties, needs, server.cpu_ghz)
        for (s, duty), cpu_ghz in zip(by_slot.items(), sizes, strict=True):
            survivor, kind = duty.slot.survivor, duty.slot.kind.name
            name = survivor.name if survivor else _take_name(kind, taken)
            if survivor and abs(cpu_ghz - survivor.cpu_ghz) < 1e-12:
                cpu_ghz = survivor.cpu_ghz
            apps[s] = App(name, kind, server.site, cpu_ghz)
            fraction = admitted_rps(duty, cpu_ghz) / duty.offered_rps if duty.offered_rps else 1
            for load in (situation.loads[i] for i in layout.members[s] if fraction):
                served[load.ap, kind] = name, load.rps * fraction
    return [apps[s] for s in sorted(apps)], served


def _take_name(kind: str, taken: set[str]) -> str:
    name = next(name for number in count(1) if (name := f"{kind}-{number}") not in taken)
    taken.add(name)
    return name


def _as_plan(
    scenario: Scenario, situation: Situation, apps: list[App], served: Served, proved: bool
) -> Plan:
    assignments = []
    for (ap, kind), offered_rps in scenario.demand_rps.items():
        app, rps = served.get((ap, kind), (None, 0.0))
        assignments.append(Assignment(ap, kind, app, offered_rps, rps, None))
    cost = sum((scenario.server_cost(s.site, s.model) for s in situation.servers), 0.0)
    total_rps = sum(load.admitted_rps for load in assignments)
    return Plan(
        method="replan",
        status="optimal" if proved else "feasible",
        cost=round(cost, 9),
        lower_bound=None,
        admitted_fraction=admitted_fraction(scenario, total_rps),
        solve_seconds=0.0,
        servers=tuple(situation.servers),
        apps=tuple(apps),
        assignments=tuple(assignments),
        notes=_notes(situation, assignments),
    )


def _notes(situation: Situation, assignments: list[Assignment]) -> tuple[str, ...]:
    if not situation.servers:
        return ("No server stands, so all load is turned away.",)
    far, crowded = [], []
    for load, assignment in zip(situation.loads, assignments, strict=True):
        if load.rps and not load.spare_rps:
            far.append(f"{load.type} from {load.ap}")
        elif assignment.admitted_rps < load.rps:
            crowded.append(f"{load.type} from {load.ap}")
    reasons = [
        ("No server that stands can answer in time", far),
        ("Turned away in part or whole for want of room", crowded),
    ]
    return tuple(f"{reason}: {listing(loads, ', ')}." for reason, loads in reasons if loads)
