import numpy as np
import pytest
from scipy import stats

from rpwa_plugin.workload.schedule import Schedule, Stream

STREAMS = [Stream("a", "web", 100, 2e6), Stream("b", "web", 300, 2e6)]


def until(schedule, end_s):
    found = []
    while schedule.next_s < end_s:
        found += filter(None, [schedule.step()])
    return found


def test_gaps_and_sizes_are_exponential():
    arrivals = until(Schedule(STREAMS, 1), 20)
    gaps = np.diff([arrival.at_s for arrival in arrivals])
    assert stats.kstest(gaps * 400, "expon").pvalue > 0.01
    assert stats.kstest([arrival.cycles / 2e6 for arrival in arrivals], "expon").pvalue > 0.01


def test_a_load_sees_the_same_requests_whatever_else_there_is_but_not_with_another_seed():
    alone = until(Schedule(STREAMS[:1], 1), 1)
    assert [a for a in until(Schedule(STREAMS, 1), 1) if a.stream == 0] == alone
    assert until(Schedule(STREAMS[:1], 2), 1) != alone


def test_a_rate_changes_at_its_time():
    schedule = Schedule(STREAMS[:1], 1)
    schedule.set_rate(10, 0, 0)
    schedule.set_rate(20, 0, 400)
    counts, _ = np.histogram([arrival.at_s for arrival in until(schedule, 30)], [0, 10, 20, 30])
    assert list(counts) == pytest.approx([1000, 0, 4000], rel=0.1)
