"""The emulator's own error, free of sampling noise.

The run's arrivals and request sizes are replayed through the declared links and ideal FIFO
processors. What differs, request by request, was added by the emulation. A request that
met a change of its link, route or app has no one ideal time, and nor have those queued behind it.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import inf, pi, sqrt
from typing import NamedTuple

from rpwa_plugin.planning.plan import App
from rpwa_plugin.results.phases import Phase, Phases
from rpwa_plugin.results.record import Record
from rpwa_plugin.scenario.model import Link
from rpwa_plugin.workload.load import Sample
from rpwa_plugin.workload.wire import FRAME_BYTES


class Replay(NamedTuple):
    error_percent: float  # mean absolute difference, as a share of the mean ideal latency
    jitter_percent: float  # how much of that the links' declared jitter would cause


def crossing_ms(link: Link) -> float:
    """The time that one of our frames should take over a link."""
    sending_ms = 8 * FRAME_BYTES / link.bandwidth_mbps / 1e3 if link.bandwidth_mbps else 0.0
    return link.delay_ms + sending_ms


def _jitter_ms(path: Sequence[Link]) -> float:
    """The mean absolute jitter of a round trip."""
    return sqrt(2 / pi * sum(2 * link.jitter_ms**2 / 3 for link in path))


class _Request(NamedTuple):
    arrival_ms: float
    way_ms: float
    service_ms: float
    latency_ms: float
    jitter_ms: float
    met_a_change: bool


def _conditions(phase: Phase, sample: Sample) -> tuple[App, list[Link], bool] | None:
    """The app that answered, the links to it, and whether any of them was down."""
    load = (sample.ap, sample.type)
    if sample.app is None or phase.assigned.get(load) != sample.app:
        return None
    path = [phase.scenario.topology.links[index] for index in phase.paths.get(load, ())]
    return phase.apps[sample.app], path, bool(phase.down and phase.down & phase.needs(load))


def replay(record: Record, phases: Phases) -> Replay | None:
    """None if no request was answered by a built-in app."""
    queues = defaultdict(list)
    for sample in record.offered.samples:
        if not sample.cycles or sample.latency_ms is None:
            continue
        met = [_conditions(p, sample) for p in phases.met_by(sample.sent_ms, sample.latency_ms)]
        if first := next(filter(None, met), None):
            app, path, _ = first
            way_ms = sum(map(crossing_ms, path))
            times = (sample.sent_ms + way_ms, way_ms, sample.cycles / app.cpu_ghz / 1e6)
            changed = any(other != first for other in met)
            queues[app.name].append(_Request(*times, sample.latency_ms, _jitter_ms(path), changed))
    error_ms = jitter_ms = total_ms = 0.0
    for queue in queues.values():
        free_at, disturbed = -inf, False
        for request in sorted(queue):
            disturbed = request.met_a_change or (disturbed and request.arrival_ms < free_at)
            free_at = max(free_at, request.arrival_ms) + request.service_ms
            if not disturbed:
                ideal_ms = free_at - request.arrival_ms + 2 * request.way_ms
                error_ms += abs(request.latency_ms - ideal_ms)
                jitter_ms += request.jitter_ms
                total_ms += ideal_ms
    return Replay(100 * error_ms / total_ms, 100 * jitter_ms / total_ms) if total_ms else None
