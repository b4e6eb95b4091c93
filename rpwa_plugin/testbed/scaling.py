"""Fitting the model onto this machine: the time dilation, and the CPU that stands for a GHz."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from math import floor, inf, isfinite, log10
from typing import Any

import networkx as nx

from rpwa_plugin.clock import Clock, Limit
from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import App, Assignment, Plan, make_plan
from rpwa_plugin.planning.options import chosen_method
from rpwa_plugin.planning.queueing import Queue
from rpwa_plugin.scenario import Scenario
from rpwa_plugin.scenario.events import states
from rpwa_plugin.testbed.cgroups import LEAST_CORES, shortest_period_s
from rpwa_plugin.testbed.machine import core_ghz, usable_cores
from rpwa_plugin.testbed.probes import Overhead
from rpwa_plugin.workload.apps import kind_of

_APPS_SHARE = 0.5  # of the machine, for all apps together; the rest moves packets
_MOST_CORES_AN_APP = 0.25
_AIM, _TOLERABLE = 0.005, 0.015  # overhead as a share of the predicted latency
_PATIENCE_S = 40.0  # of load; past this, accuracy is traded for time down to _TOLERABLE
_PERIODS_A_REQUEST = 5
_FORWARDING_SHARE = 0.35  # of the machine, up to two cores: one process delays all frames
_A_FURTHER_FRAME = 0.25  # of a hop's cost, most of which is for waking the processes
_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
_DRAFT_TIME_LIMIT_S = 1.0
_GROWTH = 1.5  # a new plan's CPU over its load's: for the deadline, a safe estimate and slack


def cores_per_ghz(scenario: Scenario, plan: Plan, clock: Clock) -> dict[str, float]:
    """For each type. A program's cycles are real ones; the built-in app's work scales to fit."""
    total, largest = _most_ghz(scenario, plan, list(scenario.types))
    built_in = min(_APPS_SHARE * usable_cores() / (total or 1), _MOST_CORES_AN_APP / (largest or 1))
    return {
        name: clock.wall_rate(1 / core_ghz()) if kind_of(app_type).does_real_work else built_in
        for name, app_type in scenario.types.items()
    }


def _most_ghz(scenario: Scenario, plan: Plan, types: Sequence[str]) -> tuple[float, float]:
    """Of the apps of these types together, and of the largest, in any plan that a run may reach."""
    apps = plan.apps, *(layout.apps for layout in plan.failover.values())
    layouts = [[app.cpu_ghz for app in each if app.type in types] or [0.0] for each in apps]
    total, largest = max(map(sum, layouts)), max(map(max, layouts))
    servers_ghz = sum(server.cpu_ghz for server in plan.servers) or inf
    for state in states(scenario)[1:]:
        needed_ghz = dict.fromkeys(types, 0.0)
        for (_, name), rps in state.demand_rps.items():
            if name in needed_ghz:
                needed_ghz[name] += _GROWTH * rps * scenario.types[name].cycles_per_request / 1e9
        total = max(total, min(sum(needed_ghz.values()), servers_ghz))
        largest = max([largest, *(min(x, _limit_ghz(scenario, k)) for k, x in needed_ghz.items())])
    return total, largest


def _limit_ghz(scenario: Scenario, name: str) -> float:
    """No app of this type can be larger."""
    server_ghz = max((model.cpu_ghz for model in scenario.servers.values()), default=inf)
    return min(scenario.types[name].max_cpu_ghz, server_ghz)


def quota_limits(scenario: Scenario, plan: Plan) -> Iterator[Limit]:
    """A real program's quota shrinks with the dilation, and the kernel has a least one."""
    for app in _programs(scenario, plan):
        reason = f"{app.name} ({app.cpu_ghz:.3g} GHz) needs less than the least CPU quota"
        yield Limit(app.cpu_ghz / core_ghz() / LEAST_CORES, reason)


def _programs(scenario: Scenario, plan: Plan) -> list[App]:
    return [app for app in plan.apps if kind_of(scenario.types[app.type]).does_real_work]


def draft_plan(scenario: Scenario, method: str, **options: Any) -> Plan:
    """A quick plan from the declared delays, to choose the dilation for. It is never deployed.

    The real plan can't serve: it needs measured delays, and links are dilated before that.
    """
    with suppress(NoPlanError):
        quick = "rpwa-d" if chosen_method(method, options, scenario) == "rpwa-d" else "delay-aware"
        options["solver"] = None
        if (plan := make_plan(scenario, quick, time_limit_s=_DRAFT_TIME_LIMIT_S, **options)).apps:
            return plan
    site, types = scenario.sites[0], scenario.types
    apps = tuple(App(name, name, site, kind.max_cpu_ghz) for name, kind in types.items())
    loads = tuple(
        Assignment(ap, name, name, rps, rps, types[name].deadline_ms)
        for (ap, name), rps in scenario.demand_rps.items()
    )
    return Plan("draft", "feasible", 0.0, None, 1.0, 0.0, (), apps, loads)


def choose_dilation(
    scenario: Scenario,
    plan: Plan,
    overhead: Overhead,
    load_s: float,
    link_limits: Iterable[Limit],
    later: Sequence[Plan] = (),
) -> tuple[float, str]:
    """The least dilation that is accurate for `load_s` model seconds of this plan, and why.

    `later` are plans like those that the scenario's events may lead to.
    """
    plans = plan, *later
    share, busy_cores = map(
        max, zip(*(_overhead(scenario, p, overhead) for p in plans), strict=True)
    )
    affordable = max(_PATIENCE_S / load_s, share / _TOLERABLE)
    for_apps = (need(scenario, each) for need in (_for_programs, _for_quotas) for each in plans)
    factor, reason = max(
        (1.0, "as this machine is fast enough"),
        (min(share / _AIM, affordable), "for the overhead of forwarding"),
        (
            busy_cores / _FORWARDING_SHARE / min(usable_cores(), 2),
            "for the CPU that forwarding needs",
        ),
        (max(for_apps), "for the CPU that the apps need"),
    )
    decade = 10 ** floor(log10(factor))
    factor = next(step * decade for step in _STEPS if step * decade >= factor)
    quotas = (limit for each in plans for limit in quota_limits(scenario, each))
    limit = min([*link_limits, *quotas], default=Limit(inf, ""))
    if factor > 0.9 * limit.dilation:  # the plan that is deployed may have a slightly smaller app
        return max(floor(0.9 * limit.dilation), 1), f"as at more, {limit.reason}"
    return factor, reason


def _overhead(scenario: Scenario, plan: Plan, overhead: Overhead) -> tuple[float, float]:
    """Without dilation: the worst type's overhead as a share of its latency, and the cores used."""
    graph = nx.MultiGraph()
    graph.add_nodes_from(scenario.topology.switches)
    graph.add_weighted_edges_from((k.a, k.b, k.delay_ms) for k in scenario.topology.links)
    sites = {app.name: app.site for app in plan.apps}
    paths = {site: nx.single_source_dijkstra_path(graph, site) for site in set(sites.values())}
    extra: dict[str, float] = defaultdict(float)
    latency: dict[str, float] = defaultdict(float)
    busy_cores = 0.0
    for load in plan.assignments:
        there, back = (message.frames for message in scenario.types[load.type].messages)
        hosts_s = kind_of(scenario.types[load.type]).hosts_s  # which probes don't see
        busy_cores += load.offered_rps * (there * overhead.edge_s + hosts_s)
        if load.app and load.predicted_ms and isfinite(load.predicted_ms) and load.admitted_rps:
            hops = len(paths[sites[load.app]].get(load.ap, [load.ap])) - 1
            way_s = overhead.edge_s + 2 * hops * overhead.hop_s
            way_s += (there + back - 2) * (hops + 1) * overhead.hop_s * _A_FURTHER_FRAME
            busy_cores += load.admitted_rps * way_s
            extra[load.type] += load.admitted_rps * (way_s + overhead.edge_s + hosts_s)
            mean_s = (
                load.predicted_ms / 1e3 / max(Queue.of(scenario.types[load.type]).tail_factor, 1)
            )
            latency[load.type] += load.admitted_rps * mean_s
    return max((extra[kind] / latency[kind] for kind in extra), default=0.0), busy_cores


def _for_programs(scenario: Scenario, plan: Plan) -> float:
    """Their cycles are real, and one gets one core. After an event it may take all that it can."""
    types = [name for name, kind in scenario.types.items() if kind_of(kind).does_real_work]
    total, largest = _most_ghz(scenario, plan, types)
    limits = [_limit_ghz(scenario, name) for name in types if scenario.events]
    return max(total / (_APPS_SHARE * usable_cores()), largest, *limits) / core_ghz()


def _for_quotas(scenario: Scenario, plan: Plan) -> float:
    """A quota acts like a slow processor only over several of its periods."""
    per_ghz, programs = cores_per_ghz(scenario, plan, Clock(1)), _programs(scenario, plan)
    factors = [
        _PERIODS_A_REQUEST
        * shortest_period_s(app.cpu_ghz * per_ghz[app.type])
        * scenario.types[app.type].service_rps(app.cpu_ghz)
        for app in plan.apps
        if app not in programs
    ]
    return max(factors, default=0.0)
