"""Counting a program's workers from six requests that were sent at once."""

from math import inf

import pytest

from rpwa_plugin.workload.gate.log import Entry
from rpwa_plugin.workload.warm_up import workers_of

STEADY, VARYING = [20, 20.5, 20], [5, 45, 10]


@pytest.mark.parametrize(
    ("waited", "alone", "workers"),
    [
        ([18, 38, 57, 77, 97, 116], STEADY, 1),
        ([18, 18, 37, 37, 56, 56], STEADY, 2),
        ([16, 16, 16, 16, 28, 28], STEADY, 4),
        ([17, 17, 18, 18, 19, 20], STEADY, inf),
        ([9, 12, 30, 41, 44, 60], VARYING, 1),
        ([9, 3, 70, 11, 44, 16], VARYING, inf),
    ],
)
def test_workers_show_in_the_order_and_the_length_of_the_waits(waited, alone, workers):
    burst = [
        Entry(b"", number, True, number, 0, time, time, 0, 0, time, time, 1, 1)
        for number, time in enumerate(waited)
    ]
    assert workers_of(burst, alone) == workers
