"""The M/M/1 model of an app, in the two directions that planning needs."""

from collections import defaultdict
from dataclasses import replace
from math import inf, isclose

import numpy as np

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.delays import Floats, resolve_delays
from rpwa_plugin.planning.plan import Assignment, Plan, Served, with_loads
from rpwa_plugin.scenario.model import AppType, Scenario


def spare_needed_rps(kind: AppType, delay_ms: Floats | float) -> Floats:
    """How far an app's service rate must exceed its load, to answer in time from this far.

    μ − Λ ≥ tail / (δ − 2h). It is inf where the round trip alone takes the whole deadline.
    """
    queue_ms = np.maximum(kind.deadline_ms - 2 * np.asarray(delay_ms), 0.0)
    with np.errstate(divide="ignore"):
        return 1e3 * kind.tail_factor / queue_ms


def app_loads_rps(plan: Plan) -> dict[str | None, float]:
    """The admitted rate by app's name."""
    loads: dict[str | None, float] = defaultdict(float)
    for assignment in plan.assignments:
        loads[assignment.app] += assignment.admitted_rps
    return loads


def repredict(scenario: Scenario, plan: Plan, delays: Floats | None) -> Plan:
    """The same plan with `predicted_ms` for these delays: 2h + tail / (μ − Λ).

    It is inf for an app that cannot keep up. The plan's names must be the scenario's, which
    `verify_plan` checks.
    """
    delays_ms = resolve_delays(scenario, delays)
    index = {name: i for i, name in enumerate(scenario.places)}
    apps = {app.name: app for app in plan.apps}
    loads_rps = app_loads_rps(plan)

    def predicted_ms(load: Assignment) -> float | None:
        if load.app is None:
            return None
        app = apps[load.app]
        delay_ms = float(delays_ms[index[load.ap], index[app.site]])
        kind = scenario.types[app.type]
        spare_rps = kind.service_rps(app.cpu_ghz) - loads_rps[app.name]
        return round(2 * delay_ms + 1e3 * kind.tail_factor / spare_rps, 9) if spare_rps > 0 else inf

    assignments = (replace(load, predicted_ms=predicted_ms(load)) for load in plan.assignments)
    return replace(plan, assignments=tuple(assignments))


def with_headroom(scenario: Scenario, percent: float) -> Scenario:
    """The scenario with this much more of every load. `under_demand` takes its plan back."""
    if not 0 <= percent < inf:
        raise InputError(f"The headroom is {percent}. Give 0 or more.")
    demand_rps = {load: rps * (1 + percent / 100) for load, rps in scenario.demand_rps.items()}
    return replace(scenario, demand_rps=demand_rps)


def under_demand(scenario: Scenario, plan: Plan, delays: Floats | None) -> Plan:
    """Each load keeps its app and its admitted share. One that the plan lacks is turned away."""
    served: Served = {}
    for old in plan.assignments:
        if old.app is not None and (rps := scenario.demand_rps.get((old.ap, old.type))) is not None:
            whole = isclose(old.admitted_rps, old.offered_rps) or old.offered_rps == 0
            admitted_rps = rps if whole else old.admitted_rps * (rps / old.offered_rps)
            served[old.ap, old.type] = old.app, admitted_rps
    return repredict(scenario, with_loads(scenario, plan, served), delays)
