from math import inf, nan

import numpy as np
import pytest

from rpwa_plugin.errors import InputError
from rpwa_plugin.planning import make_plan
from rpwa_plugin.planning.delays import declared_delays
from tests.planning.scenarios import build, line


def test_declared_delays_take_the_fastest_of_parallel_links_and_keep_zero_delays():
    links = [("a", "b", 1), ("a", "b", 3), ("b", "a", 2), ("b", "c", 0)]
    delays = declared_delays(build(links, {}, aps=["c", "a", "alone"]))
    assert delays.tolist() == [[0, 1, inf], [1, 0, inf], [inf, inf, 0]]


def test_given_delays_replace_the_declared_ones_from_row_to_column():
    scenario = line([100, 100], min_cpu_ghz=0.1)
    plan = make_plan(scenario, delays=np.array([[0, 3.0], [1.0, 0]]))
    assert (plan.apps[0].site, plan.apps[0].cpu_ghz) == ("ap0", pytest.approx(0.9))
    assert [load.predicted_ms for load in plan.assignments] == pytest.approx([4, 6])


def test_a_route_that_exists_one_way_only_is_not_used_the_other_way():
    plan = make_plan(line([100, 100]), delays=np.array([[0, inf], [1.0, 0]]))
    site_of = {app.name: app.site for app in plan.apps}
    assert site_of[plan.assignments[0].app] == "ap0"


@pytest.mark.parametrize(
    ("delays", "reason"),
    [([[0]], "shape"), ([[0, nan], [1, 0]], "0 ms or more"), ([[0, -1], [1, 0]], "0 ms or more")],
)
def test_bad_delays(delays, reason):
    with pytest.raises(InputError, match=reason):
        make_plan(line([1, 1]), delays=delays)
