import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# Together these take about as long as all other tests that need no root.
SLOW = (
    "tests/planning/driver/test_optimality.py",
    "tests/planning/test_replan.py::test_the_goals_are_met_in_order_as_brute_force_finds",
    "tests/sweep/test_cluster.py",
    "tests/sweep/test_other_systems.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(SLOW):
        item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and not (hasattr(os, "geteuid") and os.geteuid() == 0):
        if os.environ.get("CI"):
            pytest.fail("This test needs root, and CI may not skip it.")
        pytest.skip("needs root: run scripts/test")
