from dataclasses import replace

import numpy as np

from rpwa_plugin.planning import Problem, make_plan
from rpwa_plugin.planning.arrays import ProblemArrays
from rpwa_plugin.planning.bounds.counting import counting_bound
from rpwa_plugin.planning.bounds.lagrangian import SitePrices, priced_bound
from rpwa_plugin.planning.bounds.rings import priced_types
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.incumbent import Incumbent
from rpwa_plugin.planning.objectives import Cost
from rpwa_plugin.planning.problem import Budget
from rpwa_plugin.planning.search.cost import CostSearch
from rpwa_plugin.scenario import load_scenario
from tests.planning.brute_force import least_apps_and_ghz
from tests.planning.scenarios import VISION, build


def random_tree(rng):
    links = [(f"ap{rng.integers(i)}", f"ap{i}", rng.uniform(0, 4)) for i in range(1, 8)]
    demand = {(f"ap{i}", "vision"): rng.uniform(20, 400) for i in range(8)}
    return build(links, demand, [replace(VISION, min_cpu_ghz=rng.choice([0.1, 1.0, 1.7]))])


def test_prices_often_raise_the_counted_needs_and_never_above_the_true_ones():
    rng, more_apps, more_ghz = np.random.default_rng(0), 0, 0
    for _ in range(60):
        scenario = random_tree(rng)
        arrays = ProblemArrays(Problem(scenario, declared_delays(scenario)))
        counted = counting_bound(arrays, 0)
        priced = priced_bound(arrays, 0, counted, Budget())
        apps, ghz = least_apps_and_ghz(scenario)
        assert counted.apps <= priced.apps <= apps
        assert counted.cpu_ghz <= priced.cpu_ghz <= ghz
        more_apps += priced.apps > counted.apps
        more_ghz += priced.cpu_ghz > counted.cpu_ghz * 1.01
    assert more_apps >= 3
    assert more_ghz >= 15


def test_a_wide_network_is_planned_near_its_bound_and_the_same_way_twice(pytestconfig):
    scenario = load_scenario(pytestconfig.rootpath / "benchmarks/networks/garr.yaml")
    first, second = (make_plan(scenario, "delay-aware", work_limit=30_000) for _ in range(2))
    assert (first.cost, first.lower_bound, first.status) == (30, 30, "optimal")
    assert first.assignments == second.assignments


def test_prices_alone_give_a_good_plan_and_bound_where_counting_does_not(pytestconfig):
    scenario = load_scenario(pytestconfig.rootpath / "benchmarks/networks/north-america.yaml")
    arrays = ProblemArrays(Problem(scenario, declared_delays(scenario)))
    search = CostSearch(best := Incumbent(Cost(arrays), lambda _: None))
    search.start(Budget())
    prices = SitePrices(arrays, best.type_bounds, priced_types(arrays))
    prices.improve(1, Budget())
    search.from_prices(prices, Budget())
    assert search.best.admits_all
    assert 125 <= prices.bound <= search.best.cost <= 140


def test_prices_converge_where_all_sites_cost_the_same(pytestconfig):
    scenario = load_scenario(pytestconfig.rootpath / "benchmarks/networks/north-america.yaml")
    types = {**scenario.types, "control": replace(scenario.types["control"], deadline_ms=10)}
    scenario = replace(scenario, types=types, site_cost=dict.fromkeys(scenario.site_cost, 8))
    arrays = ProblemArrays(Problem(scenario, declared_delays(scenario)))
    search = CostSearch(best := Incumbent(Cost(arrays), lambda _: None))
    search.start(Budget())
    prices = SitePrices(arrays, best.type_bounds, priced_types(arrays))
    prices.improve(1, Budget())
    assert 195 <= prices.bound <= 212  # which a plan costs
