import os

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("root") and not (hasattr(os, "geteuid") and os.geteuid() == 0):
        if os.environ.get("CI"):
            pytest.fail("This test needs root, and CI may not skip it.")
        pytest.skip("needs root: run scripts/test")
