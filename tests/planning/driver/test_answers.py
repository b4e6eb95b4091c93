"""Scenarios whose right answer is known, and the paths that only large networks take."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.random_scenarios import random_scenario
from rpwa_plugin.errors import InputError
from rpwa_plugin.planning import (
    Instance,
    Problem,
    Solution,
    arrays,
    make_plan,
    plan_json,
    read_plan,
    repredict,
    verify_plan,
    with_spare_cpu,
)
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.layout import Layout
from rpwa_plugin.planning.prediction import mean_latency_ms
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search import repack
from rpwa_plugin.planning.search.construct import Greedy
from rpwa_plugin.scenario import AppType, ServerModel, load_scenario
from tests.planning.scenarios import line

INPUTS = Path(__file__).parents[1] / "inputs"


def test_k_servers_reach_the_least_latency_and_prove_it(tmp_path):
    scenario = load_scenario(INPUTS / "median45.yaml")
    plan = make_plan(scenario, servers=15, work_limit=20_000)
    assert (plan.status, round(mean_latency_ms(scenario, plan), 2)) == ("optimal", 16.09)
    assert plan.latency_bound_ms == pytest.approx(mean_latency_ms(scenario, plan), rel=1e-5)
    (tmp_path / "plan.json").write_text(plan_json(plan))
    assert read_plan(tmp_path / "plan.json") == plan
    (fault,) = verify_plan(scenario, replace(plan, latency_bound_ms=16.2))
    assert "bound of 16.2 ms is above" in fault.message
    assert repredict(scenario, plan, declared_delays(scenario) / 2).latency_bound_ms is None


def test_more_types_than_a_server_holds_are_all_admitted_within_a_limit():
    scenario = random_scenario("metro", 30)
    types = {f"t{n}": AppType(f"t{n}", 20 + n, 2e6, 0.5, 2) for n in range(12)}
    demand_rps = {(ap, name): 5.0 for ap in scenario.access_points for name in types}
    scenario = replace(
        scenario, types=types, demand_rps=demand_rps, servers={"s": ServerModel("s", 4)}
    )
    plain, within = (
        make_plan(scenario, "delay-aware", work_limit=300, servers=k) for k in (None, 6)
    )
    assert make_plan(scenario, "k-median", servers=6).admitted_fraction < 0.8
    assert (within.admitted_fraction, len(within.servers)) == (1, 6)
    assert mean_latency_ms(scenario, within) < mean_latency_ms(scenario, plain) / 2


def test_a_note_does_not_depend_on_the_types_name():
    (note,) = make_plan(load_scenario(INPUTS / "approved.yaml"), split=True, work_limit=2000).notes
    assert (note.kind, note.fields["type"]) == ("turned_away", "approved")
    assert "Even an idle app" in note


def test_the_most_load_after_a_failure_is_found_and_proved():
    plan = make_plan(load_scenario(INPUTS / "after-a-failure.yaml"), survive=1, work_limit=20_000)
    assert (round(plan.admitted_fraction, 4), plan.status) == (0.8242, "optimal")


@pytest.mark.parametrize("method", ["rpwa-d", "delay-aware"])
def test_a_tiny_rate_gets_a_plan_and_a_huge_cost_is_named(method):
    assert make_plan(load_scenario(INPUTS / "tiny-rate.yaml"), method).cost == 2
    with pytest.raises(InputError, match=r"huge-cost\.yaml: .* the cost of site a, 1e\+21"):
        make_plan(load_scenario(INPUTS / "huge-cost.yaml"), method)


def test_a_users_method_can_have_the_baselines_sizing():
    scenario = line([100, 200, 100], delay_ms=0.5, min_cpu_ghz=0.2)

    def least(problem):
        rates_rps = {ap: rps for (ap, _), rps in scenario.demand_rps.items()}
        cpu_ghz = problem.cpu_needed_ghz("vision", "ap1", rates_rps)
        return Solution({"ap1": "c6"}, [Instance("vision", "ap1", cpu_ghz, rates_rps)])

    bare = make_plan(scenario, least, servers=1)
    sized = make_plan(scenario, lambda problem: with_spare_cpu(problem, least(problem)), servers=1)
    baseline_ms = mean_latency_ms(scenario, make_plan(scenario, "k-median", servers=1))
    assert mean_latency_ms(scenario, sized) == pytest.approx(baseline_ms)
    assert mean_latency_ms(scenario, bare) > 3 * baseline_ms
    assert ([note.kind for note in bare.notes], sized.notes) == (["unused_cpu"], ())


def test_without_its_table_of_spare_the_search_finds_the_same_plan(monkeypatch):
    scenario = random_scenario("unlike", 40)
    with_table = make_plan(scenario, "delay-aware", work_limit=400)
    monkeypatch.setattr(arrays, "_MAX_TABLE", 0)
    assert make_plan(scenario, "delay-aware", work_limit=400).apps == with_table.apps


def test_repacking_by_regions_saves_cost_and_keeps_the_stock(monkeypatch):
    monkeypatch.setattr(repack, "REGION", 4)
    scenario = random_scenario("wide", 120)
    scenario = replace(scenario, servers=scenario.servers | {"c7": ServerModel("c7", 7, 1)})
    layout = Layout(arrays.ProblemArrays(Problem(scenario, declared_delays(scenario))))
    Greedy(layout, rng := np.random.default_rng(0)).complete(layout.arrays.tightest_first)
    packed = repack.Repacking((), rng, Budget()).of(layout)
    assert len(layout.servers) > 8
    assert packed.holds and packed.admits_all and packed.cost < layout.cost


@pytest.mark.parametrize("family", ["wide", "islands"])
def test_bypassing_switches_gives_dijkstras_delays(family, monkeypatch):
    scenario = random_scenario(family, 120)
    scenario = replace(scenario, access_points=scenario.access_points[::-1][:100])
    by_dijkstra = declared_delays(scenario)
    monkeypatch.setattr("rpwa_plugin.planning.delays._CORE", 10)
    np.testing.assert_allclose(declared_delays(scenario), by_dijkstra, rtol=1e-12)
