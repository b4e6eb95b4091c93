"""`memory`, `existing` and `price`, from the file to the plan and its check."""

from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings

from rpwa_plugin.errors import InputError, InvalidPlanError, NoPlanError
from rpwa_plugin.planning import METHODS, Instance, Solution, make_plan, verify_plan
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.prediction import mean_latency_ms
from rpwa_plugin.planning.replan import replan
from rpwa_plugin.scenario import load_scenario, scenario_yaml
from tests.planning.brute_force import least_cost_of_apps
from tests.planning.scenarios import small_scenarios, with_server_keys

INPUTS = Path(__file__).with_name("inputs")
HUB = """
topology:
  links: [{between: [a, hub], delay: 1ms}, {between: [b, hub], delay: 1ms}]
access_points: [a, b]
types:
  t: {deadline: 20ms, cycles_per_request: 1e6, min_cpu: 1GHz, max_cpu: 1GHz, rate: 10,
      memory: 512Mi}
"""


@pytest.fixture
def hub(tmp_path):
    def hub(more):
        (tmp_path / "hub.yaml").write_text(HUB + more)
        return load_scenario(tmp_path / "hub.yaml")

    return hub


@pytest.mark.parametrize("method", ["rpwa-d", "mip", "delay-aware", "dbc"])
def test_apps_that_share_no_servers_memory_take_two(method):
    plan = make_plan(load_scenario(INPUTS / "memory.yaml"), method)
    assert (plan.cost, len(plan.servers), plan.admitted_fraction) == (8, 2, 1)


def test_verify_and_a_replan_count_the_memory():
    scenario = load_scenario(INPUTS / "memory.yaml")
    no_limit = replace(scenario, servers={"box": replace(scenario.servers["box"], memory_gb=None)})
    (fault,) = verify_plan(scenario, make_plan(no_limit))
    assert "take 6 GB of memory; its server has 4" in fault.message
    new = replan(scenario, make_plan(scenario), None, dead_sites=["a"], dead_apps=(), used_names=())
    assert (len(new.apps), new.admitted_fraction) == (1, 0.5)


@pytest.mark.parametrize("method", METHODS)
def test_a_server_that_stands_is_free_and_not_counted(method):
    scenario = load_scenario(INPUTS / "existing.yaml")
    plan = make_plan(scenario, method)
    assert (plan.cost, [server.site for server in plan.servers]) == (0, ["a"])
    if method in ("delay-aware", "mip", "k-median"):
        plan = make_plan(scenario, method, servers=1)
        assert (plan.cost, [server.site for server in plan.servers]) == (1, ["a", "d"])
        assert mean_latency_ms(scenario, plan) == pytest.approx(1.70, abs=0.005)


def test_a_users_method_need_not_list_the_servers_that_stand_and_may_not_replace_one(hub):
    scenario = hub("servers: {s: {cpu: 1GHz}, l: {cpu: 2GHz}}\nexisting: {hub: s}")
    apps = [Instance("t", "hub", 1, {"a": 10, "b": 10})]
    assert make_plan(scenario, lambda _: Solution({}, apps)).cost == 0
    with pytest.raises(InvalidPlanError, match="hub has its s already; the plan buys a l there"):
        make_plan(scenario, lambda _: Solution({"hub": "l"}, apps))


@pytest.mark.parametrize("method", ["rpwa-d", "mip", "delay-aware"])
def test_a_larger_model_may_be_the_cheaper(hub, method):
    plan = make_plan(hub("servers: {s: {cpu: 2GHz}, l: {cpu: 8GHz, price: 1.5}}"), method)
    assert (plan.cost, plan.servers[0].model) == (1.5, "l")


def test_the_keys_are_read_and_written_back(hub, tmp_path):
    scenario = hub(
        "servers: {s: {cpu: 2GHz, memory: 4 GB, price: 0, count: 0}}\nexisting: {hub: s}"
    )
    assert scenario.types["t"].memory_gb == 0.536870912
    assert (scenario.sites, scenario.existing) == (("a", "b", "hub"), {"hub": "s"})
    (tmp_path / "again.yaml").write_text(scenario_yaml(scenario))
    assert load_scenario(tmp_path / "again.yaml") == scenario
    assert make_plan(scenario).servers[0].site == "hub"


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("servers: {s: {cpu: 2GHz, memory: 4}}", "has no unit. Write it like 3GB"),
        ("servers: {s: {cpu: 2GHz, price: -1}}", "is negative"),
        ("servers: {s: {cpu: 2GHz, count: 0}}", "whole number of 1 or more"),
        ("servers: {box: {cpu: 2GHz}}\nexisting: {hub: bx}", "not a server model. Did you mean"),
        ("servers: {box: {cpu: 2GHz}}\nexisting: {hbu: box}", "not a switch. Did you mean"),
    ],
)
def test_a_slip_is_named(hub, more, words):
    with pytest.raises(InputError, match=rf"hub\.yaml, line \d+.*{words}"):
        hub(more)


@pytest.mark.parametrize("method", ["rpwa-d", "mip", "delay-aware", "dbc"])
def test_an_app_that_no_server_has_the_memory_for_is_named(hub, method):
    with pytest.raises(NoPlanError, match=r"memory is above the 0\.5 GB of the largest server"):
        make_plan(hub("servers: {s: {cpu: 2GHz, memory: 500MB}}"), method)


def test_with_these_keys_the_default_method_is_delay_aware(hub):
    assert make_plan(load_scenario(INPUTS / "existing.yaml")).method == "delay-aware"
    assert make_plan(load_scenario(INPUTS / "one-core.yaml")).method == "rpwa-d"


def test_the_advice_knows_of_memory_and_of_the_servers_that_stand(hub):
    def advice(more):
        notes = make_plan(hub(f"demand: {{a: {{t: 1500}}}}\n{more}"), work_limit=200).notes
        return [why for note in notes for why in note.fields.get("reasons", [note])]

    assert advice("sites: [a]\nservers: {s: {cpu: 4GHz}}")[0].fields["may_split"]
    assert not advice("sites: [a]\nservers: {s: {cpu: 4GHz, memory: 1GB}}")[0].fields["may_split"]
    stands = "servers: {s: {cpu: 1GHz, count: 0}}\nexisting: {a: s}"
    assert {"count", "taken_sites"} <= {why.kind for why in advice(stands)}


@settings(max_examples=50)
@given(with_server_keys(small_scenarios(3, 2)))
def test_rpwa_d_buys_the_cheapest_servers_for_its_apps(scenario):
    try:
        plan = make_plan(scenario, "rpwa-d", work_limit=20_000)
    except NoPlanError as error:
        assert not isinstance(error, InvalidPlanError)
        return
    if declared_delays(scenario).max() < float("inf") and len(plan.apps) < 6:
        least = least_cost_of_apps(scenario, plan.apps)
        assert (plan.cost, plan.status) == (pytest.approx(least), "optimal")
