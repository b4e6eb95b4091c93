"""Random combinations of all options and server keys, against brute force."""

from dataclasses import replace
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import InvalidPlanError, NoPlanError
from rpwa_plugin.planning import METHODS, Problem, make_plan, verify_plan
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.milp.export import write_model
from rpwa_plugin.planning.options import BASELINES
from rpwa_plugin.planning.prediction import mean_latency_ms
from rpwa_plugin.planning.replan import replan
from tests.planning.brute_force import fleets, most_load_split, whole_load_plans
from tests.planning.scenarios import sited_scenarios, small_scenarios, with_server_keys
from tests.planning.test_solvers import read_by_highs

OPTIONS = st.fixed_dictionaries(
    {
        "split": st.booleans(),
        "survive": st.sampled_from([0, 1]),
        "servers": st.sampled_from([None, None, 2, 1, 3]),
        "max_cost": st.sampled_from([None, None, None, 9, 16.5, 0]),
    }
)


@st.composite
def problems(draw):
    """Brute force splits the loads of one type only, among a few apps."""
    options = draw(OPTIONS)
    scenarios = small_scenarios(3, 1) | sited_scenarios(2, 1)
    scenarios |= st.nothing() if options["split"] else small_scenarios(2, 2) | sited_scenarios(2, 2)
    scenario, less = draw(with_server_keys(scenarios)), draw(st.sampled_from([1, 0.4]))
    if options["split"]:
        kind = replace(scenario.types["t0"], max_instances=draw(st.integers(1, 3)))
        scenario = replace(scenario, types={"t0": kind})
    demand_rps = {load: less * rps for load, rps in scenario.demand_rps.items()}
    return replace(scenario, demand_rps=demand_rps), options


def by_fleet(scenario, split, survive, servers, max_cost):
    """(cost, the most requests/s after the worst failure, its plans with whole loads) of each."""
    plans_on = whole_load_plans(scenario)

    def most_rps(fleet):
        return most_load_split(scenario, fleet) if split else max(plans_on(fleet))[0]

    for cost, fleet in fleets(scenario, servers, max_cost):
        cases = [{s: m for s, m in fleet.items() if s != site} for site in fleet if survive]
        yield cost, min(map(most_rps, cases or [fleet])), plans_on(fleet)


def needs_a_second_site(notes):
    """The planner turns such a load away in every case; brute force only when its site fails."""
    return any(why.kind == "one_site" for note in notes for why in note.fields.get("reasons", ()))


def admitted_rps(plan):
    return sum(load.admitted_rps for load in plan.assignments)


@settings(max_examples=80)
@given(problems(), st.sampled_from([("mip", 3000), ("delay-aware", 400), ("delay-aware", 3)]))
def test_no_broken_plan_no_false_proof_and_no_false_bound(problem, effort):
    (scenario, options), (method, steps) = problem, effort
    truth, offered_rps = list(by_fleet(scenario, **options)), sum(scenario.demand_rps.values())
    most_rps = max(rps for _, rps, _ in truth)
    try:
        plan = make_plan(scenario, method, work_limit=steps, **options)
    except NoPlanError as error:
        verdict, *reasons = error.notes  # a plan that fails its check has none
        if verdict.kind == "not_all_fits":
            assert most_rps < offered_rps * (1 - 1e-9)
        elif verdict.kind == "none_found":
            assert method != "mip"
        else:
            assert most_rps < 1e-6 or needs_a_second_site(reasons)
        return
    rps, mean_ms = admitted_rps(plan), mean_latency_ms(scenario, plan)
    assert verify_plan(scenario, plan) == [] and rps <= most_rps * (1 + 1e-6)
    assert {
        server.site: server.model for server in plan.servers
    }.items() >= scenario.existing.items()
    assert len(plan.failover) == options["survive"] * len(plan.servers)
    assert plan.notes or plan.admitted_fraction == 1
    for note in () if needs_a_second_site(plan.notes) else plan.notes:
        assert note.fields.get("most_rps", inf) >= most_rps
    able = [(cost, plans) for cost, own_rps, plans in truth if own_rps >= rps * (1 - 1e-9)]
    least_cost = min((cost for cost, _ in able), default=plan.cost)
    as_much = (ms / r for _, plans in able for r, ms in plans if abs(r - rps) < 1e-7 * rps)
    least_ms = min(as_much, default=inf)
    assert (plan.lower_bound or 0) <= least_cost + 1e-9
    assert (plan.latency_bound_ms or 0) <= least_ms * (1 + 1e-6)
    limited = options["servers"] is not None or options["max_cost"] is not None
    assert (plan.latency_bound_ms is not None) == limited
    if plan.status == "optimal":
        assert rps == pytest.approx(most_rps, rel=3e-6)
        assert mean_ms <= least_ms * (1 + 2e-5) if limited else plan.cost <= least_cost + 1e-9
    else:
        assert method != "mip" or limited


@settings(max_examples=25)
@given(problems())
def test_the_written_model_has_the_optimum(tmp_path_factory, problem):
    scenario, options = problem
    truth, offered_rps = list(by_fleet(scenario, **options)), sum(scenario.demand_rps.values())
    costs = [cost for cost, rps, _ in truth if rps >= offered_rps * (1 - 1e-9)]
    path, limited = (
        tmp_path_factory.mktemp("model") / "model.lp",
        options["servers"] or options["max_cost"] is not None,
    )
    if costs:
        write_model(Problem(scenario, declared_delays(scenario), **options), path)
        value, names = read_by_highs(path)
        assert value == pytest.approx(-offered_rps if limited else min(costs))
        assert [name for name in names if name.startswith("x(")] == []


@settings(max_examples=30)
@given(with_server_keys(small_scenarios(6, 3) | sited_scenarios(4, 3)), OPTIONS, st.data())
def test_every_method_and_a_replan_keep_the_server_keys(scenario, options, data):
    limits = {name: options[name] for name in ("servers", "max_cost")}
    for method in METHODS:
        taken = {"delay-aware": options, **dict.fromkeys(BASELINES, limits)}
        try:
            plan = make_plan(scenario, method, work_limit=60, **taken.get(method, {}))
        except NoPlanError as error:
            assert not isinstance(error, InvalidPlanError), error
            continue
        assert verify_plan(scenario, plan) == []
        if method == "delay-aware":
            dead = [data.draw(st.sampled_from(plan.apps)).site]
            new = replan(
                scenario,
                plan,
                None,
                dead_sites=dead,
                dead_apps=(),
                used_names=(),
                time_limit_s=0.05,
            )
            assert verify_plan(scenario, new) == []


@settings(max_examples=25)
@given(with_server_keys(small_scenarios(7, 3) | sited_scenarios(5, 3)), st.sampled_from([1, 40]))
def test_a_limit_that_the_plain_plan_keeps_costs_no_load(scenario, steps):
    try:
        plain = make_plan(scenario, "delay-aware", work_limit=steps)
    except NoPlanError:
        return
    bought = max(len(plain.servers) - len(scenario.existing), 1)
    for limit in ({"servers": bought}, {"max_cost": plain.cost}):
        within = make_plan(scenario, work_limit=steps, **limit)
        assert admitted_rps(within) >= admitted_rps(plain) * (1 - 2e-6)
