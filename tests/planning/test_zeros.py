"""A cost, a rate or a count of 0 is a value like any other."""

from dataclasses import replace

import pytest

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import METHODS, make_plan, verify_plan
from rpwa_plugin.planning.prediction import under_demand
from rpwa_plugin.planning.replan import replan
from rpwa_plugin.scenario import ServerModel, load_scenario
from tests.planning.scenarios import line

FREE_SITE = """
version: 1
topology:
  links:
    - {between: [a, b], delay: 1ms}
types:
  job: {deadline: 20ms, cycles_per_request: 2e6, min_cpu: 1GHz, max_cpu: 1GHz}
demand:
  b: {job: 50}
servers:
  edge: {cpu: 2GHz}
cost: {per_ghz: 0, sites: {a: 0, b: 1000}}
"""


def free(scenario):
    return replace(scenario, cost_per_ghz=0, site_cost=dict.fromkeys(scenario.access_points, 0))


@pytest.mark.parametrize(("method", "bound"), [("rpwa-d", None), ("mip", 0), ("delay-aware", 0)])
def test_a_free_site_beats_a_dear_one_that_is_nearer(tmp_path, method, bound):
    (tmp_path / "free-site.yaml").write_text(FREE_SITE)
    plan = make_plan(load_scenario(tmp_path / "free-site.yaml"), method)
    assert [server.site for server in plan.servers] == ["a"]
    assert (plan.cost, plan.lower_bound, plan.status) == (0, bound, "optimal")


def test_where_servers_are_free_rpwa_d_puts_each_app_beside_its_load():
    plan = make_plan(free(line([700, 700, 700], delay_ms=0.5)))
    site_of = {app.name: app.site for app in plan.apps}
    assert [site_of[load.app] for load in plan.assignments] == ["ap0", "ap1", "ap2"]


def test_free_servers_that_cannot_hold_all_load_admit_the_most():
    scenario = free(line([600, 600], delay_ms=0, servers=[ServerModel("c2", 2, count=1)]))
    plan = make_plan(scenario, "delay-aware")
    assert (plan.cost, plan.lower_bound, plan.status) == (0, None, "optimal")
    assert plan.admitted_fraction == pytest.approx(850 / 1200)


@pytest.mark.parametrize("method", METHODS)
def test_no_load_needs_no_server(method):
    plan = make_plan(line([0, 0]), method)
    assert (plan.servers, plan.cost, plan.admitted_fraction) == ((), 0, 1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("headroom_percent", [0, 20])
def test_a_rate_of_zero_among_others(method, headroom_percent):
    scenario = replace(line([1, 1]), demand_rps={("ap0", "vision"): 0.0, ("ap1", "vision"): 50})
    plan = make_plan(scenario, method, headroom_percent=headroom_percent)
    assert (plan.admitted_fraction, verify_plan(scenario, plan)) == (1, [])


def test_a_load_that_was_idle_at_a_replan_keeps_its_app_when_it_returns():
    scenario = line([100])
    idle = replace(scenario, demand_rps={("ap0", "vision"): 0.0})
    plan = replan(idle, make_plan(scenario), None, dead_sites=(), dead_apps=(), used_names=())
    [load] = under_demand(scenario, plan, [[0]]).assignments
    assert (load.app, load.admitted_rps) == ("vision-1", 100)


@pytest.mark.parametrize("method", ["rpwa-d", "mip", "delay-aware"])
@pytest.mark.parametrize("servers", [[], [ServerModel("c6", 6, count=0)]])
def test_with_no_server_on_offer_the_reason_is_the_count(method, servers):
    with pytest.raises(NoPlanError, match="Every server's count is 0"):
        make_plan(line([100], servers=servers), method)
