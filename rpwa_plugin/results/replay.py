"""The emulator's own error, free of sampling noise.

The run's arrivals and request sizes are replayed through the declared links and ideal
apps. What differs, request by request, was added by the emulation. On links that have a
bandwidth, frames queue from the moments at which they really set out.

Every request that an app served takes its place in the queue, also if its reply was lost. One that
met a change of its link, route or app has no one ideal time. It is not judged, and holds the app
for as long as it really did.

Of a user's program, the sizes and the waiting are those that its gate measured.
"""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from math import copysign, inf, sqrt
from typing import NamedTuple

from rpwa_plugin.queueing.processor import Processor
from rpwa_plugin.queueing.trips import Trip, idle_ms
from rpwa_plugin.results.phases import Phases
from rpwa_plugin.results.programs import Programs
from rpwa_plugin.results.record import Record, Sample, Visit
from rpwa_plugin.scenario.model import AppType

_FEWEST_OF_A_TYPE = 20  # for an error of its own
_STANDARD_ERRORS = 3  # that the mean of the jitter may be off by chance


@dataclass
class Passage:
    """A request or a reply on its trip."""

    trip: Trip
    left_ms: float
    took_ms: float | None  # None if it was lost
    declared_ms: float = 0.0  # by the links' delays and bandwidths, with the other traffic
    jitter_ms: float = 0.0  # the part of its time that the declared jitter accounts for
    slow_start_ms: float = 0.0  # and the part that TCP's further round trips do

    @property
    def reach_ms(self) -> float:
        return self.trip.reach_ms

    @property
    def ideal_ms(self) -> float:
        return self.declared_ms + self.slow_start_ms + self.jitter_ms


class Served(NamedTuple):
    """A request that an app served."""

    sample: Sample
    visit: Visit
    kind: AppType
    computing_ms: float = 0.0
    there: Passage | None = None  # None if it met a change
    back: Passage | None = None

    @property
    def arrival_ms(self) -> float:
        return self.sample.sent_ms + self.there.ideal_ms if self.there else self.visit.arrived_ms

    @property
    def waiting_ms(self) -> float:
        return self.visit.turn.waiting_ms if self.visit.turn else self.kind.waiting_ms


class Replay(NamedTuple):
    """Mean absolute differences, as a share of the mean ideal latency."""

    error_percent: float | None  # None if no request could be judged
    percent_by_type: Mapping[str, float]
    served: Sequence[Served] = ()
    judged: frozenset[str] = frozenset()  # the types of which any request was


def replay(record: Record, phases: Phases, programs: Programs) -> Replay:
    """The emulation error, of all types but those that have no one ideal."""
    served, passages = [], []
    for sample, visit in record.offered.with_visits():
        trips = phases.trips_of(sample)
        there = back = None
        if trips and visit and (turn := visit.turn):
            trips = trips[0].of(turn.bytes_in), trips[1].of(turn.bytes_out)
        if trips and sample.cycles and sample.outcome != "rejected":
            there = Passage(trips[0], sample.sent_ms, visit and visit.arrived_ms - sample.sent_ms)
            passages.append(there)
        if visit:
            end_ms = sample.sent_ms + sample.latency_ms if sample.latency_ms else None
            if trips:
                back = Passage(trips[1], visit.replied_ms, end_ms and end_ms - visit.replied_ms)
                passages.append(back)
            kind = record.scenario.types[sample.type]
            if app := phases.steady_app(sample, end_ms or visit.replied_ms):
                computing_ms = kind.computing_ms(sample.cycles or 0.0, app.cpu_ghz)
                served.append(Served(sample, visit, kind, computing_ms, there, back))
            else:
                served.append(Served(sample, visit, kind))
    # Of a lost message, all frames but one are taken to have crossed.
    _cross_links([p for p in passages if p.took_ms is not None or p.trip.message.frames > 1])
    for request in served:
        if request.kind.resends:
            for p in (p for p in (request.there, request.back) if p and p.took_ms is not None):
                p.slow_start_ms = p.trip.slow_start_ms((p.took_ms or 0.0) - p.declared_ms)
    _account_for_jitter([p for r in served for p in (r.there, r.back) if p and p.reach_ms])
    judged = defaultdict(list)
    for name, measured_ms, ideal_ms in _through_ideal_queues(served, programs):
        judged[name].append((abs(measured_ms - ideal_ms), ideal_ms))
    for sample, _, unexplained_ms in programs.calls:
        ideal_ms = (sample.latency_ms or 0.0) - unexplained_ms
        judged[sample.type].append((abs(unexplained_ms), max(ideal_ms, 1e-9)))
    for name in programs.untested:
        judged.pop(name, None)

    def percent(pairs: Sequence[tuple[float, float]]) -> float:
        return 100 * sum(error for error, _ in pairs) / sum(ideal for _, ideal in pairs)

    return Replay(
        percent([pair for pairs in judged.values() for pair in pairs]) if judged else None,
        {name: percent(pairs) for name, pairs in judged.items() if len(pairs) >= _FEWEST_OF_A_TYPE},
        served,
        frozenset(judged),
    )


def _cross_links(passages: Sequence[Passage]) -> None:
    """Set `declared_ms`, by following each frame through the links in order of time."""
    under_way = []
    for number, passage in enumerate(passages):
        links = passage.trip.links
        if any(link.bandwidth_mbps for link in links):
            under_way += [(passage.left_ms, number, 0)] * passage.trip.message.frames
        else:
            passage.declared_ms = sum(link.delay_ms for link in links)
    heapq.heapify(under_way)
    free_ms: dict[tuple[int, str], float] = defaultdict(lambda: -inf)
    while under_way:
        at_ms, number, place = heapq.heappop(under_way)
        passage = passages[number]
        index, start, link = passage.trip.hops[place]
        if sending_ms := link.sending_ms(passage.trip.message.frame_bytes):
            at_ms = free_ms[index, start] = max(free_ms[index, start], at_ms) + sending_ms
        if place + 1 < len(passage.trip.hops):
            heapq.heappush(under_way, (at_ms + link.delay_ms, number, place + 1))
        else:
            passage.declared_ms = at_ms + link.delay_ms - passage.left_ms


def _account_for_jitter(passages: Sequence[Passage]) -> None:
    """Jitter has a known mean. A shift beyond chance, of all trips or on one path, is error."""
    passages = [passage for passage in passages if passage.took_ms is not None]
    by_path = defaultdict(list)
    moments = {}
    for passage in passages:
        off_ms, reach_ms = (passage.took_ms or 0.0) - passage.ideal_ms, passage.reach_ms
        passage.jitter_ms = min(max(off_ms, -reach_ms), reach_ms)
        by_path[frozenset(passage.trip.links)].append(passage)
        if (trip := passage.trip) not in moments:  # the last of several frames tends to be late
            steady = tuple(replace(link, jitter_ms=0.0) for link in trip.links)
            jitter_ms = trip.idle_ms() - idle_ms(steady, trip.message)
            moments[trip] = float(jitter_ms.mean()), float(jitter_ms.var())
    for group in (passages, *by_path.values()):
        total_ms = sum(passage.jitter_ms - moments[passage.trip][0] for passage in group)
        variance = sum(moments[passage.trip][1] for passage in group)
        shift_ms = copysign(sqrt(max(total_ms**2 - _STANDARD_ERRORS**2 * variance, 0)), total_ms)
        reach_ms = sum(passage.reach_ms for passage in group)
        for passage in group:
            passage.jitter_ms -= shift_ms * passage.reach_ms / reach_ms


def _through_ideal_queues(
    requests: Sequence[Served], programs: Programs
) -> Iterator[tuple[str, float, float]]:
    """The type, the measured latency and the ideal one, of each request that can be judged."""
    apps = {
        app: programs.processor(app) or Processor.of_workers(kind.workers, kind.blocking)
        for app, kind in {r.sample.app: r.kind for r in requests}.items()
    }
    for request in sorted(requests, key=lambda request: request.arrival_ms):
        sample, turn = request.sample, request.visit.turn
        if not request.there:
            apps[sample.app].keep(request.visit.replied_ms, request.waiting_ms)
            continue
        job = request.arrival_ms, request.computing_ms, request.waiting_ms
        done_ms = apps[sample.app].serve(*job)
        if turn and turn.cycles:
            done_ms -= request.computing_ms * turn.after_cycles / turn.cycles
        if request.back and sample.latency_ms:
            yield sample.type, sample.latency_ms, done_ms + request.back.ideal_ms - sample.sent_ms
