"""Live runs with a server where no load enters."""

import pytest

from rpwa_plugin import Testbed
from rpwa_plugin.planning import make_plan
from rpwa_plugin.scenario import Event, ServerDown, load_scenario
from tests.rigs import DILATION, ROOT, ring

pytestmark = pytest.mark.root

BY_APP = {"apps": [ROOT / "controllers/shortest_path.py"], "observe_links": True}


@pytest.mark.parametrize("options", [{}, {**BY_APP, "forwarding": "app"}], ids=["rpwa", "app"])
def test_a_site_with_no_load_serves_the_access_points(tmp_path, options):
    scenario = ring(tmp_path, access_points=["b", "c"], sites=["a", "d"])
    with Testbed(scenario, dilation=DILATION, **options) as testbed:
        assert testbed.measure().path_ms("b", "a") == pytest.approx(4, rel=0.05)
        results = testbed.bench(40)
        testbed.bench(10, events=[Event(0, ServerDown("a"))])
        again = testbed.bench(10)
    assert [server.site for server in results.plan.servers] == ["a"]
    assert results.trusted, results.warnings
    assert {sample.outcome for sample in (*results.samples, *again.samples)} == {"ok"}


def test_a_saved_plan_with_load_at_junctions_is_deployed(tmp_path):
    topology = {"file": str(ROOT / "tests/scenario/maps/not_sites.gml")}
    everywhere = ["West", "East", "None", "Upstream"]
    plan = make_plan(
        load_scenario(ring(tmp_path, topology=topology, cost=None, access_points=everywhere))
    )
    with Testbed(
        load_scenario(ring(tmp_path, topology=topology, cost=None)), dilation=2
    ) as testbed:
        testbed.deploy(plan)
        assert {sample.ap for sample in testbed.bench(60).samples} == set(everywhere)
