"""Counting what a program waits for at once, from requests that were sent together."""

import random
from math import inf

import pytest

from rpwa_plugin.workload.gate.log import Entry
from rpwa_plugin.workload.warm_up import Burst, concurrency_of

STEADY_S = [0.0502, 0.0509, 0.0501, 0.058, 0.0503, 0.0502]
VARYING_S = [0.012, 0.110, 0.025, 0.061, 0.004, 0.088]


def burst(size, pool, wait_s, processes=1):
    """A request costs 1 ms of CPU, and then waits for one of the pool's places."""
    ends, turns = [], []
    for number in range(size):
        given = number / 1e3
        free = sorted(ends)[-pool] if len(ends) >= pool else 0.0
        ends.append(end := max(given, free) + wait_s())
        turns.append(Entry(b"", number, True, number, 0, end, end, 0, 0, 0, end - given, 1, 1))
    return Burst(turns, processes, False)


@pytest.mark.parametrize(("pool", "size"), [(1, 6), (2, 13), (4, 27), (10, 69), (inf, 128)])
@pytest.mark.parametrize("varies", [False, True])
def test_a_pool_shows_in_the_order_and_the_length_of_the_waits(pool, size, varies):
    draw = random.Random(0)
    wait_s = (lambda: draw.expovariate(20)) if varies else lambda: 0.05
    bursts = [burst(size, pool, wait_s) for _ in range(2)]
    found = concurrency_of(bursts, VARYING_S if varies else STEADY_S)
    assert found.limit == pool
    assert pool < inf or 30 < found.seen <= 128


def test_waits_that_slow_each_other_are_not_taken_for_free():
    bursts = [burst(size, inf, lambda size=size: 0.01 * size) for size in (6, 41, 41)]
    assert concurrency_of(bursts, STEADY_S).seen == 6


def test_processes_whose_work_hides_their_waits_are_taken_to_block():
    bursts = [burst(12, inf, lambda: 0.002, processes=4)] * 2
    assert concurrency_of(bursts, [0.002] * 6).limit == 4


def test_a_timer_that_wakes_one_more_process_is_not_counted():
    assert concurrency_of([Burst([], 5, True), Burst([], 4, False)], [])[:2] == (4, False)
