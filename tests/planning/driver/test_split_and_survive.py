"""`split` and `survive`, against brute force and through the commands."""

import json
from dataclasses import replace
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin import InputError, simulate
from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import make_plan, plan_json, read_plan, verify_plan
from tests.planning.brute_force import least_cost_split, least_cost_surviving
from tests.planning.scenarios import VISION, build, line, sited_scenarios, small_scenarios

HOT_SPOT = build(
    [("stadium", "core", 1), ("suburb", "core", 1)],
    {("stadium", "vision"): 1400, ("suburb", "vision"): 200},
    [replace(VISION, deadline_ms=20)],
    aps=["stadium", "suburb"],
)


def assert_optimal(scenario, least, **option):
    if least == inf:
        with pytest.raises(NoPlanError, match=r"No plan admits|No load can"):
            make_plan(scenario, "mip", work_limit=600, **option)
    else:
        plan = make_plan(scenario, "mip", work_limit=6000, **option)
        assert (plan.cost, plan.lower_bound) == pytest.approx((least, least))
        assert (plan.status, plan.admitted_fraction) == ("optimal", 1)


@settings(max_examples=60)
@given(small_scenarios(3, 1) | sited_scenarios(2, 1), st.integers(2, 4), st.sampled_from([1, 2.5]))
def test_mip_with_split_is_optimal(scenario, apps, more):
    types = {name: replace(kind, max_instances=apps) for name, kind in scenario.types.items()}
    demand_rps = {load: more * rps for load, rps in scenario.demand_rps.items()}
    scenario = replace(scenario, types=types, demand_rps=demand_rps)
    assert_optimal(scenario, least_cost_split(scenario), split=True)


@settings(max_examples=60)
@given(small_scenarios(3, 2) | sited_scenarios(2, 2), st.sampled_from([0.4, 1]))
def test_mip_with_survive_is_optimal(scenario, less):
    demand_rps = {load: less * rps for load, rps in scenario.demand_rps.items()}
    scenario = replace(scenario, demand_rps=demand_rps)
    assert_optimal(scenario, least_cost_surviving(scenario), survive=1)


@settings(max_examples=25)
@given(small_scenarios(5, 2) | sited_scenarios(), st.sampled_from([(1, 0), (0, 1), (1, 1)]))
def test_every_plan_holds_also_where_not_all_fits(scenario, options):
    try:
        plan = make_plan(scenario, split=options[0], survive=options[1], work_limit=150)
    except NoPlanError as error:
        assert "fails its check" not in str(error)
        return
    assert verify_plan(scenario, plan) == [] and "u0000" not in plan_json(plan)
    assert len(plan.failover) == options[1] * len(plan.servers)
    assert plan.notes or plan.admitted_fraction == 1


def test_a_hot_spot_is_shared_between_two_apps(tmp_path):
    plan = make_plan(HOT_SPOT, split=True, work_limit=2000)
    assert (plan.admitted_fraction, plan.cost, plan.status) == (1, 8, "optimal")
    assert [x.ap for x in plan.assignments] == ["stadium", "stadium", "suburb"]
    (tmp_path / "plan.json").write_text(plan_json(plan))
    assert json.loads(plan_json(plan))["split"] and read_plan(tmp_path / "plan.json") == plan
    assert verify_plan(HOT_SPOT, replace(plan, split=False))
    roomy = make_plan(HOT_SPOT, split=True, headroom_percent=20, work_limit=2000)
    for row in simulate(HOT_SPOT, roomy).loads:
        assert row.long_run.ms == pytest.approx(row.predicted_ms, rel=0.1)


def test_each_failover_is_checked(tmp_path):
    scenario = line([300, 300, 300])
    plan = make_plan(scenario, survive=1, headroom_percent=10, work_limit=2000)
    (tmp_path / "plan.json").write_text(plan_json(plan))
    assert plan.cost == 16 and read_plan(tmp_path / "plan.json") == plan
    first, second = plan.failover
    nothing = [replace(x, app=None, admitted_rps=0.0) for x in plan.assignments]
    for failover, words in [
        ({first: plan.failover[first]}, "no failover for"),
        ({first: plan.failover[second], second: plan.failover[second]}, "which has no server"),
        ({**plan.failover, first: replace(plan.failover[first], assignments=nothing)}, "Only 0"),
    ]:
        faults = verify_plan(scenario, replace(plan, failover=failover))
        assert words in " ".join(fault.message for fault in faults)


def test_a_load_that_only_one_site_can_serve_is_turned_away():
    scenario = build([("a", "b", 0.1), ("b", "far", 30)], {(s, "vision"): 50 for s in ("a", "far")})
    plan = make_plan(scenario, survive=1, work_limit=500)
    assert plan.admitted_fraction == 0.5 and "vision from far" in plan.notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "rpwa-d", "split": True}, "rpwa-d does not take --split"),
        ({"survive": 2}, "Give 1"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        make_plan(HOT_SPOT, **options)
