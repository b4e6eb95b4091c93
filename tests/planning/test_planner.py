"""What every method gets from the planner: headroom, limits, stopping and given delays."""

from dataclasses import replace
from math import inf, nan
from threading import Event

import pytest

from benchmarks.random_scenarios import random_scenario
from rpwa_plugin.errors import InputError, NoPlanError
from rpwa_plugin.planning import METHODS, make_plan, verify_plan
from rpwa_plugin.scenario import ServerModel
from tests.planning.scenarios import line


@pytest.mark.parametrize("method", METHODS)
def test_headroom_sizes_apps_for_more_load_and_predicts_for_the_real_one(method):
    scenario = line([300], min_cpu_ghz=0.1)
    assert make_plan(scenario, method).assignments[0].predicted_ms == pytest.approx(10)
    plan = make_plan(scenario, method, headroom_percent=50)
    [load] = plan.assignments
    assert plan.apps[0].cpu_ghz == pytest.approx((450 + 100) * 2e-3)
    assert (load.offered_rps, load.admitted_rps, plan.headroom_percent) == (300, 300, 50)
    assert load.predicted_ms == pytest.approx(1e3 / (550 - 300))
    assert verify_plan(scenario, plan) == []


def test_load_is_turned_away_to_keep_the_headroom():
    plan = make_plan(line([800]), headroom_percent=25)
    assert plan.assignments[0].admitted_rps == pytest.approx(850 / 1.25)
    assert "less headroom may admit more" in plan.notes[-1]
    with pytest.raises(NoPlanError, match="With 25% headroom: No plan admits all load"):
        make_plan(line([800]), "mip", headroom_percent=25)


@pytest.mark.parametrize(
    ("method", "family"),
    [("delay-aware", "unlike"), ("delay-aware", "overload"), ("mip", "wide"), ("rpwa-d", "metro")],
)
def test_a_work_limit_gives_the_same_plan_however_fast_the_clock_runs(method, family, monkeypatch):
    scenario = random_scenario(family, 90 if method == "delay-aware" else 16)

    def plan():
        return replace(make_plan(scenario, method, work_limit=400, seed=3), solve_seconds=0)

    first, hours = plan(), iter(range(0, 10**12, 3600))
    monkeypatch.setattr("rpwa_plugin.planning.problem.monotonic", lambda: next(hours))
    assert plan() == first


def test_the_seed_changes_the_search():
    scenario = random_scenario("wide", 90)
    plans = [make_plan(scenario, "delay-aware", work_limit=100, seed=seed) for seed in (0, 1)]
    assert plans[0].apps != plans[1].apps


@pytest.mark.parametrize("method", ["delay-aware", "mip"])
def test_stopping_keeps_the_best_plan_that_was_reported(method):
    stop, seen = Event(), []

    def watch(progress):
        seen.append(progress)
        if progress.cost < seen[0].cost:
            stop.set()

    scenario = random_scenario("wide", 90)
    plan = make_plan(scenario, method, work_limit=10**9, on_progress=watch, stop=stop)
    assert (plan.status, plan.admitted_fraction) == ("feasible", 1)
    assert 0 < plan.lower_bound < plan.cost == seen[-1].cost < seen[0].cost


@pytest.mark.parametrize("method", METHODS)
def test_a_first_plan_is_made_however_short_the_limit(method):
    plan = make_plan(random_scenario("metro", 30), method, time_limit_s=1e-9)
    assert plan.admitted_fraction == 1


@pytest.mark.parametrize("method", METHODS)
def test_given_delays_replace_the_declared_ones(method):
    scenario = line([100, 100], servers=[ServerModel("c2", 2)])
    assert len(make_plan(scenario, method).servers) == 1
    assert len(make_plan(scenario, method, delays=[[0, inf], [inf, 0]]).servers) == 2


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        ({"time_limit_s": nan}, "time limit is nan"),
        ({"work_limit": 0}, "work limit is 0"),
        ({"headroom_percent": -1}, "headroom is -1"),
        ({"seed": -1}, "seed is -1"),
    ],
)
def test_bad_numbers_are_named(option, reason):
    with pytest.raises(InputError, match=reason):
        make_plan(line([10]), **option)
