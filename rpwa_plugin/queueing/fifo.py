"""When jobs leave a first-in, first-out queue that has one worker or several."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def idle_workers(count: int = 1) -> Floats:
    """A `free_at` for a queue that has had no job."""
    return np.full(count, -np.inf)


def departures(arrivals: Floats, services: Floats, free_at: Floats | None = None) -> Floats:
    """When each job leaves, given in order of arrival along the last axis.

    `free_at` has the time at which each worker is free, earliest first; by default there is one,
    and it is idle. Other axes are independent queues, which all start from `free_at`. For a single
    queue it is brought up to date, so that the next call goes on from there.
    """
    free_at = idle_workers() if free_at is None else free_at
    if len(free_at) > 1:
        left = np.empty(arrivals.shape)
        for row in np.ndindex(arrivals.shape[:-1]):
            own = free_at.copy() if row else free_at
            jobs = (np.ascontiguousarray(column[row], float) for column in (arrivals, services))
            _compiled()(*jobs, own, left[row])
        return left
    # Lindley's d[n] = max(d[n-1], a[n]) + s[n] unrolls to a running sum and a running maximum.
    left = np.cumsum(services, axis=-1)
    start = arrivals - left
    start += services
    start[..., :1] = np.maximum(start[..., :1], free_at)
    left += np.maximum.accumulate(start, axis=-1, out=start)
    if left.ndim == 1 and len(left):
        free_at[:] = left[-1]
    return left


def _several_workers(arrivals: Floats, services: Floats, free_at: Floats, left: Floats) -> None:
    """Kiefer and Wolfowitz's recursion: each job takes the worker that is free first."""
    for job in range(len(arrivals)):
        left[job] = end = max(free_at[0], arrivals[job]) + services[job]
        place = 1
        while place < len(free_at) and free_at[place] < end:
            free_at[place - 1] = free_at[place]
            place += 1
        free_at[place - 1] = end


@cache
def _compiled() -> Callable[..., None]:
    """numba takes a second to load, which apps with one worker are spared."""
    from numba import njit

    return njit(cache=True, nogil=True)(_several_workers)
