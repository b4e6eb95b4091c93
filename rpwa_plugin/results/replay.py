"""The emulator's own error, free of sampling noise.

The run's arrivals and request sizes are replayed through the declared links and ideal FIFO
processors. What differs, request by request, was added by the emulation.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import inf, pi, sqrt
from typing import NamedTuple

from rpwa_plugin.results.record import Record
from rpwa_plugin.scenario.model import Link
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


def replay(record: Record) -> Replay | None:
    """None if no request was answered by a built-in app."""
    apps, delays = {app.name: app for app in record.plan.apps}, record.delays
    queues = defaultdict(list)
    for sample in record.offered.samples:
        if sample.app in apps and sample.cycles and sample.latency_ms is not None:
            app = apps[sample.app]
            path = [delays.links[index] for index in delays.paths.get((sample.ap, app.site), ())]
            way_ms = sum(map(crossing_ms, path))
            service_ms = sample.cycles / app.cpu_ghz / 1e6
            entry = (sample.sent_ms + way_ms, way_ms, service_ms, sample.latency_ms)
            queues[app.name].append((*entry, _jitter_ms(path)))
    error_ms = jitter_ms = total_ms = 0.0
    for queue in queues.values():
        free_at = -inf
        for arrival_ms, way_ms, service_ms, latency_ms, path_jitter_ms in sorted(queue):
            free_at = max(free_at, arrival_ms) + service_ms
            ideal_ms = free_at - arrival_ms + 2 * way_ms
            error_ms += abs(latency_ms - ideal_ms)
            jitter_ms += path_jitter_ms
            total_ms += ideal_ms
    return Replay(100 * error_ms / total_ms, 100 * jitter_ms / total_ms) if total_ms else None
