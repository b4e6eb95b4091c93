"""What a plan's rules make of another demand than it was made for."""

from dataclasses import replace

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.plan import Assignment, Plan
from rpwa_plugin.planning.queueing import repredict
from rpwa_plugin.planning.verify import admitted_fraction
from rpwa_plugin.scenario.model import Scenario


def under_demand(scenario: Scenario, plan: Plan, delays: Floats) -> Plan:
    """Each load keeps its app and its admitted share. One that the plan lacks is turned away."""
    planned = {(load.ap, load.type): load for load in plan.assignments if load.app}
    loads = []
    for (ap, kind), offered_rps in scenario.demand_rps.items():
        load = Assignment(ap, kind, None, offered_rps, 0.0, None)
        if old := planned.get((ap, kind)):
            admitted_rps = old.admitted_rps * (offered_rps / old.offered_rps)
            load = replace(load, app=old.app, admitted_rps=admitted_rps)
        loads.append(load)
    fraction = admitted_fraction(scenario, sum(load.admitted_rps for load in loads))
    carried = replace(plan, assignments=tuple(loads), admitted_fraction=fraction)
    return repredict(scenario, carried, delays)
