"""Choosing the time dilation: the least slow-down at which this machine is accurate."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from math import floor, inf, isfinite, log10
from typing import NamedTuple

import networkx as nx

from rpwa_plugin.errors import TestbedError
from rpwa_plugin.planning.plan import App, Plan
from rpwa_plugin.scenario import LinkDelay, Scenario
from rpwa_plugin.testbed import shaping
from rpwa_plugin.testbed.cgroups import LEAST_CORES, shortest_period_s
from rpwa_plugin.testbed.cpu_scale import APPS_SHARE, built_in_cores_per_ghz
from rpwa_plugin.testbed.probes import Overhead

_AIM, _TOLERABLE = 0.005, 0.015  # overhead as a share of the predicted latency
_PATIENCE_S = 40.0  # of load; past this, accuracy is traded for time down to _TOLERABLE
_PERIODS_A_REQUEST = 5
_FORWARDING_CORES = 0.25
_HOSTS_S = 1e-3  # a request's cost in the client and the app, which probes don't see
_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)


class Dilation(NamedTuple):
    factor: float
    reason: str


def kernel_limit(scenario: Scenario, apps: Iterable[App], netem: bool, core_ghz: float) -> Dilation:
    """The greatest dilation at which the kernel can still make these links and these apps."""
    limits = [Dilation(inf, ""), *(_netem_limits(scenario) if netem else ())]
    for app in apps:
        if scenario.types[app.type].service:
            reason = f"{app.name} ({app.cpu_ghz:.3g} GHz) needs less than the least CPU quota"
            limits.append(Dilation(app.cpu_ghz / core_ghz / LEAST_CORES, reason))
    return min(limits)


def _netem_limits(scenario: Scenario) -> Iterator[Dilation]:
    links = scenario.topology.links
    later = [event.change for event in scenario.events if isinstance(event.change, LinkDelay)]
    for link in [x for x in links if x.delay_ms] + [x for x in later if x.delay_ms]:
        reason = f"link {link.a} to {link.b} needs more than netem's longest delay"
        yield Dilation(shaping.NETEM_MOST_DELAY_S * 1e3 / link.delay_ms, reason)
    for link in links:
        if link.jitter_ms:
            reason = f"link {link.a} to {link.b} needs more than netem's largest jitter"
            yield Dilation(shaping.NETEM_MOST_JITTER_S * 1e3 / link.jitter_ms, reason)
        if link.bandwidth_mbps:
            reason = f"link {link.a} to {link.b} needs less than netem's lowest rate"
            yield Dilation(link.bandwidth_mbps * 1e6 / shaping.NETEM_LEAST_BITS_PER_S, reason)


def check_dilation(factor: float, limit: Dilation) -> None:
    if factor > limit.factor:
        cure = f"Give --dilation {floor(limit.factor)} or less."
        raise TestbedError(
            f"At dilation {factor:g}, {limit.reason}. "
            f"{cure if limit.factor >= 1 else 'Change it in the scenario.'}"
        )


def choose_dilation(
    scenario: Scenario,
    plan: Plan,
    overhead: Overhead,
    cores: float,
    core_ghz: float,
    load_s: float,
    limit: Dilation,
) -> Dilation:
    """The dilation for a plan like this one, under load for `load_s` model seconds."""
    share, busy_cores = _overhead(scenario, plan, overhead)
    affordable = max(_PATIENCE_S / load_s, share / _TOLERABLE)
    own_ghz = [app.cpu_ghz for app in plan.apps if scenario.types[app.type].service]
    factor, reason = max(
        (1.0, "as this machine is fast enough"),
        (min(share / _AIM, affordable), "for the overhead of forwarding"),
        (busy_cores / _FORWARDING_CORES, "for the CPU that forwarding needs"),
        (_for_quotas(scenario, plan, cores), "for the CPU that the apps need"),
        (sum(own_ghz) / (APPS_SHARE * cores * core_ghz), "for the CPU that the apps need"),
        (max(own_ghz, default=0.0) / core_ghz, "for the CPU that the apps need"),
    )
    decade = 10 ** floor(log10(factor))
    factor = next(s * decade for s in _STEPS if s * decade >= factor)
    if factor > 0.9 * limit.factor:  # the plan that is deployed may have a slightly smaller app
        return Dilation(max(floor(0.9 * limit.factor), 1), f"as at more, {limit.reason}")
    return Dilation(factor, reason)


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
        busy_cores += load.offered_rps * (overhead.edge_s + _HOSTS_S)
        if load.app and load.predicted_ms and isfinite(load.predicted_ms) and load.admitted_rps:
            hops = len(paths[sites[load.app]].get(load.ap, [load.ap])) - 1
            way_s = overhead.edge_s + 2 * hops * overhead.hop_s
            busy_cores += load.admitted_rps * way_s
            extra[load.type] += load.admitted_rps * (way_s + overhead.edge_s + _HOSTS_S)
            mean_s = load.predicted_ms / 1e3 / max(scenario.types[load.type].tail_factor, 1)
            latency[load.type] += load.admitted_rps * mean_s
    return max((extra[kind] / latency[kind] for kind in extra), default=0.0), busy_cores


def _for_quotas(scenario: Scenario, plan: Plan, cores: float) -> float:
    """A quota acts like a slow processor only over several of its periods."""
    per_ghz = built_in_cores_per_ghz(plan, cores)
    factors = [
        _PERIODS_A_REQUEST
        * shortest_period_s(app.cpu_ghz * per_ghz)
        * kind.service_rps(app.cpu_ghz)
        for app in plan.apps
        if not (kind := scenario.types[app.type]).service
    ]
    return max(factors, default=0.0)
