"""A plan's loads as streams through the queues of its apps and of its busy links."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from math import floor, inf

import networkx as nx
import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.plan import App, Plan, Share, by_share, shares_by_load
from rpwa_plugin.planning.queueing import relaxation
from rpwa_plugin.queueing.trips import Hop, Trip, idle_ms, round_trip
from rpwa_plugin.scenario.model import AppType, Scenario
from rpwa_plugin.simulation.queues import Jobs, Stop, Stream

_NEGLIGIBLE_WAIT = 1e-4  # on a link, as a share of the shortest deadline that crosses it
_BURST = 100  # requests that a trace may send at once


@dataclass(frozen=True, eq=False)
class Flow:
    """A load, or a share of one, that has an app and a route to it."""

    ap: str
    kind: AppType
    app: App
    offered_rps: float  # of the whole load
    admitted_rps: float
    there: Trip
    back: Trip
    waits_ms: tuple[float, ...] = ()  # drawn from for each request; they hold up no other
    is_share: bool = False

    @property
    def load(self) -> Share:
        return (self.ap, self.kind.name, self.app.name)[: 2 + self.is_share]

    @property
    def survival(self) -> float:
        """The share of its admitted requests that are answered."""
        return self.there.survival * self.back.survival

    @cached_property
    def is_traced(self) -> bool:
        return bool(self.kind.trace and self.ap in self.kind.trace.rows)

    @property
    def is_poisson(self) -> bool:
        return self.kind.arrivals != "periodic" and not self.is_traced


def flows_of(
    scenario: Scenario,
    plan: Plan,
    paths: Mapping[Share, Sequence[int]],
    ways_back: Mapping[Share, Sequence[int]] | None = None,
) -> list[Flow]:
    """`paths` has the links that each load crosses, from its access point on.

    Without `ways_back`, replies retrace them.
    """
    apps, shares, flows = {app.name: app for app in plan.apps}, shares_by_load(plan), []
    for key, x in by_share(plan).items():
        if x.app and x.admitted_rps > 0 and (path := paths.get(key)) is not None:
            kind, own = scenario.types[x.type], shares[x.ap, x.type]
            back = (ways_back or {}).get(key)
            trips = round_trip(scenario.topology.links, path, x.ap, kind.messages, back)
            rates = sum(share.offered_rps for share in own), x.admitted_rps
            flows.append(Flow(x.ap, kind, apps[x.app], *rates, *trips, is_share=len(own) > 1))
    return flows


def least_delay_paths(scenario: Scenario, plan: Plan) -> dict[Share, list[int]]:
    """For `flows_of`, where no controller has chosen routes."""
    graph = nx.empty_graph(scenario.topology.switches)
    slowest_first = sorted(
        enumerate(scenario.topology.links), key=lambda x: (-x[1].delay_ms, -x[0])
    )
    graph.add_edges_from((k.a, k.b, {"weight": k.delay_ms, "link": n}) for n, k in slowest_first)
    sites = {app.name: app.site for app in plan.apps}
    trees = {site: nx.single_source_dijkstra_path(graph, site) for site in set(sites.values())}
    return {
        key: [graph.edges[step]["link"] for step in pairwise(path[::-1])]
        for key, x in by_share(plan).items()
        if x.app and (path := trees[sites[x.app]].get(x.ap))
    }


@dataclass
class Usage:
    """What a queue is asked for."""

    jobs_per_ms: float = 0.0
    utilisation: float = 0.0  # of each worker
    variability: float = 0.0  # of its gaps and services: 1 in M/M/1, 0 in D/D/1
    workers: int = 1

    def add(self, rps: float, service_ms: float, variability: float) -> None:
        self.jobs_per_ms += rps / 1e3
        self.utilisation += rps / 1e3 * service_ms / self.workers
        self.variability = max(self.variability, variability)

    @property
    def service_ms(self) -> float:
        return self.utilisation * self.workers / self.jobs_per_ms

    @property
    def relaxation_ms(self) -> float:
        """About how long it takes to forget its state."""
        services = self.variability * max(relaxation(self.utilisation) / self.workers, 1)
        return max(self.service_ms * services, 1 / self.jobs_per_ms)


def link_usage(flows: Sequence[Flow]) -> dict[Hop, Usage]:
    """For each direction of a link that has a bandwidth."""
    usage: dict[Hop, Usage] = defaultdict(Usage)
    for flow in flows:
        for trip in (flow.there, flow.back):
            for hop in trip.hops:
                if sending_ms := hop.link.sending_ms(trip.message.frame_bytes):
                    usage[hop].add(flow.admitted_rps, trip.message.frames * sending_ms, 1.0)
    return usage


def queue_usage(flows: Sequence[Flow], slowness: Mapping[str, float]) -> dict[Hashable, Usage]:
    """For each app by its name, and each hop on which the waiting matters."""
    links, usage = link_usage(flows), dict[Hashable, Usage]()
    for flow in flows:
        kind, name = flow.kind, flow.app.name
        cycles = slowness.get(name, 1.0) * kind.cycles_per_request
        computing_ms = kind.computing_ms(cycles, flow.app.cpu_ghz)
        service_ms = computing_ms + kind.blocked_ms
        of_services = kind.size_variability * (computing_ms / service_ms) ** 2
        variability = ((kind.arrivals != "periodic") + of_services) / 2
        # Thinned at random, by admission or by loss, periodic arrivals are periodic no more.
        served_rps = flow.admitted_rps * flow.there.survival
        variability += (kind.arrivals == "periodic") * (1 - served_rps / flow.offered_rps) / 2
        app = usage.setdefault(name, Usage(workers=kind.workers))
        app.add(max(served_rps, 1e-9 * flow.admitted_rps), service_ms, variability)
        for hop in (*flow.there.hops, *flow.back.hops):
            if used := links.get(hop):
                ahead = used.utilisation / (1 - used.utilisation) if used.utilisation < 1 else inf
                wait_ms = used.service_ms * (ahead + _BURST * flow.is_traced)
                if wait_ms > _NEGLIGIBLE_WAIT * kind.deadline_ms:
                    usage[hop] = used
    return usage


def queues_of(flow: Flow, usage: Mapping[Hashable, Usage]) -> list[Hashable]:
    """Those that it passes, in order."""
    return [q for q in (*flow.there.hops, flow.app.name, *flow.back.hops) if q in usage]


def is_plain(flow: Flow, usage: Mapping[Hashable, Usage]) -> bool:
    """Poisson, with a fixed time on the network. All such loads of an app wait alike."""
    hops = (*flow.there.hops, *flow.back.hops)
    varies = flow.waits_ms or any(hop in usage or hop.link.jitter_ms for hop in hops)
    return flow.is_poisson and not varies


def pooled_stream(flows: Sequence[Flow], slowness: float, draw: np.random.Generator) -> Stream:
    """The plain loads of one app. Its latencies leave out the network."""
    rps = sum(flow.admitted_rps * flow.there.survival for flow in flows)
    stop = _app_stop(flows[0], slowness, lambda jobs: jobs)
    return Stream(partial(_Requests(flows[0], 0, draw).poisson, rps), [stop], lambda jobs: jobs)


def own_stream(
    flow: Flow,
    usage: Mapping[Hashable, Usage],
    slowness: float,
    seed: int,
    draw: np.random.Generator,
) -> Stream:
    """One load, with its network. Of an overloaded one, only what its bottleneck lets through."""
    busiest = max(usage[queue].utilisation for queue in queues_of(flow, usage))
    share = flow.admitted_rps / flow.offered_rps * (0.99 / busiest if busiest >= 1 else 1.0)
    requests = _Requests(flow, seed, draw)
    *there, arrive = _legs(flow.there, usage, draw)
    *back, home = _legs(flow.back, usage, draw)

    def reach_app(jobs: Jobs) -> Jobs:
        jobs = arrive(jobs)
        return jobs.only(_chance(jobs, 0) < flow.there.survival)

    def link_stops(trip: Trip, legs: Sequence[Callable[[Jobs], Jobs]]) -> Iterator[Stop]:
        for hop, leg in zip((h for h in trip.hops if h in usage), legs, strict=True):
            ms = hop.link.sending_ms(trip.message.frame_bytes)
            yield Stop(hop, leg, partial(_same_for_all, ms))

    app = _app_stop(flow, slowness, reach_app if flow.there.survival < 1 else arrive)
    stops = [*link_stops(flow.there, there), app, *link_stops(flow.back, back)]
    waits_ms = np.array(flow.waits_ms)

    def wait_and_go_home(jobs: Jobs) -> Jobs:
        jobs = home(jobs)
        which = (_chance(jobs, 1) * len(waits_ms)).astype(int)
        return jobs._replace(at_ms=jobs.at_ms + waits_ms[which])

    way_home = wait_and_go_home if flow.waits_ms else home
    return Stream(partial(requests.admitted, share), stops, way_home)


def _same_for_all(ms: float, jobs: Jobs) -> Floats:
    return np.full(len(jobs.at_ms), ms)


def _app_stop(flow: Flow, slowness: float, way_there: Callable[[Jobs], Jobs]) -> Stop:
    """`slowness` scales the computing, and not the waiting."""
    kind = flow.kind
    ms_a_cycle = kind.computing_ms(slowness, flow.app.cpu_ghz)

    def held_ms(jobs: Jobs) -> Floats:
        return jobs.cycles * ms_a_cycle + kind.blocked_ms

    return Stop(flow.app.name, way_there, held_ms, kind.workers, kind.waiting_ms - kind.blocked_ms)


def _chance(jobs: Jobs, salt: int) -> Floats:
    """Uniform in [0, 1), by a hash of the request, so that it is the same in every pass."""
    bits = jobs.sent_ms.view(np.uint64) + np.uint64(salt)
    for _ in range(2):
        bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    return (bits >> np.uint64(11)) / 2.0**53


def _legs(
    trip: Trip, usage: Mapping[Hashable, Usage], draw: np.random.Generator
) -> list[Callable[[Jobs], Jobs]]:
    """The way to each link that queues, and then to the trip's end.

    The jitter, and the sending on all other links, is added to a whole message at the end.
    """
    frames, delays_ms, salt = trip.message.frames, [0.0], int(draw.integers(1, 2**62))
    for hop in trip.hops:
        delays_ms += [0.0] * (hop in usage)
        delays_ms[-1] += hop.link.delay_ms
    bare = tuple(
        replace(h.link, jitter_ms=0, bandwidth_mbps=h.link.bandwidth_mbps if h in usage else None)
        for h in trip.hops
    )
    rest_ms = delays_ms.pop() + trip.idle_ms() - idle_ms(bare, trip.message)

    def to_link(place: int, jobs: Jobs) -> Jobs:
        if place == 0 and frames > 1:
            jobs = Jobs(*(np.repeat(column, frames) for column in jobs))
            jobs.sent_ms.reshape(-1, frames)[:, :-1] = np.nan
        return jobs._replace(at_ms=jobs.at_ms + delays_ms[place])

    def to_end(jobs: Jobs) -> Jobs:
        if delays_ms and frames > 1:
            jobs = jobs.only(~np.isnan(jobs.sent_ms))
        which = (_chance(jobs, salt) * len(rest_ms)).astype(int) if len(rest_ms) > 1 else 0
        return jobs._replace(at_ms=jobs.at_ms + rest_ms[which])

    return [*(partial(to_link, place) for place in range(len(delays_ms))), to_end]


class _Requests:
    """A load's arrivals and sizes, as the load source would draw them."""

    def __init__(self, flow: Flow, seed: int, draw: np.random.Generator) -> None:
        self._flow, self._draw, self._now_ms = flow, draw, 0.0
        kind, gap_ms = flow.kind, 1e3 / flow.offered_rps
        self._listed = np.array(kind.listed_cycles)
        # Arrivals that are not Poisson repeat: these times, again after each period.
        self._times_ms, self._period_ms = np.array([gap_ms * kind.phase(flow.ap, seed)]), gap_ms
        self._cycles = np.empty(0)
        if flow.is_traced and (trace := kind.trace):
            rows, stretch = trace.rows[flow.ap], trace.rate_rps(flow.ap) / flow.offered_rps
            self._times_ms = stretch * np.array([trace.times_ms[row] for row in rows])
            self._period_ms = stretch * trace.period_ms
            self._cycles = self._listed[list(rows)] if trace.cycles else self._cycles
        self._count = 0

    def poisson(self, rps: float, to_ms: float) -> Jobs:
        span_ms = to_ms - self._now_ms
        count = self._draw.poisson(rps * span_ms / 1e3)
        at_ms = np.cumsum(self._draw.standard_exponential(count + 1))
        at_ms = at_ms[:-1] * (span_ms / at_ms[-1]) + self._now_ms
        self._now_ms = to_ms
        return Jobs(at_ms, at_ms, self._sizes(count))

    def admitted(self, share: float, to_ms: float) -> Jobs:
        if self._flow.is_poisson:
            return self.poisson(share * self._flow.offered_rps, to_ms)
        times_ms, first = self._times_ms, self._count
        rounds = max(floor((to_ms - times_ms[0]) / self._period_ms), 0)
        within = int(np.searchsorted(times_ms, to_ms - rounds * self._period_ms))
        self._count = max(rounds * len(times_ms) + within, first)
        turn, row = np.divmod(np.arange(first, self._count), len(times_ms))
        at_ms = turn * self._period_ms + times_ms[row]
        jobs = Jobs(at_ms, at_ms, self._cycles[row] if len(self._cycles) else self._sizes(len(row)))
        return jobs if share >= 1 else jobs.only(self._draw.random(len(row)) < share)

    def _sizes(self, count: int) -> Floats:
        kind = self._flow.kind
        if len(self._listed):
            return self._draw.choice(self._listed, count)
        if kind.sizes == "constant":
            return np.full(count, kind.cycles_per_request)
        return self._draw.exponential(kind.cycles_per_request, count)
