"""The M/M/1 model of an app, in the two directions that planning needs."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from math import inf, isclose

import numpy as np

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning.delays import Floats, resolve_delays
from rpwa_plugin.planning.plan import (
    Assignment,
    Failover,
    Plan,
    Served,
    scenario_for,
    shares_by_load,
    with_loads,
    without,
)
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
    scenario = scenario_for(plan, scenario) if delays is None else scenario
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

    def with_its_part(load: Assignment) -> Assignment:
        """A plan written by hand may give each share the whole load's offered rate."""
        own = shares.get((load.ap, load.type), ())
        if len(own) < 2 or not (admitted_rps := sum(share.admitted_rps for share in own)):
            return load
        offered_rps = scenario.demand_rps.get((load.ap, load.type), 0.0)
        return replace(load, offered_rps=offered_rps * (load.admitted_rps / admitted_rps))

    shares = shares_by_load(plan) if plan.split else {}
    loads = (replace(with_its_part(x), predicted_ms=predicted_ms(x)) for x in plan.assignments)
    failover = _each_failover(scenario, plan, lambda layout: repredict(scenario, layout, delays_ms))
    return replace(plan, assignments=tuple(loads), failover=failover)


def _each_failover(
    scenario: Scenario, plan: Plan, change: Callable[[Plan], Plan]
) -> dict[str, Failover]:
    layouts = {site: change(without(scenario, plan, site)) for site in plan.failover}
    return {site: Failover(layout.apps, layout.assignments) for site, layout in layouts.items()}


def with_headroom(scenario: Scenario, percent: float) -> Scenario:
    """The scenario with this much more of every load. `under_demand` takes its plan back."""
    if not 0 <= percent < inf:
        raise InputError(f"The headroom is {percent}. Give 0 or more.")
    demand_rps = {load: rps * (1 + percent / 100) for load, rps in scenario.demand_rps.items()}
    return replace(scenario, demand_rps=demand_rps)


def under_demand(scenario: Scenario, plan: Plan, delays: Floats | None) -> Plan:
    """Each load keeps its apps and their shares. One that the plan lacks is turned away."""
    served: Served = {}
    for load, own in shares_by_load(plan).items():
        if (rps := scenario.demand_rps.get(load)) is not None:
            offered_rps = sum(share.offered_rps for share in own)
            admitted_rps = sum(share.admitted_rps for share in own)
            if len(own) == 1 and (isclose(admitted_rps, offered_rps) or offered_rps == 0):
                served[load] = {share.app: rps for share in own if share.app}
            else:
                served[load] = {x.app: x.admitted_rps * (rps / offered_rps) for x in own if x.app}
    delays = resolve_delays(scenario, delays)
    failover = _each_failover(scenario, plan, lambda layout: under_demand(scenario, layout, delays))
    plan = repredict(scenario, with_loads(scenario, replace(plan, failover={}), served), delays)
    return replace(plan, failover=failover)


def mean_latency_ms(scenario: Scenario, plan: Plan) -> float | None:
    """The predicted mean over all admitted requests, also of types with a percentile's deadline."""
    apps, loads_rps = {app.name: app for app in plan.apps}, app_loads_rps(plan)
    total_ms = total_rps = 0.0
    for load in plan.assignments:
        if load.app is not None and load.admitted_rps > 0:
            kind, ms = scenario.types[load.type], load.predicted_ms
            spare_rps = kind.service_rps(apps[load.app].cpu_ghz) - loads_rps[load.app]
            if ms is None or spare_rps <= 0:
                return None
            total_ms += load.admitted_rps * (ms - 1e3 * (kind.tail_factor - 1) / spare_rps)
            total_rps += load.admitted_rps
    return total_ms / total_rps if total_rps else None
