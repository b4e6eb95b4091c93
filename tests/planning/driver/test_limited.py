"""--servers and --max-cost, and the baselines that are set against them."""

from dataclasses import replace
from itertools import combinations
from math import log

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import InputError, NoPlanError
from rpwa_plugin.planning import (
    Instance,
    Problem,
    Solution,
    baselines,
    driver,
    make_plan,
    verify_plan,
)
from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.bounds.counting import AdmissionBound
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.options import BASELINES
from rpwa_plugin.planning.prediction import mean_latency_ms
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.scenario import ServerModel
from tests.planning.brute_force import best_within
from tests.planning.scenarios import line, paper, sited_scenarios, small_scenarios

LIMITS = st.sampled_from(
    [
        {"servers": 1},
        {"servers": 2},
        {"max_cost": 9},
        {"max_cost": 16.5},
        {"servers": 2, "max_cost": 12},
    ]
)
TINY = small_scenarios(4, 1) | small_scenarios(2, 2) | sited_scenarios(3, 1) | sited_scenarios(2, 2)


def figures(scenario, method, **options):
    """The plan, its requests/s and its mean ms; or no plan, if it admits nothing."""
    try:
        plan = make_plan(scenario, method, **options)
    except NoPlanError as error:
        assert "No load can be admitted" in str(error)
        return None, 0, 0
    assert len(plan.servers) <= options.get("servers", 99)
    assert plan.cost <= options.get("max_cost", 1e9) + 1e-9
    return plan, sum(x.admitted_rps for x in plan.assignments), mean_latency_ms(scenario, plan) or 0


def check_optimal(scenario, limits, **options):
    most_rps, least_ms, known = best_within(scenario, **limits)
    plan, rps, ms = figures(scenario, "mip", work_limit=100_000, **limits, **options)
    assert rps == pytest.approx(most_rps, rel=1e-6)
    arrays = ProblemArrays(Problem(scenario, declared_delays(scenario), **limits))
    assert not arrays.types or AdmissionBound(arrays).most_rps >= most_rps - 1e-6
    assert ms <= least_ms * (1 + 2e-5)
    assert not known or ms >= least_ms * (1 - 2e-5)
    assert plan is None or (plan.status, plan.lower_bound) == ("optimal", None)


@settings(max_examples=50)
@given(TINY, LIMITS)
def test_the_exact_model_alone_finds_the_most_load_at_the_least_latency(scenario, limits):
    with pytest.MonkeyPatch.context() as patch:
        for step in ("start", "relax", "improve"):
            patch.setattr(driver.LatencySearch, step, lambda *_, **__: None)
        patch.setattr(driver, "_simpler_plans", lambda *_: ())
        check_optimal(scenario, limits)


@settings(max_examples=10)
@given(TINY, LIMITS)
def test_mip_is_optimal(scenario, limits):
    check_optimal(scenario, limits)


@settings(max_examples=25)
@given(
    small_scenarios(7, 3) | sited_scenarios(6, 3),
    LIMITS,
    st.integers(0, 3),
    st.sampled_from([1, 60]),
)
def test_delay_aware_is_never_worse_than_a_baseline(scenario, limits, seed, steps):
    _, rps, ms = figures(scenario, "delay-aware", work_limit=steps, seed=seed, **limits)
    for method in BASELINES:
        _, their_rps, their_ms = figures(scenario, method, seed=seed, **limits)
        assert rps > their_rps * (1 + 1e-7) or (
            rps >= their_rps * (1 - 1e-7) and ms <= their_ms + 1e-7
        )


def test_a_plan_that_is_not_proved_is_feasible_and_its_bound_on_load_holds():
    scenario = line([900, 800, 700, 600], delay_ms=2)
    plan = make_plan(scenario, "mip", servers=1, work_limit=1)
    (note,) = (note for note in plan.notes if note.kind == "load_not_proved")
    stated_rps = note.fields["most_rps"]
    assert f"None admits more than {stated_rps:.7g} requests/s" in note
    assert plan.status == "feasible"
    assert stated_rps >= best_within(scenario, servers=1)[0]


@pytest.mark.parametrize("method", [None, "mip", *BASELINES])
def test_spare_cpu_goes_to_the_apps(method):
    plan = make_plan(line([300, 300], delay_ms=0), method, servers=1)
    assert [app.cpu_ghz for app in plan.apps] == [1.9, 1.9]
    assert [load.predicted_ms for load in plan.assignments] == pytest.approx([1e3 / 650] * 2)
    assert plan.method == (method or "delay-aware")


def test_the_mean_latency_of_a_type_with_a_percentile_is_its_mean():
    scenario = line([450], percentile=99, deadline_ms=20)
    plan = make_plan(scenario, servers=1)
    assert plan.assignments[0].predicted_ms == pytest.approx(2 * log(100))
    assert mean_latency_ms(scenario, plan) == pytest.approx(2)


def test_the_least_cost_as_a_budget_admits_all():
    assert make_plan(paper("ring15"), max_cost=24, work_limit=1500).admitted_fraction == 1


def test_each_baseline_takes_its_own_sites():
    scenario = line([120, 100, 100, 100, 110], delay_ms=0.5)

    def sites(method, count, seed=0):
        return {s.site for s in make_plan(scenario, method, servers=count, seed=seed).servers}

    assert (sites("busiest", 2), sites("k-median", 1)) == ({"ap0", "ap4"}, {"ap2"})
    assert len({frozenset(sites("random", 2, seed)) for seed in range(5)}) > 1
    assert sites("random", 2, seed=3) < sites("random", 3, seed=3)


def test_swaps_find_the_k_median_of_a_ring(monkeypatch):
    scenario = paper("ring15")
    delays_ms = declared_delays(scenario)
    monkeypatch.setattr(baselines, "_MAX_TERMS", 0)
    found = baselines.median_sites(ProblemArrays(Problem(scenario, delays_ms)), 3, Budget())
    least = min(delays_ms[list(sites)].min(axis=0).sum() for sites in combinations(range(15), 3))
    assert delays_ms[found].min(axis=0).sum() == pytest.approx(least)


@settings(max_examples=25)
@given(small_scenarios(5, 2), st.sampled_from(BASELINES))
def test_without_k_a_baseline_takes_the_least_k_that_admits_the_most(scenario, method):
    counts = range(1, len(scenario.sites) + 1)
    by_count = [round(figures(scenario, method, servers=k)[1], 5) for k in counts]
    plan, rps, _ = figures(scenario, method)
    assert rps == pytest.approx(max(by_count), abs=1e-4)
    assert plan is None or len(plan.servers) <= 1 + by_count.index(max(by_count))


def test_a_note_names_the_limit_that_turns_load_away():
    scenario = line([800] * 3, servers=[ServerModel("c2", 2)])
    assert "The limit is 2 servers" in make_plan(scenario, "busiest", servers=2).notes[0]
    assert "The limit is a cost of 9" in make_plan(scenario, "busiest", max_cost=9).notes[0]
    with pytest.raises(NoPlanError, match="cheapest server within reach of any costs 4"):
        make_plan(scenario, max_cost=3.9)


@pytest.mark.parametrize(
    ("method", "options", "reason"),
    [
        ("rpwa-d", {"servers": 2}, "rpwa-d does not take --servers. Choose delay-aware, mip"),
        ("dbc", {"max_cost": 0}, "dbc does not take --max-cost"),
        ("delay-aware", {"solver": "cbc"}, "delay-aware does not take --solver"),
        (None, {"servers": 0}, "whole number of 1 or more"),
        (None, {"servers": 1.5}, "whole number of 1 or more"),
        (None, {"max_cost": float("nan")}, "number of 0 or more"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(method, options, reason):
    with pytest.raises(InputError, match=reason):
        make_plan(line([100]), method, **options)


def test_a_users_method_sees_the_limits_and_is_held_to_them():
    scenario, seen = line([100, 200]), []

    def everywhere(problem):
        seen.append((problem.servers, problem.max_cost))
        apps = [Instance("vision", ap, 1.8, {ap: 100}) for ap in scenario.sites]
        return Solution(dict.fromkeys(scenario.sites, "c6"), apps)

    plan = make_plan(scenario, everywhere, servers=2, max_cost=16)
    assert seen == [(2, 16)] == [(plan.max_servers, plan.max_cost)]
    assert len(verify_plan(scenario, replace(plan, max_servers=1, max_cost=15))) == 2
    with pytest.raises(NoPlanError, match="buys 2 servers; its limit is 1"):
        make_plan(scenario, everywhere, servers=1)
    with pytest.raises(NoPlanError, match="costs 16; its limit is 15"):
        make_plan(scenario, everywhere, max_cost=15)
