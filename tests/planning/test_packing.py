import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rpwa_plugin.planning.packing import evenest_fills
from tests.planning.brute_force import partitions


@given(st.lists(st.integers(1, 50), min_size=1, max_size=6), st.integers(1, 4), st.integers(1, 99))
def test_no_sharing_carries_more_than_the_evenest_fills(sizes, bins, capacity):
    best = max(
        sum(min(capacity, sum(group)) for group in groups)
        for groups in partitions(sizes)
        if len(groups) <= bins
    )
    assert np.minimum(evenest_fills(np.array(sizes, float), bins), capacity).sum() >= best - 1e-9


def test_the_evenest_fills_of_like_items_are_exact():
    assert evenest_fills(np.full(10, 235.0), 3).tolist() == [940, 705, 705]
