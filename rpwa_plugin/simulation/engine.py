"""Running a simulation: which queues belong together, and for how long each group runs."""

import threading
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from math import ceil

import networkx as nx
import numpy as np

from rpwa_plugin.planning.plan import Share
from rpwa_plugin.planning.queueing import relative_variance
from rpwa_plugin.simulation.batch_means import RELAXATIONS_A_BATCH
from rpwa_plugin.simulation.batches import BATCHES, Part, Tally
from rpwa_plugin.simulation.flows import (
    Flow,
    Usage,
    is_plain,
    own_stream,
    pooled_stream,
    queue_usage,
    queues_of,
)
from rpwa_plugin.simulation.queues import QueueNetwork

_AIM = 0.02  # half the width of a mean's 95% interval, as a share of the time in its queue
_FEWEST_REQUESTS = 200_000  # in each app
_WARM_UP_BATCHES = 2
_WINDOW_JOBS, _LEAST_OF_A_STOP = 50_000, 1000  # few enough for the cache, and enough for NumPy
_MERGING = 3  # what a job costs where streams meet, beside one that has its queue to itself
_THREADS = 2


def simulate_flows(
    flows: Sequence[Flow], slowness: Mapping[str, float], seed: int, most_jobs: float
) -> dict[Share, Part | None]:
    """The latencies of each load. None for one that passes a queue that grows without end.

    An app computes `slowness` times as long as planned. The work is bounded by `most_jobs`,
    of which no group of queues gets more than a quarter.
    """
    usage, planned = queue_usage(flows, slowness), queue_usage(flows, {})
    graph, members = nx.Graph(), defaultdict(list)
    for flow in flows:
        nx.add_path(graph, queues_of(flow, usage))
    group_of = {q: n for n, queues in enumerate(nx.connected_components(graph)) for q in queues}
    for flow in flows:
        members[group_of[flow.app.name]].append(flow)
    groups = [
        _Group(own, usage, slowness, seed, number) for number, own in enumerate(members.values())
    ]
    # By the planned speeds, so that simulations that differ in speed see the same requests.
    wanted = [min(g.wanted_ms(planned) * g.cost_per_ms, most_jobs / 4) for g in groups]
    cap, left = most_jobs, most_jobs
    for count, jobs in enumerate(sorted(wanted)):  # the cheap ones first get all that they want
        cap = left / (len(wanted) - count)
        if jobs > cap:
            break
        left -= jobs
    stop = threading.Event()

    def run(group: _Group, jobs: float) -> dict[Share, Part | None]:
        return group.run(min(jobs, cap) / group.cost_per_ms, stop)

    with ThreadPoolExecutor(_THREADS) as pool:
        try:
            return {k: part for found in pool.map(run, groups, wanted) for k, part in found.items()}
        finally:
            stop.set()


class _Group:
    """Loads that share queues."""

    def __init__(
        self,
        flows: Sequence[Flow],
        usage: Mapping[Hashable, Usage],
        slowness: Mapping[str, float],
        seed: int,
        number: int,
    ) -> None:
        self._flows, self._usage = flows, usage
        members: dict[object, list[Flow]] = defaultdict(list)
        for flow in flows:
            members[flow.app.name if is_plain(flow, usage) else flow].append(flow)
        self._members, streams = list(members.values()), []
        self._jobs_per_ms = 0.0
        for place, own in enumerate(self._members):
            draw = np.random.default_rng([seed % 2**64, number, place])
            slow = slowness.get(own[0].app.name, 1.0)
            if is_plain(own[0], usage):
                streams.append(pooled_stream(own, slow, draw))
            else:
                streams.append(own_stream(own[0], usage, slow, seed, draw))
            for flow in own:
                trips = flow.there, flow.back
                frames = sum(t.message.frames for t in trips for hop in t.hops if hop in usage)
                drawn_rps = flow.admitted_rps if flow.is_poisson else flow.offered_rps
                self._jobs_per_ms += (drawn_rps + flow.admitted_rps * frames) / 1e3
        self._network = QueueNetwork(streams)
        stops = sum(len(stream.stops) for stream in streams)
        self._window_jobs = max(_WINDOW_JOBS, _LEAST_OF_A_STOP * stops)
        self.cost_per_ms = self._jobs_per_ms * self._network.passes * (_MERGING if stops > 1 else 1)

    def _is_stable(self, flow: Flow) -> bool:
        return all(self._usage[queue].utilisation < 1 for queue in queues_of(flow, self._usage))

    @staticmethod
    def _relaxation_ms(flow: Flow, usage: Mapping[Hashable, Usage]) -> float:
        """A batch must also hold the whole of a trace."""
        stable = (usage[q] for q in queues_of(flow, usage) if usage[q].utilisation < 1)
        requests = len(flow.kind.trace.rows.get(flow.ap, ())) if flow.kind.trace else 0
        period_ms = 1e3 * requests / flow.offered_rps
        return max([period_ms / RELAXATIONS_A_BATCH, *(used.relaxation_ms for used in stable)])

    def wanted_ms(self, usage: Mapping[Hashable, Usage]) -> float:
        """Long enough for every queue to settle, and for its mean to be known within the aim."""
        lengths_ms = [0.0]
        for flow in self._flows:
            lengths_ms.append(BATCHES * RELAXATIONS_A_BATCH * self._relaxation_ms(flow, usage))
            for used in (usage[queue] for queue in queues_of(flow, usage)):
                busy = used.utilisation if used.utilisation < 1 else 0.0
                jobs = used.variability * (2 / _AIM) ** 2 * relative_variance(busy)
                tail = max(flow.kind.tail_factor, 1)
                lengths_ms.append(tail * max(jobs, _FEWEST_REQUESTS) / used.jobs_per_ms)
        return 1.001 * max(lengths_ms)

    def run(self, length_ms: float, stop: threading.Event) -> dict[Share, Part | None]:
        found: dict[Share, Part | None] = dict.fromkeys(flow.load for flow in self._flows)
        if not any(map(self._is_stable, self._flows)):
            return found
        relaxations = length_ms / max(self._relaxation_ms(f, self._usage) for f in self._flows)
        tallies = [
            Tally(kind.deadline_ms, histogram=bool(kind.percentile), relaxations=relaxations)
            for kind in (own[0].kind for own in self._members)
        ]
        windows = ceil(length_ms / BATCHES * self._jobs_per_ms / self._window_jobs)  # in a batch
        for window in range((_WARM_UP_BATCHES + BATCHES) * windows):
            if stop.is_set():
                break
            batch = window // windows - _WARM_UP_BATCHES
            to_ms = (window + 1) * length_ms / BATCHES / windows
            for tally, latencies_ms in zip(tallies, self._network.advance(to_ms), strict=True):
                if batch >= 0:
                    tally.add(batch, latencies_ms)
        for own, tally in zip(self._members, tallies, strict=True):
            for flow in filter(self._is_stable, own):
                trips = (flow.there, flow.back) if is_plain(flow, self._usage) else ()
                network_ms = sum(float(trip.idle_ms()[0]) for trip in trips)
                found[flow.load] = Part(tally, network_ms, flow.admitted_rps * flow.survival)
        return found
