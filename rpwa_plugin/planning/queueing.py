"""The M/M/1 model of an app, in the two directions that planning needs."""

from collections import defaultdict
from dataclasses import replace
from math import inf, isclose

import numpy as np

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.delays import Floats, resolve_delays
from rpwa_plugin.planning.plan import Assignment, Plan
from rpwa_plugin.scenario.model import AppType, Scenario


def spare_needed_rps(kind: AppType, delay_ms: Floats | float) -> Floats:
    """How far an app's service rate must exceed its load, to answer in time from this far.

    μ − Λ ≥ tail / (δ − 2h). It is inf where the round trip alone takes the whole deadline.
    """
    queue_ms = np.maximum(kind.deadline_ms - 2 * np.asarray(delay_ms), 0.0)
    with np.errstate(divide="ignore"):
        return 1e3 * kind.tail_factor / queue_ms


def response_ms(kind: AppType, cpu_ghz: float, load_rps: float, delay_ms: float) -> float:
    """2h + tail / (μ − Λ): the time that the deadline is on. It is inf if the queue is unstable."""
    spare_rps = kind.service_rps(cpu_ghz) - load_rps
    return 2 * delay_ms + 1e3 * kind.tail_factor / spare_rps if spare_rps > 0 else inf


def app_loads_rps(plan: Plan) -> dict[str | None, float]:
    loads: dict[str | None, float] = defaultdict(float)
    for assignment in plan.assignments:
        loads[assignment.app] += assignment.admitted_rps
    return loads


def repredict(scenario: Scenario, plan: Plan, delays: Floats | None) -> Plan:
    """The same plan with `predicted_ms` for these delays: inf for an app that cannot keep up.

    The plan's names must be the scenario's, which `verify_plan` checks.
    """
    delays_ms = resolve_delays(scenario, delays)
    index = {ap: i for i, ap in enumerate(scenario.access_points)}
    apps = {app.name: app for app in plan.apps}
    loads_rps = app_loads_rps(plan)

    def predicted_ms(load: Assignment) -> float | None:
        if load.app is None:
            return None
        app = apps[load.app]
        delay_ms = float(delays_ms[index[load.ap], index[app.site]])
        kind = scenario.types[app.type]
        return round(response_ms(kind, app.cpu_ghz, loads_rps[app.name], delay_ms), 9)

    assignments = (replace(load, predicted_ms=predicted_ms(load)) for load in plan.assignments)
    return replace(plan, assignments=tuple(assignments))


def admitted_fraction(scenario: Scenario, admitted_rps: float) -> float:
    offered_rps = sum(scenario.demand_rps.values())
    return 1.0 if isclose(admitted_rps, offered_rps) else admitted_rps / (offered_rps or 1)


def with_headroom(scenario: Scenario, percent: float) -> Scenario:
    """The scenario with this much more of every load. `under_demand` takes its plan back."""
    if not 0 <= percent < inf:
        raise InputError(f"The headroom is {percent}. Give 0 or more.")
    demand_rps = {load: rps * (1 + percent / 100) for load, rps in scenario.demand_rps.items()}
    return replace(scenario, demand_rps=demand_rps)


def under_demand(scenario: Scenario, plan: Plan, delays: Floats) -> Plan:
    """Each load keeps its app and its admitted share. One that the plan lacks is turned away."""
    planned = {(load.ap, load.type): load for load in plan.assignments if load.app is not None}
    loads = []
    for (ap, kind), offered_rps in scenario.demand_rps.items():
        load = Assignment(ap, kind, None, offered_rps, 0.0, None)
        if old := planned.get((ap, kind)):
            whole = isclose(old.admitted_rps, old.offered_rps) or old.offered_rps == 0
            admitted_rps = (
                offered_rps if whole else old.admitted_rps * (offered_rps / old.offered_rps)
            )
            load = replace(load, app=old.app, admitted_rps=admitted_rps)
        loads.append(load)
    fraction = admitted_fraction(scenario, sum(load.admitted_rps for load in loads))
    rescaled = replace(plan, assignments=tuple(loads), admitted_fraction=fraction)
    return repredict(scenario, rescaled, delays)
