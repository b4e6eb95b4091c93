import pytest
from hypothesis import given, settings

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import make_plan
from rpwa_plugin.scenario import ServerModel
from tests.planning.scenarios import line, small_scenarios

ONE_SERVER = [ServerModel("c2", 2, count=1)]


def admitted(plan):
    return [load.admitted_rps for load in plan.assignments]


def test_the_densest_site_gets_the_server_whatever_it_costs():
    # Only ap3 has three loads of 200 within half the deadline.
    plan = make_plan(line([300, 10, 200, 200, 200], 2, ONE_SERVER, {"ap3": 100}), "dbc")
    assert [server.site for server in plan.servers] == ["ap3"]
    assert admitted(plan) == [0, 0, 200, 200, 200]
    assert "every server on offer is in use" in plan.notes[0]


def test_a_load_that_does_not_fit_whole_is_turned_away_whole():
    scenario = line([500, 500], max_instances=1)
    plan = make_plan(scenario, "dbc")
    assert admitted(plan) == [500, 0]
    assert "max_instances is 1" in plan.notes[0]
    assert make_plan(scenario, "rpwa-d").admitted_fraction > 0.8


def test_the_server_is_the_smallest_that_holds_its_apps():
    models = [ServerModel(f"c{ghz}", ghz) for ghz in (2, 4, 8)]
    plan = make_plan(line([600, 600], servers=models), "dbc")
    assert ([server.model for server in plan.servers], len(plan.apps)) == (["c4"], 2)


def test_with_no_load_admitted_there_is_no_plan():
    with pytest.raises(NoPlanError, match=r"(?s)DBC admits no load.*whole or not at all"):
        make_plan(line([2000]), "dbc")


@settings(max_examples=60)
@given(small_scenarios(max_aps=7, max_types=3))
def test_no_load_is_admitted_in_part_and_nothing_is_claimed(scenario):
    try:
        plan = make_plan(scenario, "dbc")
    except NoPlanError as error:
        assert "DBC admits no load" in str(error)
    else:
        assert all(load.admitted_rps in (0, load.offered_rps) for load in plan.assignments)
        assert (plan.status, plan.lower_bound) == ("feasible", None)
