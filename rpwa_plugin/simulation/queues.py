"""FIFO queues in NumPy: Lindley's recursion, a window of time after another.

A window holds a bounded number of frames, so memory does not grow with the simulated time.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import networkx as nx
import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.queueing.fifo import departures, idle_workers


class Jobs(NamedTuple):
    """Requests or frames under way. Of a message's frames, only the last has its `sent_ms`."""

    at_ms: Floats
    sent_ms: Floats
    cycles: Floats

    def only(self, chosen: np.ndarray) -> "Jobs":
        return Jobs(*(column[chosen] for column in self))

    def then(self, later: "Jobs") -> "Jobs":
        if not len(self.at_ms):
            return later
        return Jobs(*map(np.concatenate, zip(self, later, strict=True)))


NO_JOBS = Jobs(*np.empty((3, 0)))


@dataclass(eq=False)
class Stop:
    """One queue on a stream's way."""

    queue: Hashable
    way_there: Callable[[Jobs], Jobs]  # from the stop before it
    service_ms: Callable[[Jobs], Floats]  # for which each job holds a worker
    workers: int = 1
    after_ms: float = 0.0  # that a job stays on, without a worker
    early: Jobs = NO_JOBS  # that left the stop before in an earlier window, and are yet to come
    later: Jobs = NO_JOBS  # the same, for the next window
    served: Jobs = NO_JOBS  # in this window


@dataclass(eq=False)
class Stream:
    """Requests that take the same stops."""

    until: Callable[[float], Jobs]  # the next requests, up to a time
    stops: Sequence[Stop]
    way_home: Callable[[Jobs], Jobs]
    sent: Jobs = field(default=NO_JOBS, init=False)


class QueueNetwork:
    """Queues that share streams."""

    def __init__(self, streams: Sequence[Stream]) -> None:
        self._streams = streams
        self._visitors: dict[Hashable, list[tuple[Stream, int]]] = defaultdict(list)
        graph = nx.DiGraph()
        for stream in streams:
            nx.add_path(graph, [stop.queue for stop in stream.stops])
            for place, stop in enumerate(stream.stops):
                self._visitors[stop.queue].append((stream, place))
        loops = nx.condensation(graph)
        rank = {loop: n for n, loop in enumerate(nx.topological_sort(loops))}

        def position(queue: Hashable) -> tuple[int, float]:
            places = [place / len(stream.stops) for stream, place in self._visitors[queue]]
            return rank[loops.graph["mapping"][queue]], sum(places) / len(places)

        self._order = sorted(self._visitors, key=position)
        number = {queue: n for n, queue in enumerate(self._order)}
        backwards = max(
            sum(number[a.queue] > number[b.queue] for a, b in pairwise(stream.stops))
            for stream in streams
        )
        # One load's replies may share a link with another's requests, so that no queue is first.
        # Then a window is worked through until all have met each other, and once more.
        self.passes = backwards + 2 if backwards else 1
        self._free_ms = {s.queue: idle_workers(s.workers) for own in streams for s in own.stops}

    def advance(self, to_ms: float) -> Iterator[Floats]:
        """For each stream, the latencies of the requests that have now passed their last stop."""
        for stream in self._streams:
            stream.sent = stream.until(to_ms)
            for stop in stream.stops:
                stop.early, stop.served = stop.later, NO_JOBS
        for _ in range(self.passes):
            free_ms = {queue: self._serve(queue, to_ms) for queue in self._order}
        self._free_ms = free_ms
        for stream in self._streams:
            home = stream.way_home(stream.stops[-1].served)
            yield home.at_ms - home.sent_ms

    def _serve(self, queue: Hashable, to_ms: float) -> Floats:
        stops, come, free_ms = [], [], self._free_ms[queue].copy()
        for stream, place in self._visitors[queue]:
            stop = stream.stops[place]
            jobs = stop.way_there(stream.stops[place - 1].served if place else stream.sent)
            jobs, stop.later = stop.early.then(jobs), NO_JOBS
            if (late := jobs.at_ms >= to_ms).any():
                jobs, stop.later = jobs.only(~late), jobs.only(late)
            stops.append(stop)
            come.append(jobs)
        at_ms = np.concatenate([jobs.at_ms for jobs in come])
        needs_ms = np.concatenate([s.service_ms(jobs) for s, jobs in zip(stops, come, strict=True)])
        if (at_ms[1:] < at_ms[:-1]).any():
            order = np.argsort(at_ms, kind="stable")
            at_ms[order] = departures(at_ms[order], needs_ms[order], free_ms)
        else:
            at_ms = departures(at_ms, needs_ms, free_ms)
        ends = np.cumsum([len(jobs.at_ms) for jobs in come])
        for stop, jobs, left_ms in zip(stops, come, np.split(at_ms, ends[:-1]), strict=True):
            stop.served = jobs._replace(at_ms=left_ms + stop.after_ms if stop.after_ms else left_ms)
        return free_ms
