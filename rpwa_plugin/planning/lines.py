"""A type's need of CPU as a line, for the searches and the integer models: a × load + spare.

Only for M/M/1 is the need such a line. For any other queue there is one line below it, with which
a bound is proved, and one above it, with which a plan holds.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from math import inf

import numpy as np

from rpwa_plugin.planning.delays import Floats
from rpwa_plugin.planning.queueing import Queue
from rpwa_plugin.queueing.apps import AppQueue, Way
from rpwa_plugin.queueing.traffic import Source, Traffic
from rpwa_plugin.scenario.model import AppType

_HASTES = np.geomspace(1, 200, 48)  # the time for an app at no distance, over the time that it has
_SAMPLE = 15_000  # requests
_LEAST_SLOPE = 0.05
_ROUNDING = 1e-3  # of the table


@dataclass(frozen=True, eq=False)
class Line(Queue):
    """`spares_ghz` is by haste."""

    kind: AppType
    spares_ghz: Floats

    def spare_rps(self, delay_ms: Floats | float) -> Floats:
        most_ms = self.kind.deadline_ms - self.kind.waiting_ms
        left_ms = self.deadline_ms - self.kind.waiting_ms - 2 * np.asarray(delay_ms)
        with np.errstate(divide="ignore", invalid="ignore"):
            haste = np.where(left_ms > 0, np.divide(most_ms, left_ms), inf)
        ghz = np.interp(haste, _HASTES, self.spares_ghz) * np.maximum(haste / _HASTES[-1], 1)
        return np.maximum(ghz * self.rps_per_ghz, self.least_spare_rps)

    def idle_ms(self, cpu_ghz: float) -> tuple[float, float]:
        kind = self.kind
        ms, traffic = kind.computing_ms(kind.cycles_per_request, cpu_ghz), Traffic(kind)
        size = traffic.spread.outlasted(traffic.tail) if traffic.tail else 1
        return ms + kind.waiting_ms, size * ms + kind.waiting_ms

    def towards(self, other: "Line", part: float) -> "Line":
        """Beyond a part of 1, it lies ever farther above the other."""
        if part > 1:
            return other.times(1 + 0.1 * (part - 1))
        ghz_per_rps = (1 - part) / self.rps_per_ghz + part / other.rps_per_ghz
        spares_ghz = (1 - part) * self.spares_ghz + part * other.spares_ghz
        return replace(self, rps_per_ghz=1 / ghz_per_rps, spares_ghz=spares_ghz)

    def times(self, factor: float) -> "Line":
        return replace(
            self, rps_per_ghz=self.rps_per_ghz / factor, spares_ghz=self.spares_ghz * factor
        )


def lines(
    traffic: Traffic, loads: Sequence[tuple[str, float]], most_ghz: float
) -> tuple[Line, Line]:
    """Below and above, for a type with these loads and apps of at most so many GHz."""
    kind, total_rps = traffic.kind, sum(rps for _, rps in loads)
    sources = _some_of(traffic, loads, total_rps)
    reserve = AppQueue(traffic, [Way(source) for source in sources]).reserve(most_ghz)
    traffic = copy(traffic)
    traffic.sample = min(traffic.sample, _SAMPLE)
    usual = _Table(traffic, partial(_some_of, traffic, loads), total_rps, most_ghz)
    least = usual
    if kind.trace and len(loads) == 1:
        least = _Table(traffic, lambda rps: [Source(traffic, *loads[0], rps)], total_rps, most_ghz)
    elif kind.arrivals != "poisson" and (kind.trace or len(loads) > 1):
        even = Traffic(
            replace(kind, arrivals="periodic", sizes=kind.listed_cycles or kind.sizes), 1, _SAMPLE
        )
        least = _Table(even, partial(_some_of, even, [("", inf)]), total_rps, most_ghz)
    return least.line(kind, below=True), usual.line(kind, below=False).times(reserve)


def _some_of(traffic: Traffic, loads: Sequence[tuple[str, float]], rps: float) -> list[Source]:
    """The first loads that come to this rate, slowed down so that they have just that."""
    if traffic.kind.arrivals == "poisson" or len(loads) == 1:
        return [Source(traffic, loads[0][0], rps, rps)]
    totals = list(accumulate(own for _, own in loads))
    count = min(int(np.searchsorted(totals, rps * (1 - 1e-9))) + 1, len(loads))
    scale = rps / totals[count - 1]
    return [Source(traffic, ap, own * scale, own * scale) for ap, own in loads[:count]]


class _Table:
    """The least GHz [haste, rate], up to the most load that an app could have."""

    def __init__(
        self,
        traffic: Traffic,
        sources: Callable[[float], list[Source]],
        total_rps: float,
        most_ghz: float,
    ) -> None:
        kind, self._most_ghz = traffic.kind, most_ghz
        self._least_ghz = min(kind.min_cpu_ghz, most_ghz)

        def queue(rps: float) -> AppQueue:
            return AppQueue(traffic, [Way(source) for source in sources(rps)])

        def latency_ms(queue: AppQueue, ghz: float) -> float:
            return max(queue.unlucky_ms(ghz))

        top_rps, step = min(total_rps, kind.service_rps(most_ghz)), 0.5
        if kind.blocked_ms:
            top_rps = min(top_rps, 1e3 * kind.workers / kind.blocked_ms)
        for _ in range(8):  # closer to what it can carry in time
            if latency_ms(queue(step * top_rps), most_ghz) > kind.deadline_ms:
                top_rps *= step
            elif (step := step**0.5) > 0.95:
                break
        rates, sizes = (17, 40) if kind.arrivals == "poisson" else (7, 14)
        self._rates_rps = top_rps * np.linspace(0, 1, rates)
        most_ms = max(kind.deadline_ms - kind.waiting_ms, 1e-9)
        idle_ghz = kind.computing_ms(kind.cycles_per_request, 1) / most_ms
        columns = []
        for own in map(queue, self._rates_rps):
            stable_ghz = min(own.stable_ghz, 1e3 * most_ghz)
            ghz = stable_ghz + idle_ghz * np.geomspace(1e-3, 2e3, sizes)
            times_ms = np.array([latency_ms(own, each) for each in ghz]) - kind.waiting_ms
            hastes = np.maximum.accumulate(most_ms / np.maximum(times_ms, 1e-12))
            columns.append(np.interp(_HASTES, np.append(0, hastes), np.append(stable_ghz, ghz)))
        self._ghz = np.maximum.accumulate(np.array(columns).T, axis=1)

    def _between(self, ghz: Floats, below: bool) -> tuple[Floats, Floats]:
        """Rates and GHz from min_cpu to max_cpu, for one row.

        The need is convex in the rate. So it lies below each chord, and above its continuation.
        """
        rates_rps = self._rates_rps
        fine_rps = np.linspace(0, rates_rps[-1], 40 * (len(ghz) - 1) + 1)
        fine_ghz = np.interp(fine_rps, rates_rps, ghz)
        if below:
            slopes = np.diff(ghz) / np.diff(rates_rps)
            continued = ghz[:-1, None] + slopes[:, None] * (fine_rps - rates_rps[:-1, None])
            within = (fine_rps > rates_rps[:-1, None]) & (fine_rps < rates_rps[1:, None])
            least = np.where(within, ghz[:-1, None], continued).max(axis=0)
            fine_ghz = np.maximum.accumulate(np.minimum(fine_ghz, least)) * (1 - _ROUNDING)
        ends_rps = np.interp([self._least_ghz, self._most_ghz], fine_ghz, fine_rps)
        chosen_rps = np.linspace(ends_rps[0], ends_rps[1], 81)
        return chosen_rps, np.interp(chosen_rps, fine_rps, fine_ghz)

    def line(self, kind: AppType, *, below: bool) -> Line:
        rows = [self._between(ghz, below) for ghz in self._ghz]
        rates_rps, ghz = rows[0]
        to_rps = max(rates_rps[-1], 1e-3 * self._rates_rps[-1])
        from_rps = 0.9 * to_rps if below else min(rates_rps[0], 0.9 * to_rps)
        start, end = np.interp([from_rps, to_rps], self._rates_rps, self._ghz[0])
        slope = max((end - start) / (to_rps - from_rps), _LEAST_SLOPE / kind.service_rps(1))
        slope = min(slope, (ghz / np.maximum(rates_rps, 1e-100)).min())  # or the spare is below 0
        spares = [(np.min if below else np.max)(ghz - slope * rps) for rps, ghz in rows]
        mm1, idle_ghz = Queue.of(kind), float(self._ghz[0, 0]) * (1 - _ROUNDING)
        spares_ghz = np.maximum.accumulate(np.maximum(spares, 1e-7 * min(self._most_ghz, 100)))
        return Line(kind.deadline_ms, mm1.tail_factor, 1 / slope, 0.0, idle_ghz, kind, spares_ghz)
