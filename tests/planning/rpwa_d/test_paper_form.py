"""DALA as bin packing admits what the paper's own linear form does."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.paper_dala import our_admitted_rps, paper_admitted_rps
from tests.planning.scenarios import line


@settings(max_examples=15)
@given(
    rates=st.lists(st.integers(100, 1000), min_size=2, max_size=4),
    limit=st.integers(1, 2),
    percentile=st.sampled_from([None, 90]),
)
def test_both_forms_admit_the_same_load(rates, limit, percentile):
    scenario = line(rates, delay_ms=0.7, max_instances=limit, percentile=percentile)
    assert our_admitted_rps(scenario) == pytest.approx(paper_admitted_rps(scenario))
