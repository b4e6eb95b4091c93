"""The emulator's own error, free of sampling noise.

The run's arrivals and request sizes are replayed through the declared links and ideal FIFO
processors. What differs, request by request, was added by the emulation.

Every request that an app served takes its place in the queue, also if its reply was lost. One that
met a change of its link, route or app has no one ideal time. It is not judged, and holds the app
for as long as it really did.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import copysign, inf, sqrt
from typing import NamedTuple

from rpwa_plugin.planning.plan import App
from rpwa_plugin.results.phases import Phase, Phases
from rpwa_plugin.results.record import Record, Sample, Visit
from rpwa_plugin.scenario.model import Link

_FEWEST_OF_A_TYPE = 20  # for an error of its own
_STANDARD_ERRORS = 3  # that the mean of the jitter may be off by chance


class Replay(NamedTuple):
    """Mean absolute differences, as a share of the mean ideal latency."""

    error_percent: float | None  # None if no request could be judged
    percent_by_type: Mapping[str, float]


@dataclass
class _Trip:
    """One way over a path, and the part of its time that the declared jitter accounts for."""

    path: tuple[Link, ...]
    declared_ms: float
    jitter_ms: float = 0.0

    @classmethod
    def timed(cls, record: Record, path: tuple[Link, ...], took_ms: float) -> "_Trip":
        trip = cls(path, sum(map(record.crossing_ms, path)))
        trip.jitter_ms = min(max(took_ms - trip.declared_ms, -trip.reach_ms), trip.reach_ms)
        return trip

    @property
    def reach_ms(self) -> float:
        return sum(link.jitter_ms for link in self.path)

    @property
    def ideal_ms(self) -> float:
        return self.declared_ms + self.jitter_ms


class _Request(NamedTuple):
    sample: Sample
    visit: Visit
    service_ms: float = 0.0
    there: _Trip | None = None  # None if it met a change
    back: _Trip | None = None  # or if the reply was lost

    @property
    def arrival_ms(self) -> float:
        return self.sample.sent_ms + self.there.ideal_ms if self.there else self.visit.arrived_ms


def replay(record: Record, phases: Phases) -> Replay:
    """The emulation error of the requests that the built-in app served."""
    requests = [
        _request(record, phases, sample, visit)
        for sample, visit in zip(record.offered.samples, record.offered.visits, strict=True)
        if visit
    ]
    _center_jitter([trip for r in requests for trip in (r.there, r.back) if trip and trip.reach_ms])
    judged = defaultdict(list)
    for kind, measured_ms, ideal_ms in _through_ideal_queues(requests):
        judged[kind].append((abs(measured_ms - ideal_ms), ideal_ms))

    def percent(pairs: Sequence[tuple[float, float]]) -> float:
        return 100 * sum(error for error, _ in pairs) / sum(ideal for _, ideal in pairs)

    return Replay(
        percent([pair for pairs in judged.values() for pair in pairs]) if judged else None,
        {kind: percent(pairs) for kind, pairs in judged.items() if len(pairs) >= _FEWEST_OF_A_TYPE},
    )


def _request(record: Record, phases: Phases, sample: Sample, visit: Visit) -> _Request:
    end_ms = sample.sent_ms + sample.latency_ms if sample.latency_ms else visit.replied_ms
    first, *later = (
        _conditions(phase, sample)
        for phase in phases.met_by(sample.sent_ms, end_ms - sample.sent_ms)
    )
    if first is None or any(other != first for other in later):
        return _Request(sample, visit)
    app, path = first
    there = _Trip.timed(record, path, visit.arrived_ms - sample.sent_ms)
    back = _Trip.timed(record, path, end_ms - visit.replied_ms) if sample.latency_ms else None
    return _Request(sample, visit, (sample.cycles or 0.0) / app.cpu_ghz / 1e6, there, back)


def _conditions(phase: Phase, sample: Sample) -> tuple[App, tuple[Link, ...]] | None:
    """The app that served it and the links to it, if that was its way and all of it was up."""
    load = (sample.ap, sample.type)
    if sample.app is None or phase.assigned.get(load) != sample.app or load not in phase.paths:
        return None
    if phase.down and phase.down & phase.needs(load):
        return None
    links = phase.scenario.topology.links
    return phase.apps[sample.app], tuple(links[index] for index in phase.paths[load])


def _center_jitter(trips: Sequence[_Trip]) -> None:
    """Jitter has a mean of 0. A shift beyond chance, of all trips or on one path, is error."""
    by_path = defaultdict(list)
    for trip in trips:
        by_path[trip.path].append(trip)
    for group in (trips, *by_path.values()):
        total_ms = sum(trip.jitter_ms for trip in group)
        variance = sum(link.jitter_ms**2 / 3 for trip in group for link in trip.path)
        shift_ms = copysign(sqrt(max(total_ms**2 - _STANDARD_ERRORS**2 * variance, 0)), total_ms)
        reach_ms = sum(trip.reach_ms for trip in group)
        for trip in group:
            trip.jitter_ms -= shift_ms * trip.reach_ms / reach_ms


def _through_ideal_queues(requests: Sequence[_Request]) -> Iterator[tuple[str, float, float]]:
    """The type, the measured latency and the ideal one, of each request that can be judged."""
    free_ms: dict[str | None, float] = defaultdict(lambda: -inf)
    for request in sorted(requests, key=lambda request: request.arrival_ms):
        sample = request.sample
        if request.there:
            done_ms = max(free_ms[sample.app], request.arrival_ms) + request.service_ms
        else:
            done_ms = max(free_ms[sample.app], request.visit.replied_ms)
        free_ms[sample.app] = done_ms
        if request.back and sample.latency_ms:
            yield sample.type, sample.latency_ms, done_ms + request.back.ideal_ms - sample.sent_ms
