"""Open-loop Poisson arrivals with exponential sizes. All in model time."""

import heapq
import itertools
import json
import random
from collections.abc import Sequence
from math import inf
from typing import NamedTuple

SOURCE_PORTS = range(32768, 65536)


class Stream(NamedTuple):
    ap: str
    type: str
    rate_rps: float
    mean_cycles: float


class Arrival(NamedTuple):
    at_s: float
    stream: int
    cycles: float
    source_port: int  # at random, as any client's is; admission control decides by it


class _Process:
    """One stream. Its gaps are drawn at rate 1, so a new rate only stretches what is left."""

    def __init__(self, stream: Stream, seed: int) -> None:
        # Seeded by name, so a load sees the same requests whatever else the scenario holds.
        self.draw = random.Random(json.dumps([seed, stream.ap, stream.type]))
        self.rate_rps, self.since_s, self.left = stream.rate_rps, 0.0, self.draw.expovariate(1)

    @property
    def next_s(self) -> float:
        return self.since_s + self.left / self.rate_rps if self.rate_rps else inf


class Schedule:
    """All streams' requests in order of time."""

    def __init__(self, streams: Sequence[Stream], seed: int) -> None:
        self._streams = streams
        self._processes = [_Process(stream, seed) for stream in streams]
        self._changes: list[tuple[float, int, int, float]] = []
        self._order = itertools.count()
        self._sort()

    def _sort(self) -> None:
        self._next = sorted(
            (process.next_s, index) for index, process in enumerate(self._processes)
        )

    def set_rate(self, at_s: float, stream: int, rate_rps: float) -> None:
        heapq.heappush(self._changes, (at_s, next(self._order), stream, rate_rps))

    @property
    def next_s(self) -> float:
        """When `step` is next due; inf if never."""
        return min(self._next[0][0], self._changes[0][0] if self._changes else inf)

    def step(self) -> Arrival | None:
        """The next request, or None if a rate changes first."""
        at_s, index = self._next[0]
        if self._changes and self._changes[0][0] <= at_s:
            at_s, _, index, rate_rps = heapq.heappop(self._changes)
            process = self._processes[index]
            at_s = max(at_s, process.since_s)
            process.left = max(process.left - (at_s - process.since_s) * process.rate_rps, 0.0)
            process.rate_rps, process.since_s = rate_rps, at_s
            self._sort()
            return None
        process = self._processes[index]
        cycles = max(1, round(process.draw.expovariate(1 / self._streams[index].mean_cycles)))
        arrival = Arrival(at_s, index, cycles, process.draw.choice(SOURCE_PORTS))
        process.since_s, process.left = at_s, process.draw.expovariate(1)
        heapq.heapreplace(self._next, (process.next_s, index))
        return arrival
