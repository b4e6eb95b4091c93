"""Random demand: users scattered over the access points."""

from collections import defaultdict
from dataclasses import replace
from random import Random

from rpwa_plugin.scenario import Scenario


def with_users(
    scenario: Scenario, count: int, min_rps: float, max_rps: float, seed: int
) -> Scenario:
    """The scenario with the load of `count` users of each type in place of its own demand."""
    draw = Random(seed).random  # the one method whose numbers Python keeps between versions
    aps = scenario.access_points
    rates_rps: dict[tuple[str, str], float] = defaultdict(float)
    for name in scenario.types:
        for _ in range(count):
            ap = aps[int(draw() * len(aps))]
            rates_rps[ap, name] += min_rps + draw() * (max_rps - min_rps)
    return replace(scenario, demand_rps={load: round(rps, 6) for load, rps in rates_rps.items()})
