"""Open-loop arrivals and their sizes, as each type asks. All in model time."""

import heapq
import itertools
import json
import random
from collections.abc import Iterator, Mapping, Sequence
from math import inf
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # every container imports this module, so it stays light
    from rpwa_plugin.scenario import AppType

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


def _gaps(
    stream: Stream, kind: "AppType | None", draw: random.Random, seed: int
) -> Iterator[float]:
    """The time before each request, at a rate of 1."""
    if kind and kind.arrivals == "periodic":
        return itertools.chain([kind.phase(stream.ap, seed)], itertools.repeat(1.0))
    if kind and (trace := kind.trace) and stream.ap in trace.rows:
        per_ms = trace.rate_rps(stream.ap) / 1e3
        times = [per_ms * trace.times_ms[row] for row in trace.rows[stream.ap]]
        gaps = [b - a for a, b in itertools.pairwise([*times, times[0] + len(times)])]
        return itertools.chain(times[:1], itertools.cycle(gaps))
    return (draw.expovariate(1) for _ in itertools.count())


def _sizes(stream: Stream, kind: "AppType | None", draw: random.Random) -> Iterator[float]:
    if kind and (trace := kind.trace) and trace.cycles and stream.ap in trace.rows:
        return itertools.cycle([trace.cycles[row] for row in trace.rows[stream.ap]])
    if kind and (listed := kind.listed_cycles):
        return (draw.choice(listed) for _ in itertools.count())
    if kind and kind.sizes == "constant":
        return itertools.repeat(stream.mean_cycles)
    return (draw.expovariate(1 / stream.mean_cycles) for _ in itertools.count())


class _Process:
    """One stream. Its gaps are drawn at rate 1, so a new rate only stretches what is left."""

    def __init__(self, stream: Stream, kind: "AppType | None", seed: int) -> None:
        # Seeded by name, so a load sees the same requests whatever else the scenario holds.
        self.draw = draw = random.Random(json.dumps([seed, stream.ap, stream.type]))
        self.gaps, self.sizes = _gaps(stream, kind, draw, seed), _sizes(stream, kind, draw)
        self.rate_rps, self.since_s, self.left = stream.rate_rps, 0.0, next(self.gaps)

    @property
    def next_s(self) -> float:
        return self.since_s + self.left / self.rate_rps if self.rate_rps else inf


class Schedule:
    """All streams' requests in order of time. Without its type, a stream is the paper's."""

    def __init__(
        self, streams: Sequence[Stream], seed: int, types: Mapping[str, "AppType"] | None = None
    ) -> None:
        self._processes = [_Process(s, (types or {}).get(s.type), seed) for s in streams]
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
        cycles = max(1, round(next(process.sizes)))
        arrival = Arrival(at_s, index, cycles, process.draw.choice(SOURCE_PORTS))
        process.since_s, process.left = at_s, next(process.gaps)
        heapq.heapreplace(self._next, (process.next_s, index))
        return arrival
