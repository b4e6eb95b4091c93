"""Open-loop Poisson arrivals with exponential sizes. All in model time."""

import heapq
import itertools
import json
import random
from collections.abc import Iterator, Sequence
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


def arrivals(
    streams: Sequence[Stream], seed: int, requests: int | None, duration_s: float | None
) -> Iterator[Arrival]:
    """All streams' requests in order of time, until the first of the two limits."""
    merged: Iterator[Arrival] = iter(
        heapq.merge(*(_one_stream(index, stream, seed) for index, stream in enumerate(streams)))
    )
    if duration_s is not None:
        merged = itertools.takewhile(lambda arrival: arrival.at_s < duration_s, merged)
    return itertools.islice(merged, requests)


def _one_stream(index: int, stream: Stream, seed: int) -> Iterator[Arrival]:
    # Seeded by name, so a load sees the same requests whatever else the scenario holds.
    draw = random.Random(json.dumps([seed, stream.ap, stream.type]))
    at_s = 0.0
    while True:
        at_s += draw.expovariate(stream.rate_rps)
        cycles = max(1, round(draw.expovariate(1 / stream.mean_cycles)))
        yield Arrival(at_s, index, cycles, draw.choice(SOURCE_PORTS))
