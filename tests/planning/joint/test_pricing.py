from dataclasses import replace

import numpy as np

from rpwa_plugin.planning import Problem
from rpwa_plugin.planning.delays import declared_delays
from rpwa_plugin.planning.joint.arrays import ProblemArrays
from rpwa_plugin.planning.joint.bounds import counting_bound, priced_bound
from rpwa_plugin.planning.problem import Budget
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
