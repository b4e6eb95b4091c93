from dataclasses import replace
from math import inf, log

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rpwa_plugin.errors import NoPlanError
from rpwa_plugin.planning import make_plan
from rpwa_plugin.planning.catalogue import Catalogue
from rpwa_plugin.planning.problem import Budget, Problem
from rpwa_plugin.planning.queueing import Queue
from rpwa_plugin.planning.rpwa_d.dala import Part, solve_dala
from rpwa_plugin.planning.rpwa_d.mesd import Mesd, Subproblem
from rpwa_plugin.scenario import ServerModel
from tests.planning.brute_force import best_dala, placements
from tests.planning.scenarios import VISION, build, line


@settings(max_examples=80)
@given(
    rates=st.lists(st.integers(2, 95).map(lambda n: 10.0 * n), min_size=1, max_size=7),
    limit=st.sampled_from([None, 1, 2, 3]),
    min_cpu_ghz=st.sampled_from([0.1, 1.3, 1.7, 1.9]),
)
def test_dala_has_most_load_then_fewest_apps_then_least_cpu(rates, limit, min_cpu_ghz):
    kind = replace(VISION, max_instances=limit, min_cpu_ghz=min_cpu_ghz)
    offered = np.array(rates)
    apps, proved = solve_dala(
        kind, Queue.of(kind), offered, [Part(np.arange(len(rates)), 1.0)], Budget()
    )
    admitted = sum(min(app.capacity_rps, offered[app.aps].sum()) for app in apps)
    ghz = sum(app.cpu_ghz for app in apps)
    assert (admitted, len(apps), ghz) == pytest.approx(best_dala(kind, rates, 1.0))
    assert proved


@settings(max_examples=100)
@given(
    sizes=st.lists(st.integers(5, 45).map(lambda n: n / 10), min_size=1, max_size=6),
    site_costs=st.lists(st.integers(0, 9), min_size=3, max_size=3),
    counts=st.tuples(*[st.sampled_from([None, 1, 2])] * 3),
    per_ghz=st.sampled_from([1, 0]),
)
def test_mesd_is_cheapest(sizes, site_costs, counts, per_ghz):
    models = [ServerModel(f"c{g}", g, n) for g, n in zip((3, 4.7, 6), counts, strict=True)]
    costs = {f"ap{i}": cost for i, cost in enumerate(site_costs)}
    scenario = replace(line([1] * 3, 1, models, costs), cost_per_ghz=per_ghz)
    least = min(cost for cost, _ in placements(scenario, sizes))
    order = Subproblem(np.array(sizes)[:, None], np.sort(site_costs).astype(float))
    offers = Catalogue(Problem(scenario, np.zeros((3, 3)))).offers
    packings, proved = Mesd([order], offers).solve(Budget())
    assert proved
    if least == inf:
        assert packings is None
    else:
        bought = [model.cpu_ghz for model in packings[0].models]
        cost = per_ghz * sum(bought) + order.site_costs[: len(bought)].sum()
        assert cost == pytest.approx(least)
        assert (np.bincount(packings[0].server_of, sizes) <= np.array(bought) + 1e-9).all()


@settings(max_examples=60)
@given(
    rates=st.lists(st.integers(50, 500), min_size=4, max_size=4),
    site_costs=st.lists(st.sampled_from([2, 4, 0]), min_size=4, max_size=4),
    per_ghz=st.sampled_from([1, 0]),
)
def test_no_equally_cheap_placement_has_less_delay(rates, site_costs, per_ghz):
    models = [ServerModel("c2", 2), ServerModel("c6", 6)]
    scenario = line(rates, 1, models, {f"ap{i}": cost for i, cost in enumerate(site_costs)})
    scenario = replace(scenario, cost_per_ghz=per_ghz)
    plan = make_plan(scenario)

    def delay(sites):
        site_of = {app.name: int(site[2:]) for app, site in zip(plan.apps, sites, strict=True)}
        return sum(a.admitted_rps * abs(int(a.ap[2:]) - site_of[a.app]) for a in plan.assignments)

    options = placements(scenario, [app.cpu_ghz for app in plan.apps])
    best = min((cost, delay(sites)) for cost, sites in options)
    assert (plan.cost, delay([app.site for app in plan.apps])) == pytest.approx(best)


def test_loads_go_to_nearby_apps():
    plan = make_plan(line([200] * 8, servers=[ServerModel("c2", 2)]))
    assert [load.app for load in plan.assignments] == ["vision-1"] * 4 + ["vision-2"] * 4


def test_an_app_admits_the_same_fraction_of_each_load():
    plan = make_plan(line([900, 600, 200], delay_ms=0, max_instances=1))
    assert [load.admitted_rps for load in plan.assignments] == pytest.approx([450, 300, 100])


def test_a_percentile_deadline_takes_more_cpu():
    plan = make_plan(line([300], min_cpu_ghz=0.1, percentile=99))
    assert plan.apps[0].cpu_ghz == pytest.approx((300 + 100 * log(100)) * 2e-3)
    assert plan.assignments[0].predicted_ms == pytest.approx(10)


def test_a_load_too_large_for_one_app_is_named():
    plan = make_plan(line([100, 2000], delay_ms=0))
    assert "at most 850 requests/s, less than is offered at ap1: raise max_cpu" in plan.notes[0]


def test_apps_are_sized_for_the_servers_on_offer():
    plan = make_plan(line([700, 700], servers=[ServerModel("c2", 2)], max_cpu_ghz=8))
    assert (len(plan.apps), plan.admitted_fraction) == (2, 1)


def test_an_unreachable_deadline_is_explained():
    with pytest.raises(NoPlanError, match=r"Even an idle app with 1\.9 GHz takes 1\.053 ms"):
        make_plan(line([10], deadline_ms=1))


def two_parts(kind=VISION, servers=None):
    demand = {("a", "vision"): 100, ("b", "vision"): 100, ("c", "vision"): 400}
    return build([("a", "b", 4), ("c", "d", 0)], demand, [kind], servers or [ServerModel("c6", 6)])


def test_each_part_has_its_own_worst_delay_and_servers():
    plan = make_plan(two_parts(replace(VISION, min_cpu_ghz=0.1)))
    assert [app.cpu_ghz for app in plan.apps] == pytest.approx([1.4, 1.0])
    assert plan.apps[1].site == "c"


def test_parts_share_max_instances():
    plan = make_plan(two_parts(replace(VISION, max_instances=1)))
    assert [load.admitted_rps for load in plan.assignments] == [0, 0, 400]


def test_parts_share_the_servers_on_offer():
    models = [ServerModel("c2", 2, count=1), ServerModel("c6", 6)]
    assert make_plan(two_parts(servers=models)).cost == 4 + 8


def test_an_unproved_answer_is_not_called_optimal():
    rates = np.random.default_rng(1).uniform(210, 420, 150).tolist()
    plan = make_plan(line(rates, delay_ms=0.001), time_limit_s=1e-9)
    assert (plan.status, plan.admitted_fraction) == ("feasible", 1)
