"""A plan from the declared delays. It sizes the dilation, and is never deployed."""

from contextlib import suppress

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import App, Assignment, Plan, make_plan
from rpwa_plugin.scenario import Scenario

_TIME_LIMIT_S = 1.0


def sketch(scenario: Scenario, method: str) -> Plan:
    with suppress(NoPlanError):
        quick = "rpwa-d" if method == "rpwa-d" else "delay-aware"
        if (plan := make_plan(scenario, quick, time_limit_s=_TIME_LIMIT_S)).apps:
            return plan
    site, types = scenario.access_points[0], scenario.types
    apps = tuple(App(name, name, site, kind.max_cpu_ghz) for name, kind in types.items())
    loads = tuple(
        Assignment(ap, name, name, rps, rps, types[name].deadline_ms)
        for (ap, name), rps in scenario.demand_rps.items()
    )
    return Plan("sketch", "feasible", 0.0, None, 1.0, 0.0, (), apps, loads)
