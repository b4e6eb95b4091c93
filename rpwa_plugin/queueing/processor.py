"""An ideal app, request by request. Containers import this, so it stays light."""

import heapq
from copy import copy
from math import inf, isfinite


class Processor:
    """One FIFO queue. A request needs a core while it computes, and a place until it has waited.

    Workers that block are as many cores as places. Those that don't have places without limit.
    All times are in one unit, of the caller's choice.
    """

    def __init__(self, cores: int = 1, places: float = inf) -> None:
        self._cores = [-inf] * cores
        self._places = [-inf] * int(places) if isfinite(places) else []

    @classmethod
    def of_workers(cls, workers: int, blocking: bool) -> "Processor":
        return cls(workers, workers if blocking else inf)

    def copy(self) -> "Processor":
        twin = copy(self)
        twin._cores, twin._places = self._cores[:], self._places[:]
        return twin

    @property
    def free_at(self) -> float:
        """When it can begin the next request."""
        return max(self._cores[:1] + self._places[:1])

    def serve(self, arrival: float, computing: float, waiting: float) -> float:
        """When this request is done. Call it in order of arrival."""
        done = max(arrival, self.free_at) + computing + waiting
        self.keep(done, waiting)
        return done

    def keep(self, done: float, waiting: float) -> None:
        """`serve` for a request whose end is known."""
        heapq.heapreplace(self._cores, max(self._cores[0], done - waiting))
        if self._places:
            heapq.heapreplace(self._places, max(self._places[0], done))
