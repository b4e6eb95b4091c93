"""The wait in a queue with Poisson arrivals and several workers: M/G/c.

A request waits with Erlang's probability C. It then waits for the first of the c busy workers, and
for a geometric number of requests ahead of it, which leave as if from one worker c times as fast.
That is the approximation of Tijms, van Hoorn and Federgruen (1981). It is exact for one worker,
where it is the formula of Pollaczek and Khinchine, and for exponential times.
"""

from math import log

import numpy as np

from rpwa_plugin.queueing.fifo import Floats
from rpwa_plugin.queueing.spread import TAILS, Spread
from rpwa_plugin.queueing.traffic import Traffic

_HEAVY = 0.97  # the utilisation from which any wait is as good as exponential
_POINTS = 2048
_DAMPING = 12.0  # what lies beyond the grid comes round again, smaller by e to this power


def erlang_c(workers: int, utilisation: float) -> float:
    """The share of requests that find all workers busy."""
    blocked = 1.0  # Erlang B, for ever more workers
    for count in range(1, workers + 1):
        blocked = workers * utilisation * blocked / (count + workers * utilisation * blocked)
    return blocked / (1 - utilisation * (1 - blocked))


class PoissonQueue:
    """An app that keeps up. `computing_ms` is a worker's mean time for a request's cycles."""

    def __init__(self, traffic: Traffic, computing_ms: float, rps: float) -> None:
        self._traffic, self._computing_ms, kind = traffic, computing_ms, traffic.kind
        self._held_ms, self._workers = computing_ms + kind.blocked_ms, kind.workers
        self._busy = rps / 1e3 * self._held_ms / kind.workers
        self._chance = erlang_c(kind.workers, self._busy)
        self._is_exponential = traffic.is_exponential and not kind.blocked_ms
        rest_ms = (self._held_ms + kind.size_variability * computing_ms**2 / self._held_ms) / 2
        first_ms = rest_ms / kind.workers
        if kind.workers > 1 and not self._is_exponential:
            longest_ms = computing_ms * traffic.spread.ms[-1] + kind.blocked_ms
            times_ms = longest_ms * np.linspace(0, 1, 512) ** 3
            beyond = self._rest_beyond(times_ms) ** kind.workers
            first_ms = float(np.diff(times_ms) @ (beyond[1:] + beyond[:-1])) / 2
        self._if_waiting_ms = first_ms + self._busy / (1 - self._busy) * rest_ms / kind.workers
        self.wait_ms = self._chance * self._if_waiting_ms

    def _rest_beyond(self, times_ms: Floats) -> Floats:
        """The chance that a worker which is found busy stays so for longer than this."""
        sizes = (times_ms - self._traffic.kind.blocked_ms) / self._computing_ms
        return self._traffic.excess(sizes) * (self._computing_ms / self._held_ms)

    def waits(self) -> Spread:
        if self._chance <= TAILS[-1]:
            return Spread(np.zeros(len(TAILS)))
        if self._is_exponential or self._busy > _HEAVY:
            return Spread(self._if_waiting_ms * np.log(np.maximum(self._chance / TAILS, 1)))
        largest = self._traffic.spread.outlasted((self._traffic.tail or 0.01) / 10)
        span_ms = self._if_waiting_ms * (8 - log(self._traffic.tail or 0.01))
        span_ms = 2 * max(span_ms, largest * self._computing_ms * min(2 / self._workers, 1))
        edges_ms = np.append(0, (np.arange(_POINTS) + 0.5) * (span_ms / _POINTS))
        damping = np.exp(np.arange(_POINTS) * (-_DAMPING / _POINTS))
        first, each = (
            np.fft.rfft(-np.diff(beyond) * damping)
            for beyond in (
                self._rest_beyond(edges_ms) ** self._workers,
                self._rest_beyond(edges_ms * self._workers),
            )
        )
        masses = np.fft.irfft((1 - self._busy) * first / (1 - self._busy * each)) / damping
        return Spread.inverse(edges_ms, self._chance * (1 - np.append(0, masses.cumsum())))
