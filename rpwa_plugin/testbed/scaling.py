"""Fitting the model onto this machine: the time dilation, and the CPU that stands for a GHz."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from math import floor, inf, isfinite, log10
from typing import Any

import networkx as nx

from rpwa_plugin.clock import Clock, Limit
from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import App, Assignment, Plan, make_plan
from rpwa_plugin.scenario import Scenario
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


def cores_per_ghz(scenario: Scenario, plan: Plan, clock: Clock) -> dict[str, float]:
    """For each type. A program's cycles are real ones; the built-in app's work scales to fit."""
    apps = plan.apps, *(layout.apps for layout in plan.failover.values())
    layouts = [[app.cpu_ghz for app in each] or [1.0] for each in apps]
    total, largest = max(map(sum, layouts)), max(map(max, layouts))
    built_in = min(_APPS_SHARE * usable_cores() / total, _MOST_CORES_AN_APP / largest)
    return {
        name: clock.wall_rate(1 / core_ghz()) if kind_of(app_type).does_real_work else built_in
        for name, app_type in scenario.types.items()
    }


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
        quick = "rpwa-d" if method == "rpwa-d" else "delay-aware"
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
    scenario: Scenario, plan: Plan, overhead: Overhead, load_s: float, link_limits: Iterable[Limit]
) -> tuple[float, str]:
    """The least dilation that is accurate for `load_s` model seconds of this plan, and why."""
    share, busy_cores = _overhead(scenario, plan, overhead)
    affordable = max(_PATIENCE_S / load_s, share / _TOLERABLE)
    program_cores = [app.cpu_ghz / core_ghz() for app in _programs(scenario, plan)]
    for_apps = (sum(program_cores) / (_APPS_SHARE * usable_cores()), *program_cores)
    factor, reason = max(
        (1.0, "as this machine is fast enough"),
        (min(share / _AIM, affordable), "for the overhead of forwarding"),
        (
            busy_cores / _FORWARDING_SHARE / min(usable_cores(), 2),
            "for the CPU that forwarding needs",
        ),
        (max(*for_apps, _for_quotas(scenario, plan)), "for the CPU that the apps need"),
    )
    decade = 10 ** floor(log10(factor))
    factor = next(step * decade for step in _STEPS if step * decade >= factor)
    limit = min([*link_limits, *quota_limits(scenario, plan)], default=Limit(inf, ""))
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
            mean_s = load.predicted_ms / 1e3 / max(scenario.types[load.type].tail_factor, 1)
            latency[load.type] += load.admitted_rps * mean_s
    return max((extra[kind] / latency[kind] for kind in extra), default=0.0), busy_cores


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
