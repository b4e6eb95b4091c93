"""Servers at a hub or in a cloud, from the plan to its simulation."""

from dataclasses import replace
from math import inf

import numpy as np
import pytest
from hypothesis import given, settings

from rpwa_plugin.errors import InputError, NoPlanError
from rpwa_plugin.planning import METHODS, make_plan, verify_plan
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.replan import replan
from rpwa_plugin.results.simulated import simulate
from rpwa_plugin.scenario import ServerModel, load_scenario
from tests.planning.brute_force import placements
from tests.planning.scenarios import sited_scenarios
from tests.rigs import ROOT

CLOUD = load_scenario(ROOT / "topologies/cloud.yaml")
ROOMS = """
topology:
  links:
    - {between: [r1, hub], delay: 2ms}
    - {between: [r2, hub], delay: 2ms}
    - {between: [r3, hub], delay: 2ms}
  hosts: {h1: [r1], h2: [r2], h3: [r3]}
types:
  job: {deadline: 7ms, cycles_per_request: 1e6, min_cpu: 1GHz, max_cpu: 1GHz, rate: 50}
servers:
  edge: {cpu: 1GHz}
"""


@pytest.fixture
def rooms(tmp_path):
    def rooms(more=""):
        (tmp_path / "core_site.yaml").write_text(ROOMS + more)
        return load_scenario(tmp_path / "core_site.yaml")

    return rooms


def test_a_note_names_the_hub_that_is_no_site(rooms):
    plan = make_plan(rooms(), "delay-aware")
    (note,) = plan.notes
    assert plan.cost == 3 and "At hub it would carry 150: list in `sites`" in note
    with pytest.raises(NoPlanError, match="At hub it would carry 150"):
        make_plan(rooms(), "rpwa-d")
    assert make_plan(rooms("sites: [r1, r2, r3]"), "delay-aware").notes == ()


@pytest.mark.parametrize("method", METHODS)
def test_one_server_at_the_hub_serves_all(rooms, method):
    plan = make_plan(rooms("sites: [hub]"), method)
    assert (plan.cost, plan.admitted_fraction, plan.servers[0].site) == (1, 1, "hub")
    assert [load.predicted_ms for load in plan.assignments] == pytest.approx([4 + 1e3 / 850] * 3)


def test_access_points_that_no_site_reaches_are_named(rooms):
    plan = make_plan(rooms("sites: [r1]"), "delay-aware")
    assert plan.admitted_fraction == pytest.approx(1 / 3)
    assert "At no site can an app answer in time for r2, r3" in plan.notes[0]


def test_given_delays_cover_the_sites_too(rooms):
    scenario = rooms("sites: [hub]")
    plan = make_plan(scenario, delays=declared_delays(scenario) / 2)
    assert plan.assignments[0].predicted_ms == pytest.approx(2 + 1e3 / 850)
    with pytest.raises(InputError, match="each of the 4 access points and other sites"):
        make_plan(scenario, delays=np.zeros((3, 3)))


@pytest.mark.parametrize("method", ["mip", "delay-aware"])
def test_the_urgent_type_stays_near_and_the_other_goes_to_the_cloud(method):
    plan = make_plan(CLOUD, method)
    assert {(app.type, app.site) for app in plan.apps} == {("control", "hub"), ("search", "cloud")}
    assert (plan.cost, plan.lower_bound, plan.status) == (8, 8, "optimal")


def test_rpwa_d_leaves_out_a_cloud_that_is_too_far_unless_it_needs_it():
    near = replace(
        CLOUD, types=CLOUD.types | {"control": replace(CLOUD.types["control"], deadline_ms=20)}
    )
    plan = make_plan(near)
    assert plan.admitted_fraction == 1 and "RPWA-D leaves out cloud" in plan.notes[0]
    one_edge = near.servers | {"edge": replace(near.servers["edge"], count=1)}
    plan = make_plan(replace(near, servers=one_edge))
    assert [(app.type, app.site) for app in plan.apps] == [("search", "cloud")]
    assert "from room1 to cloud and back" in plan.notes[0]


@settings(max_examples=60)
@given(sited_scenarios())
def test_rpwa_d_buys_the_cheapest_servers_that_may_hold_its_apps(scenario):
    try:
        plan = make_plan(scenario, work_limit=20_000)
    except NoPlanError as error:
        assert "fails its check" not in str(error)
        return
    whole = declared_delays(scenario).max() < inf and "leaves out" not in str(plan.notes)
    if whole and len(plan.apps) < 5:
        least = min(cost for cost, _ in placements(scenario, [app.cpu_ghz for app in plan.apps]))
        assert (plan.cost, plan.status) == (pytest.approx(least), "optimal")


def test_verify_refuses_a_server_where_it_may_not_stand():
    plan = make_plan(CLOUD, "mip")
    moved = CLOUD.servers | {"large": ServerModel("large", 4, sites=("room1",))}
    (fault,) = verify_plan(replace(CLOUD, servers=moved), plan)
    assert fault.message == "Model large may stand only at room1, not at cloud."
    (fault,) = verify_plan(replace(CLOUD, listed_sites=("room1", "cloud")), plan)
    assert fault.message == "The scenario has no site 'hub'."


def test_a_replan_keeps_what_the_cloud_can_answer_when_the_hub_dies():
    plan = make_plan(CLOUD, "mip")
    new = replan(CLOUD, plan, None, dead_sites=["hub"], dead_apps=[], used_names=[])
    assert verify_plan(CLOUD, new) == []
    assert {load.type for load in new.assignments if load.app} == {"search"}


def test_the_simulation_counts_the_way_to_the_site(rooms):
    scenario = rooms("sites: [hub]")
    (row,) = simulate(scenario, make_plan(scenario)).types
    assert row.long_run.ms == pytest.approx(4 + 1e3 / 850, rel=0.02)
